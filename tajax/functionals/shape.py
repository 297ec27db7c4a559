"""Skewness and correlation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Needs, Table
from tajax.errors import TajaxError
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
from tajax.functionals.moments import Standardiser, central_second
from tajax.numerics.atoms import Columns
from tajax.numerics.fusion import joined
from tajax.numerics.runtime import pytree, static


@pytree
class ShapeEstimator(MomentEstimator, Equations):
    """A mean product of standard scores: of one column with itself twice, or of two columns."""

    standardise: Standardiser
    name: str = static()

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def unknowns(self) -> int:
        return 3

    @property
    def lightest_weight(self) -> float:
        return 1e-3  # when one atom holds nearly all the weight, the light ones decide the shape

    @property
    def is_cubic(self) -> bool:
        return True

    @staticmethod
    def _product(z: Array) -> Array:
        return z**3 if len(z) == 1 else z[:1] * z[1:]

    def moment_terms(self, columns: Columns, dtype: Any) -> Array:
        z = self.standardise(columns, dtype)
        return joined([z, z * z, self._product(z)])

    def from_moments(self, moments: Array, careful: bool) -> Solution:
        size = len(self.standardise.columns)
        means, product = moments[:size], moments[-1]
        variances, status = central_second(means, moments[size:-1], careful)
        if size == 1:
            value = (product - means[0] * (3 * variances[0] + means[0] ** 2)) / variances[0] ** 1.5
        else:
            value = jnp.clip((product - means[0] * means[1]) / jnp.sqrt(variances[0] * variances[1]), -1, 1)
        return solution(jnp.where(jnp.all(variances > 0, axis=0), value, jnp.nan)[None], jnp.max(status, axis=0))

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        return [(-np.inf, np.inf) if len(self.standardise.columns) == 1 else (-1.0, 1.0)]

    def equations(self) -> Equations:
        return self

    # The unknowns are θ, then the standardised columns' means, then their log standard deviations.

    @property
    def start(self) -> Any:
        return jnp.zeros(1 + 2 * len(self.standardise.columns))

    def values(self, columns: Columns, unknowns: Array) -> Array:
        means, log_sds = jnp.split(unknowns[1:, None], 2)
        scores = (self.standardise(columns, float) - means) * jnp.exp(-log_sds)
        return joined([self._product(scores) - unknowns[0], scores, scores**2 - 1])

    def theta(self, unknowns: Array) -> Array:
        return unknowns[:1]


class _Shape(Functional):
    @property
    def _columns(self) -> tuple[str, ...]:
        fields: Any = self
        return tuple(column_name(getattr(self, field.name), field.name) for field in dataclasses.fields(fields))

    def needs(self, available: Sequence[str]) -> Needs:
        if len(set(self._columns)) < len(self._columns):
            raise TajaxError("A correlation needs two different columns.")
        return Needs(numbers=self._columns)

    def roles(self, table: Table) -> Roles:
        return Roles(self._columns, is_scale_free=True, rests_on_tails=len(self._columns) == 1)

    def bind(self, table: Table, reference: Table) -> ShapeEstimator:
        for name in self._columns:
            if np.ptp(table.columns[name]) == 0:
                raise TajaxError(
                    f"Column {name!r} has the same value in every row, so it has no {self.kind}. Check the column."
                )
        return ShapeEstimator(Standardiser.of(table, self._columns), self.kind)


@dataclasses.dataclass(frozen=True)
class Skewness(_Shape):
    """`skewness` = E[(y − mean)³] / sd³.

    >>> import tajax
    >>> round(tajax.plug_in({"y": [0, 0, 3]}, Skewness("y"))["skewness"], 4)  # 1/√2
    0.7071
    """

    kind: ClassVar[str] = "skewness"
    column: str


@dataclasses.dataclass(frozen=True)
class Correlation(_Shape):
    """Pearson's `correlation`.

    >>> import tajax
    >>> round(tajax.plug_in({"x": [0, 1, 2], "y": [0, 2, 1]}, Correlation("x", "y"))["correlation"], 6)
    0.5
    """

    kind: ClassVar[str] = "correlation"
    x: str
    y: str
