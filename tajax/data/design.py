"""How the rows were sampled: as the user says it, and as a table holds it."""

import dataclasses

import numpy as np

from tajax.errors import TajaxError


@dataclasses.dataclass(frozen=True)
class Design:
    """The columns that say how the rows were sampled. Each is optional.

    Args:
        clusters: Rows with the same label here were sampled together. Labels may repeat across strata.
        strata: The groups within which clusters, or else rows, were sampled.
        weights: Sampling weights. Only their ratios matter.
        population: How many clusters, or else rows, each stratum had to choose from. Without weights, it implies
            them: a stratum's population over the number sampled there.

    >>> import tajax
    >>> data = {"y": [1, 2, 6], "w": [10, 10, 20]}
    >>> tajax.plug_in(data, tajax.functionals.Mean("y"), design=Design(weights="w"))
    {'mean': 3.75}
    """

    clusters: str | None = None
    strata: str | None = None
    weights: str | None = None
    population: str | None = None

    def __post_init__(self) -> None:
        for role, name in self.columns.items():
            if not isinstance(name, str):
                raise TajaxError(
                    f"{role} must be the name of one column, not {name!r:.60}. Put the values in the data; of nested "
                    "clusters, name the outermost."
                )

    @property
    def columns(self) -> dict[str, str]:
        return {role: name for role, name in vars(self).items() if name is not None}

    @property
    def is_survey(self) -> bool:
        return bool(self.columns.keys() - {"clusters"})


@dataclasses.dataclass(frozen=True, eq=False)
class Units:
    """The sampling units, numbered from 0 and stratum by stratum. Those whose rows are all left out still count."""

    strata: np.ndarray  # of each unit
    fractions: np.ndarray  # of each stratum's population that was sampled; 0 if it is not known
    is_survey: bool  # if so, the number of units in each stratum is taken as fixed

    def __len__(self) -> int:
        return len(self.strata)

    @property
    def sizes(self) -> np.ndarray:
        """Of the strata."""
        return np.bincount(self.strata)

    @property
    def has_a_census(self) -> bool:
        """Whether some stratum was sampled whole."""
        return bool(np.any(self.fractions == 1))

    def deviations(self, totals: np.ndarray) -> np.ndarray:
        """From the units' totals (k, units) to numbers whose squares add up to the variance of the grand total."""
        sizes = self.sizes
        means = np.array([np.bincount(self.strata, row) for row in totals]) / sizes
        scales = (1 - self.fractions) * (sizes / np.maximum(sizes - 1, 1) if self.is_survey else 1)
        return (totals - means[:, self.strata]) * np.sqrt(scales)[self.strata]
