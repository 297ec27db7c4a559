"""The features that the cases cross, and which of them can go together.

A size's values are the stretches between the thresholds at which the code changes its path. Each lists the sizes that
stand for it: those just at and just beyond a threshold.
"""

import dataclasses
import itertools

from tajax.data import inputs
from tajax.draws import rows as draw_rows
from tajax.engine import atoms, blocking, linalg
from tajax.proposals.dirichlet import made_up_rows
from tajax.proposals.pseudo_values import probes
from tajax.stages import few_clusters, glm, root
from tests.crossed.estimators import ESTIMATORS

DRAWS, CHAINS = 500, 4
_ROWS_FOR_A_TERM, _ROWS_IN_A_GROUP = 12, 48  # with fewer, a posterior need not be near its bootstrap


def stretches(least, thresholds, minor=()):
    """A threshold is the last size on its path. The `minor` ones add sizes, and start no stretch."""
    sizes = sorted({least, *(size + step for size in (*thresholds, *minor) for step in (0, 1))})
    return [tuple(some) for _, some in itertools.groupby(sizes, lambda size: sum(size > each for each in thresholds))]


ROWS = stretches(
    _ROWS_IN_A_GROUP,
    [probes.MOST_GROUPS, draw_rows.MOST_UNSUMMED_ROWS, blocking.MOST_UNTILED_ROWS, probes._MOST_WRITTEN_OUT],
    [inputs._LARGE_STRATUM - 1],
)
CLUSTERS = stretches(
    few_clusters._FEWEST_CLUSTERS - 1,
    [probes.MOST_GROUPS],
    [
        few_clusters._FEWEST_CLUSTERS - 1,
        draw_rows.MOST_UNSUMMED_ROWS // 4,
        2 * inputs._LARGE_STRATUM - 1,  # a survey has two strata
    ],
)
TERMS = stretches(
    3,
    [atoms._FEW_TERMS, linalg.FUSE_UP_TO, linalg.MOST_NARROW_TERMS],
    [
        linalg._UNROLL_UP_TO,
        glm._MOST_FOR_SECOND_ORDER,
        root._MOST_WITH_SLOPES,
        atoms._MOST_TERMS_IN_LANES,
        int(made_up_rows._MOST_CONCENTRATION) // 2,
    ],
)

AXES = {
    "estimator": list(ESTIMATORS),
    "derived": [False, True],
    "groups": [(1,), (2, 3)],  # 1 for no `ByGroup`
    "rows": ROWS,
    "terms": [(None,), *TERMS],
    "design": ["none", "weights", "clusters", "survey"],
    "clusters": [(None,), *CLUSTERS],
    "counts": [False, True],
    "where": [False, True],
    "dropped": [False, True],
    "source": ["frame", "mapping", "polars", "file"],
    "door": ["fit_each", "study", "reweight", "saved"],  # each beside `fit`
    "several_calls": [False, True],  # whether the door has more data sets than one call of a kernel takes
    "prior": ["none", "vague", "informative"],
}
SIZES = ("groups", "rows", "terms", "clusters")


@dataclasses.dataclass(frozen=True)
class Case:
    """One value of each axis. `rows` counts those that are analysed, before any counts are written out."""

    estimator: str
    derived: bool = False
    groups: int = 1
    rows: int = 120
    terms: int | None = None
    design: str = "none"
    clusters: int | None = None
    counts: bool = False
    where: bool = False
    dropped: bool = False
    source: str = "frame"
    door: str = "saved"
    several_calls: bool = False
    prior: str = "vague"
    seed: int = 0

    def __str__(self):
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        shown = {name: value for name, value in values.items() if value != getattr(Case, name, None)}
        return "-".join(name if value is True else f"{name}={value}" for name, value in shown.items())


def is_possible(chosen):
    """Whether a case can have these values of some axes. A size is a stretch, and some size in it must do."""
    kind, door = chosen.get("estimator"), chosen.get("door")
    groups, terms, clusters = (chosen.get(name, (None,))[0] for name in ("groups", "terms", "clusters"))
    if kind and "terms" in chosen and (terms is None) != (ESTIMATORS[kind].terms is None):
        return False
    if "design" in chosen and "clusters" in chosen and (clusters is None) != (chosen["design"] in ("none", "weights")):
        return False
    if chosen.get("several_calls") and door in ("reweight", "saved"):
        return False
    rows_needed = (groups or 1) * max(_ROWS_IN_A_GROUP, _ROWS_FOR_A_TERM * (terms or 0))
    if max(chosen.get("rows", ROWS[-1])) < max(rows_needed, 2 * (clusters or 0)):
        return False
    # These are refused, as the manual says.
    return not (
        (kind == "cross_fitted_effect" and chosen.get("counts"))
        or (kind == "instrumental_variables" and linalg.is_wide(terms or 0))
        or (door == "reweight" and chosen.get("prior") == "none")
    )


def with_sizes(chosen, seed):
    """The cases that have one size from each stretch."""
    options = (dict(zip(SIZES, sizes, strict=True)) for sizes in itertools.product(*(chosen[name] for name in SIZES)))
    possible = [each for each in options if is_possible(chosen | {name: (size,) for name, size in each.items()})]
    return [Case(**chosen | sizes, seed=seed) for sizes in possible]
