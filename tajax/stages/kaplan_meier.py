"""The Kaplan-Meier curve of right-censored times up to a horizon, and the share of its fall that one cause has."""

import dataclasses
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.data.codings import warn_of_the_case
from tajax.data.inputs import Input
from tajax.data.table import is_binary
from tajax.engine.arrays import Array, Carry, Scalar
from tajax.engine.atoms import Measure, Rows
from tajax.engine.fusion import materialise, stacked
from tajax.engine.runtime import on_cpu, pytree, static
from tajax.errors import TajaxError, warn
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.values import DrawValue, RowValue
from tajax.stages.ordering import merged_sources, sortable_bits
from tajax.stages.quantile import sorted_order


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

    fast_dtype = None
    compiles_quickly = False
    reads = Reads.ALL_ROWS
    flags: ClassVar[int] = 1  # the columns after the time
    horizon: Scalar
    columns: int = static()
    order: Array | None = None  # this and the rows' keys in that order are set by `for_rows`
    keys: Array | None = None

    def _order_key(self, columns: Array, xp: ModuleType) -> Array:
        """Sorts by time, with events before the censorings at that time. Its last bit says which it is."""
        return (sortable_bits(columns[0], xp) << np.uint64(1)) | (columns[1] == 0).astype(np.uint64)

    def _events(self, keys: Array) -> tuple[Array, Array]:
        """Whether each atom is an event that counts, and what is lost by it."""
        times = lax.bitcast_convert_type((keys >> 1).astype(jnp.int64), jnp.float64)
        return ((keys & 1) == 0) & (times <= self.horizon), self.horizon - times

    def _reported(self, lost: Array) -> Array:
        return self.horizon - lost

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "KaplanMeier":
        if rows is None:
            return self
        keys = self._order_key(rows.inputs[self.columns], np)
        order = sorted_order(keys, rows)
        return dataclasses.replace(self, order=order, keys=np.maximum.accumulate(keys[order]))

    def features(self, atoms: AtomValues) -> Features[Array]:
        return Features(materialise(self._order_key(atoms.input(self.columns, 1 + self.flags), jnp)))

    def _in_order(self, measure: Measure[Array]) -> tuple[Array, Array]:
        atoms = measure.own
        own = lax.sort(list(map(jnp.asarray, (atoms.features, atoms.weights))), 0) if atoms else None
        if self.keys is None:
            assert own is not None
            return own[0], own[1]
        weights = materialise(measure.parts()[0].weights[self.order])
        return (self.keys[:, None], weights) if own is None else _merged(self.keys, weights, *own)

    def solve(self, measure: Measure[Array], first: FirstPass, safeguarded: bool) -> Solution:
        keys, weights = self._in_order(measure)
        counts, losses = self._events(keys)

        if not on_cpu():  # where a loop over the atoms would cost a launch for each
            at_risk = lax.cumsum(jnp.asarray(weights), reverse=True)
            hazards = jnp.where(counts, weights / (at_risk + 1e-300), 0)
            curve = lax.cumprod(jnp.pad(1 - hazards, ((1, 0), (0, 0)), constant_values=1))
            lost = jnp.sum(curve[:-1] * hazards * losses, axis=0)
            return Solution(jnp.where(at_risk[0] > 0, jnp.stack([curve[-1], self._reported(lost)]), jnp.nan))

        # From the last atom back: `after` is the weight still at risk, and the rest is given survival so far.
        # Taking tied events one at a time gives the same product as taking them together.
        def step_back(later: Carry, atom: tuple[Array, ...]) -> Carry:
            after, surviving, lost = later
            weight, is_event, loss = atom
            hazard = jnp.where(is_event, weight / (after + weight + 1e-300), 0)
            return (after + weight, surviving * (1 - hazard), lost + hazard * (loss - lost)), None

        nothing = jnp.zeros(measure.draws)
        atoms = materialise((weights, counts, losses))
        total, surviving, lost = lax.scan(step_back, (nothing, nothing + 1, nothing), atoms, reverse=True, unroll=4)[0]
        return Solution(jnp.where(total > 0, stacked([surviving, self._reported(lost)]), jnp.nan))


@pytree
class AalenJohansen(KaplanMeier):
    """The second unknown is the chance of an event of one cause by the horizon. A third column marks that cause."""

    flags = 2

    def _order_key(self, columns: Array, xp: ModuleType) -> Array:
        """The mark takes the place of the time's last bit, which is 1 part in 10¹⁶."""
        flags = (2 * (columns[1] == 0) + (columns[2] == 1)).astype(np.uint64)
        return (sortable_bits(columns[0], xp) >> np.uint64(1) << np.uint64(2)) | flags

    def _events(self, keys: Array) -> tuple[Array, Array]:
        is_in_time = keys >> 2 <= sortable_bits(jnp.asarray(self.horizon), jnp) >> 1
        return ((keys & 2) == 0) & is_in_time, (keys & 1).astype(np.float64)

    def _reported(self, lost: Array) -> Array:
        return lost


class Curve(NamedTuple):
    survival: DrawValue
    restricted_mean: DrawValue


def _check_not_negative(sample: Sample, time: str) -> None:
    if np.any(negative := sample.table.columns[time] < 0):
        raise TajaxError(f"The time {time!r} is negative in {sample.table.where(negative)}. Mend those rows.")
    sample.require(
        lambda atoms: not np.any(atoms[time] < 0),
        f"The base gives negative times. Use a base such as dist.Exponential for {time!r}.",
    )


def check_times(sample: Sample, time: str, event: str) -> None:
    table, events = sample.table, sample.table.columns[event]
    warn_of_the_case(table.codings, event, "event")
    sample.require(
        lambda atoms: np.isin(atoms[event], (0, 1)).all(),
        "The base gives the event values other than 0 and 1. Use a Bernoulli base for it.",
    )
    _check_not_negative(sample, time)
    if not is_binary(events):
        raise TajaxError(
            f"The event {event!r} must be 1 for an event and 0 for a censored time, but is not in "
            f"{table.where((events != 0) & (events != 1))}. Recode it, or write a comparison such as "
            f"I({event} == {events.max():g}). For causes that compete, use CumulativeIncidence."
        )


def _add(sample: Sample, stage: KaplanMeier, time: str, events: np.ndarray, outcomes: tuple[str, ...]) -> int:
    times = sample.table.columns[time]
    if stage.horizon > times.max() and not events[times == times.max()].all():
        warn(
            f"The horizon {stage.horizon:g} lies beyond the last time{sample.words}, {times.max():g}, which is "
            "censored. The data say nothing of the gap. Use an earlier horizon."
        )
    # After a heavy atom is censored, the light ones decide the curve.
    traits = Traits(2, atoms_needed=2, lightest_weight=1e-3, outcomes=tuple(map(Expression.name, outcomes)))
    return sample.add(stage, traits)


def _may_lack_events(
    sample: Sample, time: str, horizon: float, event: dict[str, float], lacking_for: list[DrawValue]
) -> None:
    """A curve that has not left 1 by the horizon, or has reached 0, stays there under any weights."""
    times = sample.table.columns[time]
    early = {time: horizon * (np.arange(len(times)) + 0.5) / len(times)}
    early |= {name: np.full(len(times), code) for name, code in event.items()}
    sample.may_lack([early, {time: np.maximum(times, 1.001 * horizon)}], lacking_for)


def _has_none_and_has_all(times: np.ndarray, events: np.ndarray, own: np.ndarray, horizon: float) -> tuple[bool, bool]:
    """Whether the chance of an event of the `own` kind by the horizon is 0, and whether it is 1."""
    has_all = times.max() <= horizon and events[times == times.max()].all() and np.array_equal(events, own)
    return not own[times <= horizon].any(), bool(has_all)


def kaplan_meier(sample: Sample, time: str, event: str, horizon: float) -> Curve:
    check_times(sample, time, event)
    curve = KaplanMeier(np.float64(horizon), sample.columns([time, event]))
    stage = _add(sample, curve, time, sample.table.columns[event], (time, event))
    found = Curve(sample.estimate(stage, 0, (0.0, 1.0)), sample.estimate(stage, 1, (0.0, float(horizon))))
    times, events = (sample.table.columns[name] for name in (time, event))
    has_none, has_all = _has_none_and_has_all(times, events, events, horizon)
    _may_lack_events(sample, time, horizon, {event: 1.0}, list(found) if has_none else [found.survival] * has_all)
    return found


def incidence(sample: Sample, time: str, is_event: RowValue, is_of_the_cause: RowValue, horizon: float) -> DrawValue:
    """The chance that the first event comes by the horizon, and is of one cause."""
    _check_not_negative(sample, time)
    inputs = sample.draft.inputs
    inputs.append(Input((Expression.name(time), sample.source(is_event), sample.source(is_of_the_cause)), 3))
    stage = _add(sample, AalenJohansen(np.float64(horizon), len(inputs) - 1), time, sample.values(is_event), (time,))
    found, cause = sample.estimate(stage, 1, (0.0, 1.0)), sample.source(is_of_the_cause)
    if cause.operation == "equal" and [each.operation for each in cause.operands] == ["name", "number"]:
        name, code = (each.value for each in cause.operands)
        has_none, has_all = _has_none_and_has_all(
            sample.table.columns[time], sample.values(is_event), sample.values(is_of_the_cause), horizon
        )
        _may_lack_events(sample, time, horizon, {name: code}, [found] * (has_none or has_all))
    return found
