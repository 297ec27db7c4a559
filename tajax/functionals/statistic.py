"""Any JAX function of atoms and weights."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from tajax.data.table import Table
from tajax.engine.arrays import Array, Bounds
from tajax.engine.padding import pad, padded_rows
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, quoted, warn
from tajax.functionals.user_function import Layout, Row, UserFunctional, call
from tajax.recipes.sample import DependsOn, Sample
from tajax.recipes.values import DrawValue
from tajax.stages.unseen_outcomes import check_jax_function
from tajax.stages.whole_measure import MeasureFunction, WholeMeasure, evaluate

_TRIAL_DRAWS = 8


@dataclasses.dataclass(frozen=True)
class Statistic(UserFunctional):
    """θ = function(atoms, weights), for any function that JAX can trace.

    Args:
        function: Takes a mapping from column names to vectors, and weights that add up to 1. Returns a
            number, a vector, or a dict of them. The atoms come in no particular order, and count only through
            their weights.
        names: The name of the number or vector, or one name for each entry. A dict brings its own.
        columns: The columns to read. By default, those that the function asks for.
        bounds: (lower, upper) for the parameters that have a bounded range.
        may_be_missing: Columns whose missing values reach the function as NaN, for it to deal with.

    >>> import tajax
    >>> square = Statistic(lambda atoms, weights: weights @ atoms["y"] ** 2, "square")
    >>> tajax.plug_in({"y": [1, 3]}, square)
    {'square': 5.0}
    """

    kind: ClassVar[str] = "statistic"
    function: Callable[[Mapping[str, jax.Array], jax.Array], object]
    names: str | Sequence[str] = "statistic"
    _: dataclasses.KW_ONLY
    columns: Sequence[str] | None = None
    bounds: Mapping[str, Bounds] | None = None
    may_be_missing: str | Sequence[str] | None = None

    def _named(self, atoms: Mapping[str, Array], weights: Array) -> Mapping[str, object]:
        result = call(self.function, atoms, weights)
        if isinstance(result, Mapping):
            return result
        array = call(jnp.asarray, result)
        if isinstance(self.names, str):
            return {self.names: array}
        if array.size != len(set(self.names)) or array.ndim > 1:
            raise TajaxError(
                f"The statistic has the shape {array.shape}, but {len(set(self.names))} different name(s). "
                "Give one name for each number."
            )
        return dict(zip(self.names, array.reshape(-1), strict=True))

    def try_function(self, row: Row) -> None:
        vectors = Row({name: jnp.full(64, row._values[name]) for name in row})
        self._named(vectors, jnp.full(64, 1 / 64))
        row.read |= vectors.read

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        names = self.columns_in(sample.table)
        table = sample.table
        layouts = list[Layout]()

        def function(columns: list[Array], weights: Array) -> tuple[Array, Array]:
            result = self._named(Row(dict(zip(names, columns, strict=True))), weights)
            layouts[1:] = [Layout.of(result, "The statistic")]
            if layouts[0] != layouts[-1]:
                raise TajaxError(
                    "The statistic's shape depends on the number of atoms. Reduce over them with the weights."
                )
            return layouts[0].flatten(result, jnp), jnp.int8(0)

        values = np.stack([table.columns[name] for name in names])
        noise, shift, allows_padding = _trial(function, values, table)
        parameters = np.array(layouts[0].names)
        bounds = layouts[0].bounds(self.bounds)
        if sample.draft.is_resampled and np.any(shift > noise / 2):
            cause = (
                f"The statistic {quoted(parameters[shift > noise / 2].tolist())} does not follow the weights: "
                "atoms of no weight change it. Each draw is a set of weights, so take every average with them, as in "
                f'`lambda a, w: w @ a["{names[0]}"]`, and not with jnp.mean, jnp.median or len.'
            )
            if np.any(shift > 3 * noise):
                raise TajaxError(cause)
            warn(cause)
        traits = self.traits(len(parameters), max(len(parameters), len(names)))
        stage = WholeMeasure(function, None, sample.columns(names), len(names))
        sample.draft.allows_padding &= allows_padding
        number = sample.add(stage, dataclasses.replace(traits, depends_on=DependsOn.UNKNOWN))
        found = {name: sample.estimate(number, j, bounds[j]) for j, name in enumerate(layouts[0].names)}
        check_jax_function(sample, names, found)
        return found


def _trial(function: MeasureFunction, values: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray, bool]:
    """A functional of F is the same whatever atoms of no weight are added. Try that on the data (columns, rows).

    Returns each parameter's spread under random weights, how far such atoms move it, and whether none does at all.
    """
    count, size = len(table), padded_rows(len(table))
    low, high = np.fmin.reduce(values, axis=1)[:, None], np.fmax.reduce(values, axis=1)[:, None]
    copies = np.resize(np.arange(count), 2 * size - count)

    def filled(filler: np.ndarray, weights: np.ndarray = table.shares) -> tuple[np.ndarray, np.ndarray]:
        return np.hstack([values, np.broadcast_to(filler, (len(values), len(copies)))]), pad(weights, 2 * size)

    random = host_generator("trial").gamma(table.shares * table.observations, size=(_TRIAL_DRAWS, count))
    weights = [table.shares, *(random / random.sum(axis=1, keepdims=True))]
    between = (values[:, copies] + 2 * values[:, copies - 1]) / 3
    beyond = np.where(np.arange(len(copies)) % 2, high + (high - low), low - (high - low))
    padded, others = evaluate(
        function,
        [(values[:, np.resize(np.arange(count), size)], pad(each, size)) for each in weights],
        [filled(high), filled(beyond), filled(between), *(filled(high, each) for each in weights[1:])],
    )
    if not np.isfinite(padded[0]).all() and not np.isfinite(evaluate(function, [(values, table.shares)])[0]).all():
        (alone,) = evaluate(function, [(row[:, None], np.ones(1)) for row in values.T])
        bad = ~np.isfinite(alone).all(axis=1)
        cause = f"because of {table.where(bad)}. Mend or remove those rows" if 0 < bad.sum() < count else "so check it"
        raise TajaxError(f"The statistic has no value on the data themselves: it is NaN or infinite, {cause}.")
    with np.errstate(invalid="ignore"):
        rounding = 1e-11 * np.abs(padded[0]) + 1e-300
        shifts = np.abs(others[:3] - padded[0])
        noise = np.sqrt(np.mean((padded[1:] - padded[0]) ** 2, axis=0))
        # A grid that spans the atoms is no fault, so those beyond the data count only if the weights do nothing.
        shift = np.where(noise <= rounding, np.fmax.reduce(shifts[:2]), shifts[0])
        # With twice the atoms, one that divides by their number has half the spread.
        other_noise = np.sqrt(np.mean((others[3:] - others[0]) ** 2, axis=0))
        shift = np.where((noise > 1e3 * rounding) & (np.abs(other_noise - noise) > 0.45 * noise), np.inf, shift)
        return noise + rounding, shift, bool(np.all(shifts <= rounding + 1e-9 * noise))
