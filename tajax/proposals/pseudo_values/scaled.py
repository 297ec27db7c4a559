"""The default's base once it is scaled to the data, and its q. Arrays may have a first axis of data sets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tajax.data.table import Table
from tajax.errors import quoted, warn
from tajax.proposals.pseudo_values.base import NormalPseudoValues, squared_sticks
from tajax.proposals.pseudo_values.link import Link
from tajax.proposals.pseudo_values.probes import Probes
from tajax.proposals.pseudo_values.rule import influence_of, pseudo_values, triangular_root
from tajax.proposals.pseudo_values.scale_mixture import NormalScaleMixture

_DOMINATED = 0.2  # as when one unit has nearly half of the variance
_BY_CHANCE = 12  # over n: so much is common in a small sample of normal rows, for a slope or a square
_FLAT_FROM = 4.0  # over √n, in the base's sds: six or more posterior sds
_TIED = 1e-7  # the share of a parameter's spread that the others leave unexplained


class Scaled(NamedTuple):
    law: NormalPseudoValues
    estimate: np.ndarray  # (parameters, 1)
    is_dominated: np.ndarray  # whether a few units carry most of each parameter's variance

    @classmethod
    def to(cls, probes: Probes, bounds: np.ndarray, table: Table) -> "Scaled":
        """Of the `table`, only its units are read."""
        link = Link.about(probes.estimate[..., 0], bounds)
        layout = table.layout
        units = table.unit_count
        found = influence_of(probes, link)
        is_survey = layout is not None and layout.is_survey
        strata = len(np.unique(layout.strata[table.units])) if layout is not None and is_survey else 1
        law = pseudo_values(found, link, units, strata, is_survey)
        return cls(law, probes.estimate, found.dominance > _DOMINATED + _BY_CHANCE / units)

    def warn_of_dominant_units(self, names: Sequence[str], indices: Sequence[int], table: Table) -> None:
        if dominated := [names[index] for index in indices if self.is_dominated[index]]:
            warn(
                f"A few of the {table.unit_count:,} {table.unit_word} carry most of the variance of "
                f"{quoted(dominated, 4)}, so the interval may be short: the sample may not have seen the worst of that "
                f"tail. Check those {table.unit_word}, or use a functional that depends less on extremes, such as a "
                "median or the mean of a logarithm."
            )


def are_tied(law: NormalPseudoValues, indices: Sequence[int]) -> np.ndarray:
    """Whether these parameters determine one another."""
    loadings = np.asarray(law.root)[..., list(indices), :]
    sizes = np.abs(loadings).max(axis=-1)
    return np.asarray(np.any((np.linalg.diagonal(triangular_root(loadings)) <= _TIED * sizes) & (sizes > 0), axis=-1))


def induced_density(
    law: NormalPseudoValues,
    indices: Sequence[int],
    concentration: float,
    estimate: np.ndarray | None,
    units: np.ndarray | int,
) -> NormalScaleMixture:
    """q of these parameters.

    Real rows can take θ much further out than the base reaches, as with a weak instrument, and 1/q would explode there.
    So m takes q to be flat from some way beyond the `estimate`, if there is one.
    """
    chosen, link = list(indices), law.link.of(indices)
    centre = np.asarray(law.centre)[..., chosen]
    root = triangular_root(np.asarray(law.root)[..., chosen, :])
    floor_from = np.full(centre.shape[:-1], np.inf)
    if estimate is not None:
        (moving,) = np.nonzero(root.any(axis=-1).reshape(-1, len(chosen)).any(axis=0))
        offset = np.asarray(link.to_line(estimate[..., chosen, :]) - centre[..., None])[..., moving, :]
        distance = np.linalg.norm(np.linalg.solve(root[..., moving[:, None], moving], offset), axis=(-2, -1))
        # The offset counts for one sd at most: where parameters nearly determine one another, the estimate may lie on
        # a steep side of q.
        floor_from = np.asarray(np.minimum(distance, 1) + np.minimum(_FLAT_FROM / np.sqrt(units), 1))
    return NormalScaleMixture.of(centre, root, squared_sticks(concentration), link, floor_from)
