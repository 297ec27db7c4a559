"""Means, variances and standardised products of columns. Each costs one matrix product."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from tajax.data.table import moments
from tajax.engine.arrays import UNBOUNDED, Array, Bounds
from tajax.engine.atoms import Measure
from tajax.engine.fusion import joined, materialise
from tajax.engine.padding import pad, padded_terms
from tajax.engine.runtime import pytree, static
from tajax.engine.status import Status, failing
from tajax.expressions.expression import Expression
from tajax.recipes.sample import ColumnBounds, DependsOn, Sample, Summary, Traits
from tajax.recipes.stage import (
    MOST_INFLATION_IN_FLOAT32,
    AtomValues,
    EstimatingStage,
    Features,
    FirstPass,
    Reads,
    Solution,
)
from tajax.recipes.value_parts import Given
from tajax.recipes.values import DrawValue


@pytree
class Means(EstimatingStage[Array]):
    """Columns are standardised in float64, so that float32 loses nothing that matters. So are the unknowns."""

    centre: Array
    scale: Array
    columns: int = static()

    @property
    def reads(self) -> Reads:
        return Reads.SUMS

    def powers(self, z: Array) -> Array:
        return z

    def features(self, atoms: AtomValues) -> Features[Array]:
        centred = atoms.input(self.columns, len(self.centre)) - self.centre[:, None, None]
        z = materialise((centred * (1 / self.scale)[:, None, None]).astype(atoms.dtype))
        return Features(z, self.powers(z))

    def solve(self, measure: Measure[Array], first: FirstPass, safeguarded: bool) -> Solution:
        return Solution(first.means)

    def estimates(self, unknowns: Array) -> Array:
        return self.centre[:, None] + self.scale[:, None] * unknowns

    def equations(self, kept: Array, unknowns: Array, given: Given) -> Array:
        return kept - unknowns[:, None]


def _variances(means: Array, squares: Array, safeguarded: bool) -> tuple[Array, Array]:
    """With a status that asks for float64 where the subtraction ate the digits."""
    variances = squares - means**2
    if safeguarded:
        return jnp.where(variances < 1e-13 * squares, 0, variances), failing(False, Status.SINGULAR)
    return variances, failing(jnp.any(variances * MOST_INFLATION_IN_FLOAT32 < squares, axis=0), Status.SINGULAR)


@pytree
class MeanAndVariance(Means):
    def powers(self, z: Array) -> Array:
        return joined([z, z * z])

    def solve(self, measure: Measure[Array], first: FirstPass, safeguarded: bool) -> Solution:
        variance, status = _variances(first.means[:1], first.means[1:], safeguarded)
        return Solution(joined([first.means[:1], variance]), status)

    def estimates(self, unknowns: Array) -> Array:
        return joined([super().estimates(unknowns[:1]), self.scale**2 * unknowns[1:]])

    def equations(self, kept: Array, unknowns: Array, given: Given) -> Array:
        return joined([kept - unknowns[0], (kept - unknowns[0]) ** 2 - unknowns[1]])


def _product(z: Array) -> Array:
    return z**3 if len(z) == 1 else z[:1] * z[1:]


@pytree
class StandardisedProduct(Means):
    """The unknowns are the mean product of standard scores, the columns' means, and their log standard deviations."""

    def powers(self, z: Array) -> Array:
        return joined([z, z * z, _product(z)])

    def solve(self, measure: Measure[Array], first: FirstPass, safeguarded: bool) -> Solution:
        size = len(self.centre)
        means, product = first.means[:size], first.means[-1]
        variances, status = _variances(means, first.means[size:-1], safeguarded)
        if size == 1:
            value = (product - means[0] * (3 * variances[0] + means[0] ** 2)) / variances[0] ** 1.5
        else:
            value = jnp.clip((product - means[0] * means[1]) / jnp.sqrt(variances[0] * variances[1]), -1, 1)
        value = jnp.where(jnp.all(variances > 0, axis=0), value, jnp.nan)
        return Solution(joined([value[None], means, jnp.log(variances) / 2]), status)

    def estimates(self, unknowns: Array) -> Array:
        return unknowns

    def equations(self, kept: Array, unknowns: Array, given: Given) -> Array:
        means, log_sds = jnp.split(unknowns[1:, None], 2)
        scores = (kept - means) * jnp.exp(-log_sds)
        return joined([_product(scores) - unknowns[0], scores, scores**2 - 1])


def _stage(kind: type[Means], sample: Sample, names: Sequence[str], size: int) -> Means:
    table = sample.table
    centre, spread = np.stack([moments(table.columns[name], table.shares) for name in names], axis=-1)
    return kind(pad(centre, size), pad(np.where(spread > 0, spread, 1), size, fill=1), sample.columns(names, size))


def _traits(names: Sequence[str]) -> functools.partial[Traits]:
    return functools.partial(Traits, depends_on=DependsOn.MOMENTS, outcomes=tuple(map(Expression.name, names)))


def _mean(sample: Sample, stage: int, entry: int, name: str) -> DrawValue:
    return sample.estimate(stage, entry, lambda of_column: of_column(name), Summary("mean", name))


def means(sample: Sample, names: Sequence[str]) -> list[DrawValue]:
    size = padded_terms(len(names))
    traits = _traits(names)(size, np.zeros(len(names)), atoms_needed=len(names))
    stage = sample.add(_stage(Means, sample, names, size), traits)
    return [_mean(sample, stage, entry, name) for entry, name in enumerate(names)]


def mean_and_variance(sample: Sample, name: str) -> tuple[DrawValue, DrawValue]:
    def bounds(of_column: ColumnBounds) -> Bounds:
        low, high = of_column(name)
        return 0.0, (high - low) ** 2 / 4

    traits = _traits([name])(2, np.array([0.0, 1.0]), atoms_needed=2)
    stage = sample.add(_stage(MeanAndVariance, sample, [name], 1), traits)
    return _mean(sample, stage, 0, name), sample.estimate(stage, 1, bounds, Summary("variance", name))


def standardised_product(sample: Sample, names: Sequence[str]) -> DrawValue:
    """Of two columns, their correlation; of one with itself twice, its skewness."""
    size, is_single = 1 + 2 * len(names), len(names) == 1
    depends_on = DependsOn.TAILS if is_single else DependsOn.MOMENTS
    # When one atom holds nearly all the weight, the light ones decide the shape.
    traits = _traits(names)(size, np.zeros(size), atoms_needed=3, lightest_weight=1e-3, depends_on=depends_on)
    stage = sample.add(_stage(StandardisedProduct, sample, names, len(names)), traits)
    return sample.estimate(stage, 0, UNBOUNDED if is_single else (-1.0, 1.0))
