"""Functionals of the Kaplan-Meier curve, for right-censored times."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tajax.data.table import Needs, Table, is_binary
from tajax.errors import TajaxError, number_between, warn
from tajax.functionals.interface import Bounds, Estimator, Functional, Solution, column_name, solution
from tajax.functionals.terms import check_binary_atoms
from tajax.numerics.atoms import Atoms, Columns, Measure
from tajax.numerics.fusion import pin
from tajax.numerics.runtime import pytree, static


def _order_key(times: Any, events: Any, xp: Any) -> Any:
    """Sorts by time, with events before the censorings at that time. Its last bit says which it is."""
    bits = times.view(np.int64) if xp is np else lax.bitcast_convert_type(times, jnp.int64)
    return (bits.astype(np.uint64) << np.uint64(1)) | (events == 0).astype(np.uint64)


def _in_order(measure: Measure) -> tuple[Array, Array]:
    """The keys and weights of all atoms, in order. The rows are so already, and a few own atoms are merged in."""
    parts: list[Atoms] = measure.parts()
    if measure.own is None:
        return parts[0].features, parts[0].weights
    keys, weights = lax.sort((measure.own.features, measure.own.weights), dimension=0, num_keys=1)
    if measure.rows is None:
        return keys, weights
    row_keys, row_weights = parts[0].features[:, 0], parts[0].weights
    places = pin(jnp.searchsorted(row_keys, keys).astype(jnp.int32) + jnp.arange(len(keys), dtype=jnp.int32)[:, None])
    slots = jnp.arange(len(row_keys) + len(keys), dtype=jnp.int32)[:, None]
    earlier = lax.fori_loop(
        0, len(keys), lambda k, count: count + (places[k] < slots), jnp.zeros((len(slots), measure.draws), jnp.int32)
    )
    is_own = jnp.diff(earlier, axis=0, append=jnp.full((1, measure.draws), len(keys), jnp.int32)) > 0
    source = pin(jnp.where(is_own, len(row_keys) + earlier, slots - earlier))
    every = (
        jnp.concatenate([jnp.broadcast_to(row_keys[:, None], row_weights.shape), keys]),
        jnp.concatenate([row_weights, weights]),
    )
    return pin(jax.tree.map(lambda values: jnp.take_along_axis(values, source, axis=0, mode="clip"), pin(every)))


@pytree
class SurvivalEstimator(Estimator):
    quick_dtype: ClassVar[Any] = None
    holds_all_rows: ClassVar[bool] = True
    compiles_quickly: ClassVar[bool] = False
    horizon: Any
    time: str = static()
    event: str = static()
    name: str = static()

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def unknowns(self) -> int:
        return 2

    @property
    def lightest_weight(self) -> float:
        return 1e-3  # after a heavy atom is censored, the light ones decide the curve

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Array:
        return _order_key(jnp.abs(columns[self.time]), columns[self.event], jnp)

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        keys, weights = _in_order(measure)
        times = lax.bitcast_convert_type((keys >> 1).astype(jnp.int64), jnp.float64)
        counts = ((keys & 1) == 0) & (times <= self.horizon)

        # From the last atom back: `after` is the weight still at risk, and the rest is given survival so far.
        # Taking tied events one at a time gives the same product as taking them together.
        def step_back(later: Any, atom: Any) -> tuple[Any, None]:
            after, surviving, lost = later
            weight, is_event, time_left = atom
            hazard = jnp.where(is_event, weight / (after + weight + 1e-300), 0)
            return (after + weight, surviving * (1 - hazard), lost + hazard * (time_left - lost)), None

        nothing = jnp.zeros(measure.draws)
        _, surviving, lost = lax.scan(
            step_back,
            (nothing, nothing + 1, nothing),
            pin((weights, counts, self.horizon - times)),
            reverse=True,
            unroll=4,
        )[0]
        return solution((surviving if self.name == "survival" else self.horizon - lost)[None])

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        return [(0.0, 1.0 if self.name == "survival" else float(self.horizon))]

    def check_atoms(self, atoms: dict[str, np.ndarray]) -> None:
        check_binary_atoms(atoms[self.event], "event")
        if np.any(atoms[self.time] < 0):
            raise TajaxError(f"The base gives negative times. Use a base such as dist.Exponential for {self.time!r}.")


@dataclasses.dataclass(frozen=True)
class _Survival(Functional):
    time: str
    event: str
    horizon: float

    def __post_init__(self) -> None:
        number_between("horizon", self.horizon, 0, np.inf)
        if column_name(self.time, "time") == column_name(self.event, "event"):
            raise TajaxError("time and event must be different columns.")

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=(column_name(self.time), column_name(self.event)), binary=(column_name(self.event),))

    def prepare(self, table: Table) -> Table:
        times, events = (table.columns[name] for name in self.needs(()).columns)
        if np.any(times < 0):
            raise TajaxError(f"The time {self.time!r} is negative in {table.where(times < 0)}. Mend those rows.")
        if not is_binary(events):
            raise TajaxError(
                f"The event {self.event!r} must be 1 for an event and 0 for a censored time, but is not in "
                f"{table.where((events != 0) & (events != 1))}. Recode it, or write a comparison such as "
                f"I({self.event} == {events.max():g})."
            )
        if self.horizon > times.max() and not events[times == times.max()].all():
            warn(
                f"The horizon {self.horizon:g} lies beyond the last time, {times.max():g}, which is censored. The "
                "data say nothing of the gap. Use an earlier horizon."
            )
        return table.take(np.argsort(_order_key(np.abs(times), events, np), kind="stable"))

    def bind(self, table: Table, reference: Table) -> SurvivalEstimator:
        time, event = self.needs(()).columns
        return SurvivalEstimator(np.float64(self.horizon), time, event, self.kind)


@dataclasses.dataclass(frozen=True)
class SurvivalProbability(_Survival):
    """`survival`, the Kaplan-Meier probability of no event up to and including the horizon.

    Args:
        time: The time of the event, or of censoring. Among equal times, events come first.
        event: 1 for an event, and 0 for a censored time.
        horizon: The time of interest.

    >>> import tajax
    >>> tajax.plug_in({"t": [1, 2, 3, 4], "d": [1, 0, 1, 0]}, SurvivalProbability("t", "d", horizon=3))
    {'survival': 0.375}
    """

    kind: ClassVar[str] = "survival"


@dataclasses.dataclass(frozen=True)
class RestrictedMeanSurvival(_Survival):
    """`rmst`, the area under the Kaplan-Meier curve up to the horizon. See `SurvivalProbability`.

    >>> import tajax
    >>> tajax.plug_in({"t": [1, 2, 3, 4], "d": [1, 0, 1, 0]}, RestrictedMeanSurvival("t", "d", horizon=4))
    {'rmst': 2.875}
    """

    kind: ClassVar[str] = "rmst"
