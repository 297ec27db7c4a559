"""Independence Metropolis-Hastings: propose from the proposal's posterior, accept with m(θ′)/m(θ)."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine import random
from tajax.engine.arrays import Array, Carry
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.samplers.pool import Chains, Pool, effective_by_lags, effective_draws

SEGMENT = 64


def accepted_steps(log_weights: Array, starts: Array, state: Array) -> Array:
    """Which proposals (chains, draws) are accepted by chains that start with the log weights `starts`.

    A loop over the draws would cost a GPU one launch for each. So every chain is cut into segments, which all
    run at once from a guessed state, and again from their predecessors' last states until no start changes.
    Two runs merge as soon as both accept one proposal, so this takes a few rounds, and it is exact.
    """
    chains, draws = log_weights.shape
    segments = -(-draws // SEGMENT)

    def by_step(values: Array) -> Array:
        padded = jnp.pad(values, ((0, 0), (0, segments * SEGMENT - draws)), constant_values=-jnp.inf)
        return padded.reshape(chains, segments, SEGMENT).transpose(2, 0, 1)

    # A move is accepted if log m′ + Exp(1) > log m.
    slack = random.exponential(random.word(state, jnp.arange(chains * draws).reshape(chains, draws)))
    offers = materialise((by_step(log_weights), by_step(materialise(log_weights + slack))))

    def step(current: Carry, offer: tuple[Array, Array]) -> Carry:
        accepted = offer[1] > current
        return jnp.where(accepted, offer[0], current), materialise(accepted.astype(jnp.int8))

    def sweep(carry: Carry) -> Carry:
        guesses = carry[0]
        ends = lax.scan(lambda current, offer: (step(current, offer)[0], None), guesses, offers, unroll=8)[0]
        # A state that outlived a whole segment is passed on at once to wherever the chain last moved.
        moved = jnp.where(ends != guesses, jnp.arange(1, segments + 1), 0)
        source = lax.associative_scan(jnp.maximum, moved, axis=1)
        following = jnp.take_along_axis(jnp.concatenate([starts[:, None], ends], axis=1), source, axis=1)
        following = jnp.concatenate([starts[:, None], following[:, :-1]], axis=1)
        return following, jnp.any(following != guesses)

    first = jnp.broadcast_to(starts[:, None], (chains, segments))
    starts, _ = lax.while_loop(lambda carry: carry[1], sweep, (first, jnp.array(True)))
    accepted = lax.scan(step, starts, offers)[1] > 0
    return accepted.transpose(1, 2, 0).reshape(chains, -1)[:, :draws]


_accepted_steps = Kernel(accepted_steps)


def starting_levels(seed: int, chains: int) -> np.ndarray:
    """Starting from a weighted draw of the pool is starting in equilibrium, so nothing is thrown away."""
    return 1 - random.host_generator(seed, "starts").random(chains)


def sources(log_weights: Array, running: Array, levels: Array, state: Array) -> Array:
    """In a kernel: the place in the pool of each state, as `sample` finds it, given the running sum of the weights."""
    starts = jnp.searchsorted(running, running[-1] * levels).astype(jnp.int32)
    accepted = accepted_steps(log_weights.reshape(len(levels), -1), log_weights[starts], state)
    places = jnp.arange(accepted.size, dtype=jnp.int32).reshape(accepted.shape)
    last = materialise(lax.cummax(materialise(jnp.where(accepted, places, -1)), axis=1))
    return materialise(jnp.where(last < 0, starts[:, None], last).ravel())


def _visited(pool: Pool, chains: int, seed: int) -> tuple[np.ndarray, float]:
    """The place in the pool of each state (chains, draws), and the acceptance rate."""
    log_weights = pool.log_weights
    starts = pool.indices_at(starting_levels(seed, chains))
    accepted = _accepted_steps(log_weights.reshape(chains, -1), log_weights[starts], random.stream(seed, "accept"))
    indices = np.arange(accepted.size).reshape(accepted.shape)
    indices *= accepted
    np.maximum.accumulate(indices, axis=1, out=indices)
    for chain, moves in enumerate(accepted):
        indices[chain, : moves.argmax() if moves.any() else None] = starts[chain]
    return indices, np.count_nonzero(accepted) / accepted.size


def sample(pool: Pool, chains: int, draws: int, seed: int) -> Chains:
    indices, rate = _visited(pool, chains, seed)
    states = np.take(pool.theta, indices, axis=1)

    def effective() -> np.ndarray:
        # Autocorrelations miss a chain that hardly moved; counting its repeats does not.
        counted = effective_draws(pool.theta, np.bincount(indices.ravel(), minlength=pool.theta.shape[1]))
        return np.minimum(counted, effective_by_lags(states))

    return Chains(states, effective, rate, lambda: indices)
