"""Importance resampling."""

import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array
from tajax.engine.fusion import materialise
from tajax.engine.random import host_generator
from tajax.samplers.pool import Chains, Pool, effective_draws, systematic_counts


def offset(seed: int) -> float:
    """The one random number of systematic resampling."""
    return host_generator(seed, "resample").random()


def sources(running: Array, offset: Array) -> Array:
    """In a kernel: the draw that each place takes, as `sample` finds it, from the running sum of the weights."""
    count = len(running)
    taken = materialise((running / running[-1] * count + offset).astype(jnp.int32))
    ends = jnp.zeros(count, jnp.int32).at[taken].add(1, mode="drop", indices_are_sorted=True)
    return materialise(jnp.cumsum(ends))


def sample(pool: Pool, chains: int, draws: int, seed: int) -> Chains:
    """Resample in the pool's own order.

    Copies stay next to each other, so any tool that estimates autocorrelation sees them for what they are.
    """
    counts = systematic_counts(pool.weights, chains * draws, host_generator(seed, "resample"))
    sources = np.repeat(np.arange(len(counts)), counts).reshape(chains, draws)
    return Chains(
        np.take(pool.theta, sources, axis=1), lambda: effective_draws(pool.theta, counts), find_sources=lambda: sources
    )
