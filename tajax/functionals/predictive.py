"""The distribution function on a grid, and one new observation, as if they were a functional."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.functionals.interface import Estimator, Solution, solution
from tajax.numerics import random
from tajax.numerics.atoms import Columns, Measure
from tajax.numerics.fusion import joined
from tajax.numerics.runtime import pytree, static

POINTS = 101
# A missing outcome travels as this number, because a draw that is NaN would count as failed.
ABSENT = -1.2345e300


def grid_points(table: Table) -> np.ndarray:
    """(columns, points): the range of the data, and a fifth of it beyond each end."""
    low, high = (np.array([extreme(values) for values in table.columns.values()]) for extreme in (np.nanmin, np.nanmax))
    margin = np.where(high > low, (high - low) / 5, 1)
    return np.linspace(low - margin, high + margin, POINTS, axis=1)


@pytree
class PredictiveEstimator(Estimator):
    """One new row, then each column's distribution function among the values that are present."""

    quick_dtype: ClassVar[Any] = None
    points: Any
    columns: tuple[str, ...] = static()
    indicators: tuple[tuple[str, str], ...] = static()  # (an outcome, the column that says if it is observed)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.columns, *(f"{name} ≤ point {index}" for name in self.columns for index in range(POINTS)))

    @property
    def unknowns(self) -> int:
        return len(self.columns)

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Array:
        values = dict(columns)
        for outcome, indicator in self.indicators:
            values[indicator] = values.get(indicator, 1.0) * ~jnp.isnan(values[outcome])
            values[outcome] = jnp.where(values[indicator] == 1, values[outcome], jnp.nan)
        return jnp.stack([values[name] for name in self.columns])

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        parts = measure.parts()
        # The atom whose exponential clock rings first is a draw from the weights.
        weights = joined(part.weights for part in parts)
        clocks = random.exponential(random.words(random.branch(measure.states, "new row"), len(weights))) / weights
        chosen, row = jnp.argmin(clocks, axis=0), jnp.zeros((len(self.columns), measure.draws))
        for part in parts:
            place = jnp.clip(chosen, 0, len(part.weights) - 1)
            values = part.features[:, place, 0 if part.features.shape[-1] == 1 else jnp.arange(measure.draws)]
            row, chosen = jnp.where(chosen >= 0, values, row), chosen - len(part.weights)
        shares = []
        for index in range(len(self.columns)):
            edges = jnp.append(self.points[index], jnp.inf)[:, None, None]
            below: Any = sum(part.sum((part.features[index] <= edges).astype(float), part.weights) for part in parts)
            shares.append(below[:-1] / below[-1])
        return solution(joined([jnp.where(jnp.isnan(row), ABSENT, row), *shares]))
