"""Importance resampling."""

import numpy as np

from tajax.engine.random import host_generator
from tajax.samplers.pool import Chains, Pool, effective_draws, systematic_counts


def sample(pool: Pool, chains: int, draws: int, seed: int) -> Chains:
    """Resample in the pool's own order.

    Copies stay next to each other, so any tool that estimates autocorrelation sees them for what they are.
    """
    counts = systematic_counts(pool.weights, chains * draws, host_generator(seed, "resample"))
    sources = np.repeat(np.arange(len(counts)), counts).reshape(chains, draws)
    return Chains(
        np.take(pool.theta, sources, axis=1), lambda: effective_draws(pool.theta, counts), find_sources=lambda: sources
    )
