"""All the atoms of each draw in the order of a key, and running totals along them."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, Carry
from tajax.engine.atoms import Measure, Rows
from tajax.engine.fusion import materialise
from tajax.engine.runtime import on_cpu, pytree
from tajax.stages.quantile import sorted_order

_STRETCH = 16


def sortable_bits(times: Array, xp: ModuleType) -> Array:
    """Whole numbers below 2⁶³ in the order of these float64 times, which are not negative."""
    times = xp.abs(times)
    return (times.view(np.int64) if xp is np else lax.bitcast_convert_type(times, jnp.int64)).astype(np.uint64)


def running_totals(values: Array, reverse: bool = False) -> Array:
    """Along the last axis but one, each value included. XLA's own is slow on a CPU, so these are matrix products."""
    *outer, count, draws = values.shape
    ones = np.tri(min(count, _STRETCH), dtype=values.dtype)
    ones = ones.T if reverse else ones
    if count <= _STRETCH:
        return materialise(ones @ materialise(values))
    spare = [(0, 0)] * len(outer)
    stretches = materialise(jnp.pad(values, [*spare, (0, -count % _STRETCH), (0, 0)])).reshape(
        *outer, -1, _STRETCH, draws
    )
    within = materialise(jnp.broadcast_to(ones, (*stretches.shape[:-1], _STRETCH)) @ stretches)
    totals = running_totals(within[..., 0 if reverse else -1, :], reverse)
    carried = totals[..., 1:, :] if reverse else totals[..., :-1, :]
    carried = materialise(jnp.pad(carried, [*spare, (0, 1) if reverse else (1, 0), (0, 0)]))
    return materialise(within + carried[..., None, :]).reshape(*outer, -1, draws)[..., :count, :]


def running_totals_within(is_first: Array, values: Array, reverse: bool = False) -> Array:
    """As `running_totals`, but anew in each run of atoms. Differences of those would lose a light run's digits."""
    goes_on = ~(jnp.roll(is_first, -1, axis=0) if reverse else is_first)
    atoms = jnp.asarray(jnp.moveaxis(values, -2, 0))
    goes_on = goes_on.reshape(len(atoms), *[1] * (atoms.ndim - 2), -1)

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return earlier[0] & later[0], jnp.where(later[0], earlier[1], 0) + later[1]

    def step(total: Array, atom: tuple[Array, Array]) -> Carry:
        return (jnp.where(atom[0], total, 0) + atom[1],) * 2

    if on_cpu():
        totals = lax.scan(step, jnp.zeros_like(atoms[0]), materialise((goes_on, atoms)), reverse=reverse, unroll=8)[1]
    else:
        totals = lax.associative_scan(join, (goes_on, atoms), reverse=reverse)[1]
    return materialise(jnp.moveaxis(totals, 0, -2))


def starts(keys: Array) -> Array:
    """Of the runs of equal keys, which are in order."""
    return materialise(jnp.pad(keys[1:] > keys[:-1], ((1, 0), (0, 0)), constant_values=True))


def merged_sources(row_keys: Array, keys: Array) -> Array:
    """For each place in the merged order of sorted rows and a draw's own sorted atoms, its place in the two joined."""
    draws = keys.shape[1]
    indices = materialise(
        jnp.searchsorted(row_keys, keys).astype(jnp.int32) + jnp.arange(len(keys), dtype=jnp.int32)[:, None]
    )
    slots = jnp.arange(len(row_keys) + len(keys), dtype=jnp.int32)[:, None]
    earlier = lax.fori_loop(
        0, len(keys), lambda k, count: count + (indices[k] < slots), jnp.zeros((len(slots), draws), jnp.int32)
    )
    is_own = jnp.diff(earlier, axis=0, append=jnp.full((1, draws), len(keys), jnp.int32)) > 0
    return materialise(jnp.where(is_own, len(row_keys) + earlier, slots - earlier))


class Keyed(NamedTuple):
    """What a stage that sorts keeps of the atoms."""

    key: Array
    values: Array  # (k, atoms, ·)


class InOrder(NamedTuple):
    keys: Array
    values: Array  # (k, atoms, draws or 1)
    weights: Array
    is_first: Array  # of a run of equal keys

    def gathered(self, weights: Array) -> Array:
        """Each run's total, at its first atom."""

        def step(later: Array, atom: tuple[Array, Array]) -> Carry:
            total = later + atom[0]
            return jnp.where(atom[1], 0, total), jnp.where(atom[1], total, 0)

        def along() -> Array:
            atoms = materialise((weights, self.is_first))
            return lax.scan(step, jnp.zeros_like(weights[0]), atoms, reverse=True, unroll=8)[1]

        return lax.cond(jnp.any(~self.is_first & (weights > 0)), along, lambda: weights)


@pytree
class RowOrder:
    order: Array
    keys: Array

    @classmethod
    def of(cls, rows: Rows, keys: Array) -> "RowOrder":
        order = sorted_order(keys, rows)
        return cls(order, np.maximum.accumulate(keys[order]))


def in_order(measure: Measure[Keyed], rows: RowOrder | None) -> InOrder:
    parts, draws = list[list[Array]](), measure.draws
    if rows is not None:
        shared = measure.parts()[0]
        parts.append([rows.keys[:, None], shared.features.values[:, rows.order], shared.weights[rows.order]])
    if (own := measure.own) is not None:
        key, numbers = (jnp.broadcast_to(x, (*x.shape[:-1], draws)) for x in own.features)
        places = materialise(jnp.argsort(key, axis=0))
        parts.append([_taken(x, places) for x in (key, numbers, own.weights)])
    arrays = materialise(parts[0])
    if rows is not None and own is not None:
        sources = merged_sources(rows.keys, parts[1][0])
        pairs = ((jnp.broadcast_to(a, (*a.shape[:-1], draws)), b) for a, b in zip(arrays, parts[1], strict=True))
        arrays = [_taken(jnp.concatenate(pair, axis=-2), sources) for pair in pairs]
    keys, values, weights = arrays
    return InOrder(keys, values, weights, starts(keys))


def _taken(array: Array, places: Array) -> Array:
    places = places.reshape(*[1] * (array.ndim - 2), *places.shape)
    return materialise(jnp.take_along_axis(materialise(array), places, -2, mode="clip"))
