"""θ-augment a Gibbs sampler: each conditional move of F is kept with probability m(θ′)/m(θ)."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from tajax.engine import random
from tajax.engine.arrays import Array, PyTree
from tajax.engine.kernel import Kernel

P = TypeVar("P")


class Sweeper(Generic[P]):
    """A Gibbs sampler of the proposal's posterior, with chains on the first axis. Subclasses are pytrees."""

    def propose(self, parameters: P, states: Array) -> P:
        """Update what θ does not depend on, then move F reversibly given that."""
        raise NotImplementedError

    def evaluate(self, parameters: P, states: Array) -> tuple[Array, Array, Array]:
        """θ (chains, parameters), log m, and whether θ has a value."""
        raise NotImplementedError


class Position(NamedTuple):
    parameters: PyTree
    theta: PyTree
    log_m: PyTree


def sweeps(
    sweeper: Sweeper, start: Position, state: Array, first: Array, augmented: Array, *, length: int
) -> tuple[Position, Array, Array]:
    """The positions (length, chains, ...) after each sweep, whether it moved, and whether its solve failed."""

    def sweep(now: Position, number: Array) -> tuple[Position, PyTree]:
        states = random.word(random.word(state, number), jnp.arange(len(now.log_m)))
        proposed = sweeper.propose(now.parameters, states)
        theta, log_m, solved = sweeper.evaluate(proposed, states)
        # A chain outside the prior's support wanders freely until it finds its way in.
        accepted = (log_m + random.exponential(random.branch(states, "accept")) > now.log_m) | (now.log_m == -jnp.inf)
        accepted = solved & (accepted | ~augmented)
        now = jax.tree.map(
            lambda new, old: jnp.where(accepted.reshape(-1, *(1,) * (new.ndim - 1)), new, old),
            Position(proposed, theta, log_m),
            now,
        )
        return now, (now, accepted, ~solved)

    return lax.scan(sweep, start, first + jnp.arange(length))[1]


sweeps_kernel = Kernel(sweeps)
