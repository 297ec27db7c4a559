"""Quantiles, by bisection over rows that are sorted once."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import betainc

from tajax.data.table import Needs, Table
from tajax.errors import number_between
from tajax.functionals.interface import Bounds, Equations, Estimator, Functional, Solution, column_name, solution
from tajax.numerics import random
from tajax.numerics.atoms import Atoms, Columns, Measure
from tajax.numerics.fusion import pin
from tajax.numerics.runtime import pytree, static


def _first_atom_reaching(atoms: Atoms, target: Array) -> Array:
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
class CheckLoss(Equations):
    level: Any
    estimate: Any
    column: str = static()

    @property
    def has_loss(self) -> bool:
        return True

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def start(self) -> Any:
        return self.estimate[None]

    def values(self, columns: Columns, unknowns: Array) -> Array:
        return ((columns[self.column] <= unknowns[0]) - self.level)[None]

    def loss(self, columns: Columns, unknowns: Array) -> Array:
        return (unknowns[0] - columns[self.column]) * self.values(columns, unknowns)[0]


@pytree
class QuantileEstimator(Estimator):
    quick_dtype: ClassVar[Any] = None
    reads_row_weights: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = False
    level: Any
    estimate: Any
    column: str = static()

    @property
    def names(self) -> tuple[str, ...]:
        return ("quantile",)

    @property
    def lightest_weight(self) -> float:
        return min(self.level, 1 - self.level)

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Array:
        return columns[self.column]

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        return [of_column(self.column)]

    def equations(self) -> Equations:
        return CheckLoss(self.level, self.estimate, self.column)

    def for_bootstrap(self, rows: Table) -> Estimator:
        total = rows.observations
        below = np.arange(1.0, total + 1) if rows.counts is None else np.cumsum(rows.counts)
        # The weight of the first k of n observations is Beta(k, n − k). Far from the level there is no doubt.
        reached = (below > self.level * total).astype(float)
        near = (np.abs(below - self.level * total) < 5 * np.sqrt(total)) & (below < total)
        reached[near] = betainc(total - below[near], below[near], 1 - self.level)
        return OrderStatistic(self.level, self.estimate, self.column, reached)

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        own, weights = measure.own, measure.row_weights
        nothing = jnp.zeros(measure.draws)
        on_rows = nothing if weights is None else weights.total()
        # The slack lets three of ten equal weights reach 0.3.
        target = self.level * (1 - 1e-12) * (on_rows + (0 if own is None else own.total(own.weights)))
        row_value, rows_below = nothing + jnp.inf, nothing
        if measure.rows is not None and weights is not None:
            rows = measure.rows.columns[self.column]

            def reaches(count: Array, weight: Array) -> Array:
                """Whether the target is met at the last of the first `count` rows, which have this weight."""
                return (
                    weight + (0 if own is None else own.total(own.weights * (own.features <= rows[count - 1])))
                    >= target
                )

            def halve(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
                low, high, at_low, at_high = bracket
                middle = (low + high) // 2
                at_middle = weights.left_of(low, middle, high, at_low, at_high)
                met = (middle > low) & reaches(middle, at_middle)
                return (
                    jnp.where(met, low, middle),
                    jnp.where(met, middle, high),
                    jnp.where(met, at_low, at_middle),
                    jnp.where(met, at_middle, at_high),
                )

            first = jnp.zeros(measure.draws, jnp.int32)
            last = first + len(rows)
            _, high, at_low, _ = lax.fori_loop(0, (len(rows) - 1).bit_length(), halve, (first, last, nothing, on_rows))
            among_rows = reaches(last, on_rows)
            row_value = jnp.where(among_rows, rows[high - 1], jnp.inf)
            rows_below = jnp.where(among_rows, at_low, on_rows)
        if own is None:
            return solution(row_value[None])
        value = jnp.minimum(row_value, _first_atom_reaching(own, target - rows_below))
        return solution(jnp.where(jnp.isnan(own.features).any(axis=0), jnp.nan, value)[None])


@pytree
class OrderStatistic(QuantileEstimator):
    """The bootstrap's quantile, drawn straight from its law."""

    reached: Any  # (rows,): P(θ ≤ row)

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        assert measure.rows is not None
        chance, steps = pin(random.uniform(measure.states)), (len(self.reached) - 1).bit_length()

        def leap(step: Array, passed: Array) -> Array:
            further = pin(passed + (2**steps >> step + 1).astype(jnp.int32))
            return jnp.where(pin(self.reached.at[further - 1].get(mode="clip")) < chance, further, passed)

        place = lax.fori_loop(0, steps, leap, jnp.zeros(measure.draws, jnp.int32))
        return solution(measure.rows.columns[self.column][place][None])


@dataclasses.dataclass(frozen=True)
class Quantile(Functional):
    """`quantile` = inf{t: F(t) ≥ level}.

    >>> import tajax
    >>> tajax.plug_in({"y": [7, 1, 3, 9]}, Quantile("y", 0.5))
    {'quantile': 3.0}
    """

    kind: ClassVar[str] = "quantile"
    column: str
    level: float = 0.5

    def __post_init__(self) -> None:
        number_between("The quantile's level", self.level, 0, 1)

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=(column_name(self.column),))

    def prepare(self, table: Table) -> Table:
        return table.take(np.argsort(table.columns[column_name(self.column)], kind="stable"))

    def bind(self, table: Table, reference: Table) -> QuantileEstimator:
        name = column_name(self.column)
        place = np.searchsorted(np.cumsum(table.shares), self.level * (1 - 1e-9))
        return QuantileEstimator(np.float64(self.level), table.columns[name][min(int(place), len(table) - 1)], name)
