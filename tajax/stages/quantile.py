"""A quantile, by bisection over running totals of rows that are sorted once."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import betainc

from tajax.engine import random
from tajax.engine.arrays import Array, Scalar
from tajax.engine.atoms import Atoms, Measure, Rows, RunningTotal
from tajax.engine.fusion import materialise
from tajax.engine.padding import pad
from tajax.engine.runtime import pytree, static
from tajax.expressions.expression import Expression
from tajax.recipes.sample import DependsOn, Sample, Summary, Traits
from tajax.recipes.stage import AtomValues, EstimatingStage, Features, FirstPass, Reads, Solution
from tajax.recipes.value_parts import Given
from tajax.recipes.values import DrawValue


def sorted_order(keys: Array, rows: Rows) -> np.ndarray:
    """The order of the real rows by their keys, and then the padding."""
    return np.concatenate([np.argsort(keys[: rows.count], kind="stable"), np.arange(int(rows.count), rows.size)])


@dataclasses.dataclass(frozen=True)
class _StoredTotals:
    running: Array  # (1 + rows, draws)

    def total(self) -> Array:
        return self.running[-1]

    def before(self, middle: Array, low: Array, high: Array, at_low: Array, at_high: Array) -> Array:
        return jnp.take_along_axis(self.running, middle[None], axis=0)[0]


def _first_atom_reaching(atoms: Atoms[Array], target: Array) -> Array:
    """The least atom with `target` weight at or below it; infinity if there is none."""
    values, weights = atoms.features, atoms.weights
    if len(values) <= 64:  # XLA's sort is slower than comparing all pairs of a few atoms, or than bisection among many
        below = lax.fori_loop(
            0, len(values), lambda k, below: below + weights[k] * (values[k] <= values), jnp.zeros_like(weights)
        )
        return jnp.min(jnp.where(below >= target, values, jnp.inf), axis=0)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) / 2
        met = atoms.total(jnp.where(values <= middle, weights, 0)) >= target
        return jnp.where(met, low, middle), jnp.where(met, middle, high)

    least, most = jnp.min(values, axis=0), jnp.max(values, axis=0)
    low, _ = lax.fori_loop(0, 64, halve, (jnp.nextafter(least, -jnp.inf), most))
    reached = atoms.total(weights) >= target
    return jnp.where(reached, jnp.min(jnp.where(values > low, values, most), axis=0), jnp.inf)


@pytree
class Quantile(EstimatingStage[Array]):
    fast_dtype = None
    reads = Reads.TOTALS
    level: Scalar
    column: int = static()
    order: Array | None = None  # this and the rest are set by `for_rows`
    ascending: Array | None = None
    observations_before: Array | None = None  # each row in that order, if no other stage needs the same weights
    bootstrap_cdf: Array | None = None  # P(θ ≤ row), if there are no other atoms either

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "Quantile":
        if rows is None:
            return self
        values = rows.inputs[self.column][0]
        order = sorted_order(values, rows)
        stage = dataclasses.replace(self, order=order, ascending=np.maximum.accumulate(values[order]))
        if not alone:
            return stage
        counts = pad(np.ones(int(rows.count)), rows.size) if rows.counts is None else rows.counts[order]
        below, level = np.cumsum(counts), float(self.level)
        stage = dataclasses.replace(stage, observations_before=np.append(0, below))
        total = below[-1]
        if own_atoms:
            return stage
        # The weight of the first k of n observations is Beta(k, n − k). Far from the level there is no doubt.
        cdf = (below > level * total).astype(float)
        near = (np.abs(below - level * total) < 5 * np.sqrt(total)) & (below < total)
        cdf[near] = betainc(total - below[near], below[near], 1 - level)
        return dataclasses.replace(stage, bootstrap_cdf=cdf)

    def features(self, atoms: AtomValues) -> Features[Array]:
        return Features(atoms.input(self.column, 1)[0])

    def solve(self, measure: Measure[Array], first: FirstPass, safeguarded: bool) -> Solution:
        own, totals = measure.own, None
        if measure.row_weights is not None and self.observations_before is not None:
            totals = measure.row_weights.bridge(self.observations_before)
        if totals is not None and self.bootstrap_cdf is not None and self.ascending is not None:
            return Solution(self.ascending[_drawn_from(self.bootstrap_cdf, measure.states)][None])
        if totals is None and self.order is not None:
            weights = jnp.pad(measure.parts()[0].weights[self.order], ((1, 0), (0, 0)))
            totals = _StoredTotals(lax.associative_scan(jnp.add, weights))
        on_rows = jnp.zeros(measure.draws) if totals is None else totals.total()
        # The slack lets three of ten equal weights reach 0.3.
        target = self.level * (1 - 1e-12) * (on_rows + (0 if own is None else own.total(own.weights)))
        value, rows_below = on_rows + jnp.inf, on_rows
        if totals is not None and self.ascending is not None:
            value, rows_below = _first_row_reaching(self.ascending, totals, on_rows, own, target)
        if own is not None:
            value = jnp.minimum(value, _first_atom_reaching(own, target - rows_below))
            value = jnp.where(jnp.isnan(own.features).any(axis=0), jnp.nan, value)
        return Solution(jnp.where(target > 0, value, jnp.nan)[None])

    def equations(self, kept: Array, unknowns: Array, given: Given) -> Array:
        return ((kept <= unknowns[0]) - self.level)[None]

    def loss(self, kept: Array, unknowns: Array) -> Array:
        return (unknowns[0] - kept) * ((kept <= unknowns[0]) - self.level)


def _first_row_reaching(
    rows: Array, totals: RunningTotal, on_rows: Array, own: Atoms[Array] | None, target: Array
) -> tuple[Array, Array]:
    """The least row with `target` weight at or below it, or infinity; and the weight of the rows before that."""

    def reaches(count: Array, weight: Array) -> Array:
        """Whether the target is met at the last of the first `count` rows, which have this weight."""
        return weight + (0 if own is None else own.total(own.weights * (own.features <= rows[count - 1]))) >= target

    def halve(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = bracket
        middle = (low + high) // 2
        at_middle = totals.before(middle, low, high, at_low, at_high)
        met = (middle > low) & reaches(middle, at_middle)
        lower, upper = (low, middle, at_low, at_middle), (middle, high, at_middle, at_high)
        return tuple(jnp.where(met, a, b) for a, b in zip(lower, upper, strict=True))

    first = jnp.zeros(len(target), jnp.int32)
    bracket = (first, first + len(rows), jnp.zeros_like(on_rows), on_rows)
    _, high, at_low, _ = lax.fori_loop(0, (len(rows) - 1).bit_length(), halve, bracket)
    among_rows = reaches(first + len(rows), on_rows)
    return jnp.where(among_rows, rows[high - 1], jnp.inf), jnp.where(among_rows, at_low, on_rows)


def _drawn_from(cdf: Array, states: Array) -> Array:
    chance = materialise(random.uniform(states))
    steps = (len(cdf) - 1).bit_length()

    def leap(step: Array, passed: Array) -> Array:
        further = materialise(passed + (2**steps >> step + 1).astype(jnp.int32))
        return jnp.where(materialise(jnp.asarray(cdf).at[further - 1].get(mode="clip")) < chance, further, passed)

    return lax.fori_loop(0, steps, leap, jnp.zeros(len(states), jnp.int32))


def quantile(sample: Sample, name: str, level: float) -> DrawValue:
    """inf{t: F(t) ≥ level}."""
    table = sample.table
    start = np.quantile(
        table.columns[name],
        [level * (1 - 1e-9)],
        weights=table.counts if table.weights is None else table.weights,
        method="inverted_cdf",
    )
    traits = Traits(
        1,
        start,
        has_loss=True,
        depends_on=DependsOn.RANKS,
        lightest_weight=min(level, 1 - level),
        outcomes=(Expression.name(name),),
    )
    stage = sample.add(Quantile(np.float64(level), sample.columns([name])), traits)
    return sample.estimate(stage, 0, lambda of_column: of_column(name), Summary("quantile", name, level))
