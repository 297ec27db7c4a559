"""The difference and the ratio of two groups' means."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Needs, Table, centre_and_spread
from tajax.errors import TajaxError, listed
from tajax.functionals.interface import (
    Bounds,
    Equations,
    Functional,
    MomentEstimator,
    Roles,
    Solution,
    column_name,
    solution,
)
from tajax.numerics.atoms import Columns
from tajax.numerics.fusion import joined, stacked
from tajax.numerics.runtime import pytree, static


@pytree
class GroupsEstimator(MomentEstimator, Equations):
    levels: Any  # the reference group's value, then the other's
    centres: Any  # each group's mean in the data
    scale: Any
    column: str = static()
    group: str = static()
    name: str = static()

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def unknowns(self) -> int:
        return 2

    @property
    def lightest_weight(self) -> float:
        return 1e-6  # however light a group is, its own atoms decide its mean

    @property
    def is_cubic(self) -> bool:
        return True

    def _members_and_residuals(self, columns: Columns, dtype: Any) -> tuple[Array, Array]:
        members = stacked((columns[self.group] == level).astype(dtype) for level in self.levels)
        return members, stacked(((columns[self.column] - centre) / self.scale).astype(dtype) for centre in self.centres)

    def moment_terms(self, columns: Columns, dtype: Any) -> Array:
        members, residuals = self._members_and_residuals(columns, dtype)
        return joined([members, members * residuals])

    def _compared(self, changes: Array) -> Array:
        if self.name == "difference":
            return self.centres[1] - self.centres[0] + self.scale * (changes[1:] - changes[:1])
        means = self.centres[:, None] + self.scale * changes
        return means[1:] / means[:1]

    def from_moments(self, moments: Array, careful: bool) -> Solution:
        return solution(self._compared((moments[2:] / moments[:2]).astype(float)))

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        low, high = of_column(self.column)
        return [(low - high, high - low) if self.name == "difference" else (0.0 if low >= 0 else -np.inf, np.inf)]

    def check_atoms(self, atoms: dict[str, np.ndarray]) -> None:
        if set(np.unique(atoms[self.group])) != set(self.levels):
            raise TajaxError(
                f"The base must give {self.group!r} just its two values, {listed(list(self.levels))}. Use a Bernoulli "
                "or a Categorical."
            )

    def equations(self) -> Equations:
        return self

    # The unknowns are the changes, in units of `scale`, of the reference group's mean and of θ.

    @property
    def start(self) -> Any:
        return jnp.zeros(2)

    def theta(self, unknowns: Array) -> Array:
        return self._compared(jnp.zeros((2, 1))) + unknowns[1:] * (
            self.scale if self.name == "difference" else self.scale / self.centres[0]
        )

    def values(self, columns: Columns, unknowns: Array) -> Array:
        members, residuals = self._members_and_residuals(columns, float)
        gain = 1 if self.name == "difference" else self.theta(unknowns)[0]
        return members * (residuals - jnp.stack([unknowns[0], unknowns[1] + gain * unknowns[0]])[:, None])


@dataclasses.dataclass(frozen=True)
class _Groups(Functional):
    parameter: ClassVar[str]
    column: str
    group: str

    def needs(self, available: Sequence[str]) -> Needs:
        if column_name(self.column) == column_name(self.group, "group"):
            raise TajaxError("column and group must be different columns.")
        return Needs(numbers=(column_name(self.column),), factors=(column_name(self.group),))

    @property
    def responses(self) -> tuple[str, ...]:
        return (column_name(self.column),)

    def _labels(self, table: Table) -> list[str]:
        name = column_name(self.group)
        return list(table.levels.get(name) or (f"{level:g}" for level in np.unique(table.columns[name])))

    def _members(self, table: Table) -> np.ndarray:
        groups = table.columns[column_name(self.group)]
        if len(labels := self._labels(table)) != 2:
            raise TajaxError(
                f"The group {self.group!r} must have two values, but has {len(labels):,}: {listed(labels)}. Keep or "
                "make two groups."
            )
        return groups == np.unique(groups)[:, None]

    def roles(self, table: Table) -> Roles:
        members = self._members(table).astype(float)
        return Roles(self.responses, members, relative_spread=self._centres_and_spreads(table)[1] @ members)

    def _centres_and_spreads(self, table: Table) -> np.ndarray:
        y, shares = table.columns[column_name(self.column)], table.shares
        return np.array(
            [centre_and_spread(y[rows], shares[rows] / shares[rows].sum()) for rows in self._members(table)]
        ).T

    def facts(self, table: Table, estimator: Any) -> dict[str, Any]:
        reference, other = self._labels(table)
        operation = "minus" if self.parameter == "difference" else "over"
        return {"comparison": f"{self.group} = {other} {operation} {self.group} = {reference}"}

    def bind(self, table: Table, reference: Table) -> GroupsEstimator:
        name, group = column_name(self.column), column_name(self.group)
        centres, spreads = self._centres_and_spreads(table)
        if self.parameter == "ratio" and centres[0] == 0:
            raise TajaxError(
                f"The mean of {name!r} is 0 in the reference group, so there is no ratio. Use MeanDifference."
            )
        return GroupsEstimator(
            np.unique(table.columns[group]), centres, np.float64(spreads.max() or 1), name, group, self.parameter
        )


@dataclasses.dataclass(frozen=True)
class MeanDifference(_Groups):
    """`difference` = E[y | second group] − E[y | first], the groups being in sorted or declared order.

    >>> import tajax
    >>> tajax.plug_in({"y": [1, 3, 7], "arm": ["a", "a", "b"]}, MeanDifference("y", "arm"))
    {'difference': 5.0}
    """

    kind: ClassVar[str] = "mean_difference"
    parameter: ClassVar[str] = "difference"


@dataclasses.dataclass(frozen=True)
class MeanRatio(_Groups):
    """`ratio` = E[y | second group] / E[y | first]. For a 0/1 column, it is the risk ratio.

    >>> import tajax
    >>> tajax.plug_in({"y": [1, 3, 7], "arm": [0, 0, 1]}, MeanRatio("y", "arm"))
    {'ratio': 3.5}
    """

    kind: ClassVar[str] = "mean_ratio"
    parameter: ClassVar[str] = "ratio"
