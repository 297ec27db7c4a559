"""Functionals that are plain functions of moments."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Needs, Table, centre_and_spread
from tajax.errors import TajaxError
from tajax.functionals.interface import (
    MOST_LOST_IN_FLOAT32,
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
from tajax.numerics.status import Status, failing


@pytree
class Standardiser:
    """Centres and scales columns in float64, so that float32 loses nothing that matters."""

    centre: Any
    scale: Any
    columns: tuple[str, ...] = static()

    @classmethod
    def of(cls, table: Table, columns: tuple[str, ...]) -> "Standardiser":
        centre, spread = np.array([centre_and_spread(table.columns[name], table.shares) for name in columns]).T
        return cls(centre, np.where(spread > 0, spread, 1.0), columns)

    def __call__(self, columns: Columns, dtype: Any) -> Array:
        scaled = [(columns[name] - self.centre[j]) * (1 / self.scale[j]) for j, name in enumerate(self.columns)]
        return stacked(values.astype(dtype) for values in scaled)

    def restore(self, means: Array) -> Array:
        return self.centre[:, None] + self.scale[:, None] * means


def central_second(first: Array, second: Array, careful: bool) -> tuple[Array, Array]:
    """A variance from raw moments, and a status that asks for float64 where the subtraction ate the digits."""
    variance = second - first**2
    if careful:
        return jnp.where(variance < 1e-13 * second, 0, variance), jnp.zeros(variance.shape, jnp.int8)
    return variance, failing(variance * MOST_LOST_IN_FLOAT32 < second, Status.SINGULAR)


@pytree
class MomentEquations(Equations):
    """The unknowns are the means of the standardised columns, then the variance of the only one, if wanted."""

    standardise: Standardiser
    with_variance: bool = static()

    @property
    def start(self) -> Any:
        return jnp.array([0.0, 1.0]) if self.with_variance else jnp.zeros(len(self.standardise.columns))

    def values(self, columns: Columns, unknowns: Array) -> Array:
        z = self.standardise(columns, float)
        deviations = z - unknowns[: len(z), None]
        return joined([deviations, deviations**2 - unknowns[1]]) if self.with_variance else deviations

    def theta(self, unknowns: Array) -> Array:
        if not self.with_variance:
            return self.standardise.restore(unknowns)
        return jnp.concatenate([self.standardise.restore(unknowns[:1]), self.standardise.scale**2 * unknowns[1:]])

    def powers(self, columns: Columns) -> np.ndarray:
        """What the raw moments are the means of, as (moments, rows), on the host."""
        scaling = self.standardise
        z = (np.array([columns[name].ravel() for name in scaling.columns]) - scaling.centre[:, None]) / scaling.scale[
            :, None
        ]
        return np.concatenate([z, z * z]) if self.with_variance else z

    def raw_moments(self, unknowns: Array) -> Array:
        return unknowns.at[1].add(unknowns[0] ** 2) if self.with_variance else unknowns

    def to_units(self) -> np.ndarray:
        """The matrix that takes differences of standardised raw moments to those of the columns as they are."""
        centre, scale = self.standardise.centre[0], self.standardise.scale[0]
        return (
            np.array([[scale, 0], [2 * centre * scale, scale**2]])
            if self.with_variance
            else np.diag(self.standardise.scale)
        )


@pytree
class MeanEstimator(MomentEstimator):
    standardise: Standardiser
    labels: tuple[str, ...] = static()

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @property
    def is_cubic(self) -> bool:
        return True

    def moment_terms(self, columns: Columns, dtype: Any) -> Array:
        return self.standardise(columns, dtype)

    def from_moments(self, moments: Array, careful: bool) -> Solution:
        return solution(self.standardise.restore(moments))

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        return [of_column(name) for name in self.standardise.columns]

    def equations(self) -> Equations:
        return MomentEquations(self.standardise, with_variance=False)


@dataclasses.dataclass(frozen=True)
class Mean(Functional):
    """E[y]. One column gives the parameter `mean`; a list gives `mean[a]`, `mean[b]` and so on.

    >>> import tajax
    >>> tajax.plug_in({"y": [1, 2, 6]}, Mean("y"))
    {'mean': 3.0}
    """

    kind: ClassVar[str] = "mean"
    column: str | Sequence[str]

    def __post_init__(self) -> None:
        if not self._columns or len(set(self._columns)) < len(self._columns):
            raise TajaxError(f"Mean needs a column, or a list of different columns, not {self.column!r}.")

    @property
    def _columns(self) -> tuple[str, ...]:
        several = isinstance(self.column, Sequence) and not isinstance(self.column, str)
        return tuple(map(column_name, self.column if several else [self.column]))

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=self._columns)

    def roles(self, table: Table) -> Roles:
        return Roles(self._columns, may_be_shares=True)

    def bind(self, table: Table, reference: Table) -> MeanEstimator:
        names = ("mean",) if isinstance(self.column, str) else tuple(f"mean[{name}]" for name in self._columns)
        return MeanEstimator(Standardiser.of(table, self._columns), names)


@pytree
class MeanVarianceEstimator(MomentEstimator):
    standardise: Standardiser

    @property
    def names(self) -> tuple[str, ...]:
        return ("mean", "variance")

    @property
    def is_cubic(self) -> bool:
        return True

    def moment_terms(self, columns: Columns, dtype: Any) -> Array:
        z = self.standardise(columns, dtype)
        return joined([z, z * z])

    def from_moments(self, moments: Array, careful: bool) -> Solution:
        variance, status = central_second(moments[0], moments[1], careful)
        mean = self.standardise.restore(moments[:1])[0]
        return solution(stacked([mean, self.standardise.scale[0] ** 2 * variance]), status)

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        low, high = of_column(self.standardise.columns[0])
        return [(low, high), (0.0, (high - low) ** 2 / 4)]

    def equations(self) -> Equations:
        return MomentEquations(self.standardise, with_variance=True)


@dataclasses.dataclass(frozen=True)
class MeanVariance(Functional):
    """`mean` = E[y] and `variance` = E[(y − mean)²].

    >>> import tajax
    >>> tajax.plug_in({"y": [1, 5]}, MeanVariance("y"))
    {'mean': 3.0, 'variance': 4.0}
    """

    kind: ClassVar[str] = "mean_variance"
    column: str

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=(column_name(self.column),))

    def roles(self, table: Table) -> Roles:
        return Roles((column_name(self.column),), rests_on_tails=True)

    def bind(self, table: Table, reference: Table) -> MeanVarianceEstimator:
        return MeanVarianceEstimator(Standardiser.of(table, (column_name(self.column),)))
