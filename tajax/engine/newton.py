"""Root finders for a batch of problems, one in each lane of the last axis.

A lane stops moving once it has converged, so its answer does not depend on its neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tajax.engine.arrays import Array, Carry
from tajax.engine.fusion import materialise
from tajax.engine.linalg import apply
from tajax.engine.status import Status, failing

_MAX_HALVINGS = 40
_RUNNING = -1


class Step(NamedTuple):
    """What a problem says about the current point."""

    direction: Array  # (p, batch)
    is_last: Array  # (batch,): the step is so small that taking it ends the solve
    # Whether the point reached by a given fraction of the step is good enough. None takes every step whole.
    accepts: Callable[[Array, Array], Array] | None = None


def _step_length(point: Array, step: Step, searching: Array) -> Array:
    """Halve each lane's step until it is accepted; 0 marks a lane where none was."""
    length = jnp.ones(point.shape[1:], point.dtype)
    if (accepts := step.accepts) is None:
        return length

    def halve(carry: Carry) -> Carry:
        count, length, searching = carry
        searching &= ~accepts(point + length * step.direction, length)
        return count + 1, jnp.where(searching, length / 2, length), searching

    _, length, searching = lax.while_loop(
        lambda carry: (carry[0] < _MAX_HALVINGS) & jnp.any(carry[2]), halve, (jnp.int32(0), length, searching)
    )
    return jnp.where(searching, 0, length)


def damped_newton(
    step_from: Callable[[Array], Step], start: Array, max_steps: int, solved: Array | bool = False
) -> tuple[Array, Array]:
    """Follow `step_from` from `start` (p, batch), with backtracking. Returns the points and their `Status`."""

    def advance(carry: Carry) -> Carry:
        count, point, status = carry
        step = step_from(point)
        finite = jnp.all(jnp.isfinite(step.direction), axis=0)
        moving = (status == _RUNNING) & finite
        length = _step_length(point, step, moving & ~step.is_last)
        outcome = failing(step.is_last, Status.OK, failing(length == 0, Status.NOT_CONVERGED, _RUNNING))
        status = jnp.where(status == _RUNNING, failing(~finite, Status.SINGULAR, outcome), status)
        return count + 1, jnp.where(moving, point + length * step.direction, point), status

    _, point, status = lax.while_loop(
        lambda carry: (carry[0] < max_steps) & jnp.any(carry[2] == _RUNNING),
        advance,
        (jnp.int32(0), start, failing(jnp.broadcast_to(solved, start.shape[1:]), Status.OK, _RUNNING)),
    )
    return point, failing(status == _RUNNING, Status.NOT_CONVERGED, status)


class Local(NamedTuple):
    """A convex loss at a point."""

    loss: Array  # (batch,)
    direction: Array  # Newton's
    slope: Array  # how fast the loss falls along it
    is_trusted: Array  # if not, a lane that ends here counts as singular


def minimise(at: Callable[[Array], Local], start: Array, max_steps: int, tolerance: float) -> tuple[Array, Array]:
    """Newton's method within a trust radius, for unknowns of unit scale. Returns the points and their `Status`.

    A step that is refused is shortened in the same loop, so a block takes only as many turns as its slowest lane.
    """
    rounding = 8 * jnp.finfo(start.dtype).eps + 1e-12

    def length_of(vectors: Array) -> Array:
        return jnp.sqrt(jnp.sum(vectors**2, axis=0))

    def advance(carry: Carry) -> Carry:
        count, point, known, radius, status = carry
        running, whole = status == _RUNNING, length_of(known.direction)
        share = jnp.minimum(radius / whole, 1)
        trial = materialise(point + share * known.direction)
        found = at(trial)
        ceiling = known.loss + rounding * jnp.abs(known.loss) - 1e-4 * share * known.slope
        accepted = materialise(running & (found.loss <= ceiling))
        point, known = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (trial, found), (point, known))
        size, taken = 1 + length_of(point), share * whole
        radius = jnp.where(accepted, jnp.minimum(jnp.maximum(radius, 3 * taken), 3 + 2 * size), taken / 4)
        remaining = length_of(known.direction)
        ended = failing(known.is_trusted, Status.OK, Status.SINGULAR.value)
        outcome: Array = jnp.where(accepted & (remaining < tolerance * size), ended, _RUNNING)
        outcome = failing(~(radius > 1e-3 * tolerance * size), Status.NOT_CONVERGED, outcome)
        outcome = failing(~jnp.isfinite(remaining), Status.SINGULAR, outcome)
        return count + 1, point, known, radius, jnp.where(running, outcome, status)

    zeros = jnp.zeros(start.shape[1:], start.dtype)
    unknown = Local(zeros + jnp.inf, jnp.zeros_like(start), zeros, zeros > 0)
    _, point, known, _, status = lax.while_loop(
        lambda carry: (carry[0] < max_steps) & jnp.any(carry[-1] == _RUNNING),
        advance,
        (jnp.int32(0), start, unknown, zeros + jnp.inf, jnp.full(zeros.shape, _RUNNING, jnp.int8)),
    )
    solved = jnp.where(status == Status.OK.value, point + known.direction, point)
    return solved, failing(status == _RUNNING, Status.NOT_CONVERGED, status)


def broyden(
    residual: Callable[[Array], Array], value: Array, inverse: Array, tolerance: float, max_steps: int
) -> tuple[Array, Array]:
    """Broyden's method from 0, where `residual` has this `value` and about this `inverse` Jacobian (p, p, batch).

    The residual must be in the units of its argument, so that one `tolerance` serves both.
    """

    def advance(carry: Carry) -> Carry:
        count, point, inverse, last_step, last_value, running = carry
        value = residual(point)
        mapped = apply(inverse, value - last_value)
        row = apply(inverse.swapaxes(0, 1), last_step)
        update = (last_step - mapped)[:, None] * row / jnp.sum(last_step * mapped, axis=0)
        inverse = jnp.where(jnp.isfinite(update), inverse + update, inverse)
        step = -apply(inverse, value)
        # What this step leaves is about its size times the rate at which the steps shrink, which is floored at 0.2.
        squared = jnp.maximum(jnp.sum(step**2, axis=0), jnp.sum(value**2, axis=0))
        rate = jnp.clip(squared / (jnp.sum(last_step**2, axis=0) + 1e-300), 0.2**2, 1)
        converged = squared * rate < tolerance**2
        return count + 1, jnp.where(running, point + step, point), inverse, step, value, running & ~converged

    first = -apply(inverse, value)
    _, point, *_, running = lax.while_loop(
        lambda carry: (carry[0] < max_steps) & jnp.any(carry[-1]),
        advance,
        (jnp.int32(0), first, inverse, first, value, jnp.ones(value.shape[1], bool)),
    )
    return point, failing(running, Status.NOT_CONVERGED)
