"""One new observation, and the distribution function of each column on a grid."""

import jax.numpy as jnp
import numpy as np

from tajax.engine import random
from tajax.engine.arrays import Array
from tajax.engine.atoms import Inputs, Measure
from tajax.engine.fusion import joined, materialise
from tajax.engine.runtime import pytree, static
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.values import DrawValue

POINTS = 101
# A missing outcome travels as this number, because a draw that is NaN would count as failed.
ABSENT = -1.2345e300


@pytree
class Predictive(Stage[Array]):
    """The unknowns are the new row, then each column's distribution function among the values that are present."""

    fast_dtype = None
    reads = Reads.ALL_ROWS
    points: Array  # (columns, points)
    columns: int = static()
    observed_by: tuple[tuple[int, int], ...] = static()  # an outcome with gaps, and its indicator

    def with_gaps(self, inputs: Inputs) -> Array:
        values = list(inputs[self.columns])
        for outcome, indicator in self.observed_by:
            values[indicator] = values[indicator] * ~jnp.isnan(values[outcome])
            values[outcome] = jnp.where(values[indicator] == 1, values[outcome], jnp.nan)
        return jnp.stack(values)

    def features(self, atoms: AtomValues) -> Features[Array]:
        return Features(materialise(self.with_gaps(atoms.inputs)))

    def solve(self, measure: Measure[Array], first: FirstPass, safeguarded: bool) -> Solution:
        parts = measure.parts()
        # The atom whose exponential clock rings first is a draw from the weights.
        weights = joined(part.weights for part in parts)
        clocks = random.exponential(random.words(random.branch(measure.states, "new row"), len(weights))) / weights
        chosen = jnp.argmin(clocks, axis=0)
        row = jnp.zeros((len(self.points), measure.draws))
        for part in parts:
            position = jnp.clip(chosen, 0, len(part.weights) - 1)
            values = part.features[:, position, 0 if part.features.shape[-1] == 1 else jnp.arange(measure.draws)]
            row = jnp.where(chosen >= 0, values, row)
            chosen = chosen - len(part.weights)
        shares = []
        for index, points in enumerate(self.points):
            edges = jnp.append(points, jnp.inf)[:, None, None]
            sums = [part.sum((part.features[index] <= edges).astype(float), part.weights) for part in parts]
            below = sum(sums[1:], sums[0])
            shares.append(below[:-1] / below[-1])
        return Solution(joined([jnp.where(jnp.isnan(row), ABSENT, row), *shares]))


def predictive(sample: Sample, observed_by: dict[str, str]) -> tuple[Predictive, list[DrawValue]]:
    """For all columns of the table. The grid covers each one's range, and a fifth of it beyond each end."""
    columns = sample.table.columns.values()
    names = list(sample.table.columns)
    low, high = (np.array([extreme(values) for values in columns]) for extreme in (np.nanmin, np.nanmax))
    margin = np.where(high > low, (high - low) / 5, 1)
    size = len(names) * (1 + POINTS)
    pairs = tuple((names.index(outcome), names.index(indicator)) for outcome, indicator in observed_by.items())
    stage = Predictive(np.linspace(low - margin, high + margin, POINTS, axis=1), sample.columns(names), pairs)
    number = sample.add(stage, Traits(size, atoms_needed=len(names)))
    return stage, [sample.estimate(number, entry) for entry in range(size)]
