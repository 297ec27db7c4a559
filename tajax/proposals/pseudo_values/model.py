"""A functional together with a Dirichlet process whose base draws pseudo-values."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from tajax.augmentation.model import Model, Proposal
from tajax.data.table import Table, is_binary
from tajax.draws.stream import DrawStream
from tajax.engine import runtime
from tajax.engine.arrays import UNBOUNDED, Bounds
from tajax.errors import TajaxError, collecting_warnings, quoted, warn
from tajax.functionals.interface import Functional
from tajax.proposals.dirichlet.made_up_rows import is_a_share, needs_unseen_rows
from tajax.proposals.dirichlet.model import DirichletModel
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.pseudo_values.base import NormalPseudoValues, PseudoValueBase, squared_sticks
from tajax.proposals.pseudo_values.link import Link
from tajax.proposals.pseudo_values.probes import probe
from tajax.proposals.pseudo_values.rule import CONCENTRATION, influence_of, pseudo_values, triangular_root
from tajax.proposals.pseudo_values.scale_mixture import NormalScaleMixture
from tajax.recipes.estimator import Estimator

_DOMINATED = 0.2  # as when one unit has nearly half of the variance
_BY_CHANCE = 12  # over n: so much is common in a small sample of normal rows, for a slope or a square
_FLAT_FROM = 4.0  # over √n, in the base's sds: six or more posterior sds
_TIED = 1e-7  # the share of a parameter's spread that the others leave unexplained


def column_range(table: Table, name: str) -> Bounds:
    """Only 0/1 columns are taken to be bounded, so that a change of origin changes nothing."""
    return (0.0, 1.0) if is_binary(table.columns[name]) else UNBOUNDED


@dataclasses.dataclass(frozen=True)
class Probed:
    """The default's base for one estimator, and what was learnt on the way to it."""

    law: NormalPseudoValues
    estimate: np.ndarray
    dominance: np.ndarray
    stream: DrawStream  # of the bootstrap, with nothing drawn

    @classmethod
    def of(cls, estimator: Estimator, is_for_drawing: bool = True) -> "Probed":
        table, stream = estimator.table, DrawStream.bootstrap(estimator, seed=0)
        if is_for_drawing and runtime.on_cpu():  # where the kernel does not depend on how many draws are wanted
            stream.compile_ahead(1)
        probes = probe(stream, len(estimator.names))
        link = Link.about(probes.estimate[:, 0], estimator.bounds(functools.partial(column_range, table)))
        found, layout = influence_of(probes, link), table.layout
        strata = 1 if layout is None else len(np.unique(layout.strata[table.units]))
        law = pseudo_values(found, link, table.unit_count, strata, layout is not None and layout.is_survey)
        return cls(law, probes.estimate, found.dominance, stream)


@dataclasses.dataclass(frozen=True, eq=False)
class PseudoValueModel(Model):
    draws_rows = False

    proposal: DirichletProcess
    law: NormalPseudoValues
    concentration: float
    probed: Probed | None  # None if the base came from an earlier fit

    @classmethod
    def of(
        cls, functional: Functional, proposal: DirichletProcess, estimator: Estimator, probed: Probed | None
    ) -> "PseudoValueModel":
        base = proposal.base
        if probed is not None:
            base = PseudoValueBase(estimator.names, probed.law, functional.describe(), functional.functions)
        assert isinstance(base, PseudoValueBase)
        concentration = proposal.concentration or CONCENTRATION
        proposal = dataclasses.replace(proposal, concentration=concentration, base=base)
        return cls(functional, proposal, estimator, None, {}, base.law, float(concentration), probed)

    def is_for(self, functional: Functional, proposal: Proposal | None) -> bool:
        if not isinstance(proposal := proposal or self.proposal, DirichletProcess) or proposal.grid is not None:
            return False
        is_same_base = proposal.base is None or runtime.same_tree(getattr(proposal.base, "law", None), self.law)
        if not is_same_base or (proposal.concentration or CONCENTRATION) != self.concentration:
            return False
        if functional.describe() != self.functional.describe():
            return False
        if self.estimator.draft.python_calls:  # which no trace can look into
            return functional.functions == self.functional.functions
        return runtime.same_tree(self.trace(functional.bind(self.reference)), self.traced)

    def serves(self, table: Table) -> bool:
        self.check_same_columns(table)
        with collecting_warnings(quiet=True):
            return not needs_unseen_rows(self.functional.bind(table, self.reference, may_be_separated=True))

    def for_prior(self, indices: tuple[int, ...], is_discrete: bool) -> Model:
        """Only made-up rows let a parameter be discrete, or give a share its exact binomial likelihood."""
        estimator = self.estimator
        values, summaries = list(estimator.parameters.values()), estimator.summaries_in_any_group
        is_on_shares = all(
            values[j].expression in estimator.draft.shares or is_a_share(summaries[j], self.reference) for j in indices
        )
        can_be_exact = self.probed is not None and self.reference.layout is None and estimator.takes_made_up_rows
        if not (is_discrete and not estimator.is_smooth) and not (is_on_shares and can_be_exact):
            return self
        concentration = None if self.concentration == CONCENTRATION else self.concentration
        proposal = dataclasses.replace(self.proposal, concentration=concentration, base=None)
        return DirichletModel.of(self.functional, proposal, self.reference).for_prior(indices, is_discrete)

    def bind(self, table: Table) -> Estimator:
        self.check_same_columns(table)
        return self.functional.bind(table, self.reference)

    def column_bounds(self, name: str) -> Bounds:
        return column_range(self.reference, name)

    def is_continuous(self, name: str) -> bool:
        return True

    def check_atoms(self, estimator: Estimator) -> None:
        """There are none, so a functional is only ever solved on real rows."""

    def closed_form(self, indices: tuple[int, ...]) -> NormalScaleMixture:
        centre, loadings = (np.asarray(array)[list(indices)] for array in (self.law.centre, self.law.root))
        root, link = triangular_root(loadings), self.law.link.of(indices)
        moving = loadings.any(axis=1)
        if np.any(np.diag(root)[moving] <= _TIED * np.abs(loadings).max(axis=1)[moving]):
            table = self.reference
            raise TajaxError(
                f"The prior is on {quoted(self.estimator.names[index] for index in indices)}, which determine one "
                f"another on these {table.unit_count:,} {table.unit_word}, so they have no joint density. Put the "
                "prior on fewer of them."
            )
        # Real rows can take θ much further out than the base reaches, as with a weak instrument, and 1/q would explode
        # there. So m takes q to be flat from some way beyond the estimate. The offset counts for one sd at most: where
        # parameters nearly determine one another, the estimate may lie on a steep side of q.
        floor_from = np.inf
        if self.probed is not None:
            offset = (link.to_line(self.probed.estimate[list(indices)])[:, 0] - centre)[moving]
            distance = float(np.linalg.norm(np.linalg.solve(root[np.ix_(moving, moving)], offset)))
            floor_from = min(distance, 1) + min(_FLAT_FROM / self.reference.unit_count**0.5, 1)
        return NormalScaleMixture.of(centre, root, squared_sticks(self.concentration), link, floor_from)

    def bootstrap(self, estimator: Estimator, seed: int) -> DrawStream:
        if self.probed is not None and estimator is self.estimator:
            return self.probed.stream.restarted(seed)
        return DrawStream.bootstrap(estimator, seed)

    def law_for(self, joint: Estimator) -> NormalPseudoValues:
        """For an estimator that has further parameters after the model's own, which keep their law."""
        if (size := len(self.estimator.names)) == len(joint.names):
            return self.law
        whole = Probed.of(joint).law
        # In the order in which the model's own root is triangular, so that the two share their first normals.
        order = np.r_[size - 1 : -1 : -1, size : len(joint.names)]
        root = triangular_root(np.asarray(whole.root)[order])[order]
        root[:size, :size] = self.law.root
        centre = np.concatenate([self.law.centre, whole.centre[size:]])
        return NormalPseudoValues(centre, root, self.law.link.followed_by(whole.link.of(range(size, len(centre)))))

    def warn_of_dominant_units(self, estimator: Estimator, indices: Sequence[int]) -> None:
        if self.probed is None or estimator is not self.estimator:
            return
        table = estimator.table
        is_dominated = self.probed.dominance > _DOMINATED + _BY_CHANCE / table.unit_count
        if names := [estimator.names[index] for index in indices if is_dominated[index]]:
            warn(
                f"A few of the {table.unit_count:,} {table.unit_word} carry most of the variance of "
                f"{quoted(names, 4)}, so the interval may be short: the sample may not have seen the worst of that "
                f"tail. Check those {table.unit_word}, or use a functional that depends less on extremes, such as a "
                "median or the mean of a logarithm."
            )

    def describe(self) -> dict[str, object]:
        assert isinstance(self.proposal.base, PseudoValueBase)
        return self.proposal.describe(self.proposal.base.describe(), is_default=True, grid={})
