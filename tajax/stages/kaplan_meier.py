"""The Kaplan-Meier curve of right-censored times, up to a horizon."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.data.table import is_binary
from tajax.engine.arrays import Array, Carry, Scalar
from tajax.engine.atoms import Measure, Rows
from tajax.engine.fusion import materialise, stacked
from tajax.engine.runtime import on_cpu, pytree, static
from tajax.errors import TajaxError, warn
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Solution, Stage
from tajax.recipes.values import DrawValue
from tajax.stages.ordering import merged_sources
from tajax.stages.quantile import sorted_order


def _order_key(columns: Array, xp: ModuleType) -> Array:
    """Sorts by time, with events before the censorings at that time. Its last bit says which it is."""
    times, events = xp.abs(columns[0]), columns[1]
    bits = times.view(np.int64) if xp is np else lax.bitcast_convert_type(times, jnp.int64)
    return (bits.astype(np.uint64) << np.uint64(1)) | (events == 0).astype(np.uint64)


def _merged(row_keys: Array, row_weights: Array, keys: Array, weights: Array) -> tuple[Array, Array]:
    """The keys and weights of sorted rows, with a few sorted atoms of each draw's own merged in."""
    source = merged_sources(row_keys, keys)
    all_keys = materialise(jnp.concatenate([jnp.broadcast_to(row_keys[:, None], row_weights.shape), keys]))
    all_weights = materialise(jnp.concatenate([row_weights, weights]))
    return materialise(
        (
            jnp.take_along_axis(all_keys, source, 0, mode="clip"),
            jnp.take_along_axis(all_weights, source, 0, mode="clip"),
        )
    )


@pytree
class KaplanMeier(Stage[Array]):
    """The unknowns are the probability of surviving the horizon, and the area under the curve up to it."""

    fast_dtype, holds_all_rows, compiles_quickly = None, True, False
    horizon: Scalar
    columns: int = static()
    order: Array | None = None  # this and the rows' keys in that order are set by `for_rows`
    keys: Array | None = None

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "KaplanMeier":
        if rows is None:
            return self
        order = sorted_order(keys := _order_key(rows.inputs[self.columns], np), rows)
        return dataclasses.replace(self, order=order, keys=np.maximum.accumulate(keys[order]))

    def features(self, atoms: AtomValues) -> Features[Array]:
        return Features(materialise(_order_key(atoms.input(self.columns, 2), jnp)))

    def _in_order(self, measure: Measure[Array]) -> tuple[Array, Array]:
        own = lax.sort(list(map(jnp.asarray, (atoms.features, atoms.weights))), 0) if (atoms := measure.own) else None
        if self.keys is None:
            assert own is not None
            return own[0], own[1]
        weights = materialise(measure.parts()[0].weights[self.order])
        return (self.keys[:, None], weights) if own is None else _merged(self.keys, weights, *own)

    def solve(self, measure: Measure[Array], first: FirstPass, safeguarded: bool) -> Solution:
        keys, weights = self._in_order(measure)
        times = lax.bitcast_convert_type((keys >> 1).astype(jnp.int64), jnp.float64)
        counts = ((keys & 1) == 0) & (times <= self.horizon)

        if not on_cpu():  # where a loop over the atoms would cost a launch for each
            at_risk = lax.cumsum(jnp.asarray(weights), reverse=True)
            hazards = jnp.where(counts, weights / (at_risk + 1e-300), 0)
            curve = lax.cumprod(jnp.pad(1 - hazards, ((1, 0), (0, 0)), constant_values=1))
            lost = jnp.sum(curve[:-1] * hazards * (self.horizon - times), axis=0)
            return Solution(jnp.where(at_risk[0] > 0, jnp.stack([curve[-1], self.horizon - lost]), jnp.nan))

        # From the last atom back: `after` is the weight still at risk, and the rest is given survival so far.
        # Taking tied events one at a time gives the same product as taking them together.
        def step_back(later: Carry, atom: tuple[Array, ...]) -> Carry:
            after, surviving, time_lost = later
            weight, is_event, time_left = atom
            hazard = jnp.where(is_event, weight / (after + weight + 1e-300), 0)
            return (after + weight, surviving * (1 - hazard), time_lost + hazard * (time_left - time_lost)), None

        nothing, atoms = jnp.zeros(measure.draws), materialise((weights, counts, self.horizon - times))
        total, surviving, time_lost = lax.scan(
            step_back, (nothing, nothing + 1, nothing), atoms, reverse=True, unroll=4
        )[0]
        return Solution(jnp.where(total > 0, stacked([surviving, self.horizon - time_lost]), jnp.nan))


class Curve(NamedTuple):
    survival: DrawValue
    restricted_mean: DrawValue


def check_times(sample: Sample, time: str, event: str) -> None:
    table = sample.table
    times, events = table.columns[time], table.columns[event]
    if np.any(times < 0):
        raise TajaxError(f"The time {time!r} is negative in {table.where(times < 0)}. Mend those rows.")
    if not is_binary(events):
        raise TajaxError(
            f"The event {event!r} must be 1 for an event and 0 for a censored time, but is not in "
            f"{table.where((events != 0) & (events != 1))}. Recode it, or write a comparison such as "
            f"I({event} == {events.max():g})."
        )
    sample.require(
        lambda atoms: np.isin(atoms[event], (0, 1)).all(),
        "The base gives the event values other than 0 and 1. Use a Bernoulli base for it.",
    )
    sample.require(
        lambda atoms: not np.any(atoms[time] < 0),
        f"The base gives negative times. Use a base such as dist.Exponential for {time!r}.",
    )


def kaplan_meier(sample: Sample, time: str, event: str, horizon: float) -> Curve:
    check_times(sample, time, event)
    times, events = sample.table.columns[time], sample.table.columns[event]
    if horizon > times.max() and not events[times == times.max()].all():
        warn(
            f"The horizon {horizon:g} lies beyond the last time{sample.words}, {times.max():g}, which is censored. The "
            "data say nothing of the gap. Use an earlier horizon."
        )
    # After a heavy atom is censored, the light ones decide the curve.
    traits = Traits(2, atoms_needed=2, lightest_weight=1e-3, outcomes=(Expression.name(time), Expression.name(event)))
    stage = sample.add(KaplanMeier(np.float64(horizon), sample.columns([time, event])), traits)
    return Curve(sample.estimate(stage, 0, (0.0, 1.0)), sample.estimate(stage, 1, (0.0, float(horizon))))
