"""The mass function of a discrete θ, by counting."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from tajax.density.interface import TAIL_DRAWS, Density, Estimate
from tajax.engine.arrays import Array, Scalar
from tajax.engine.runtime import pytree

_MOST_VALUES = 2**12
_VARIANTS = 8


def _key(theta: Array, xp: ModuleType) -> Array:
    """One integer for each whole-numbered θ. Different ones collide only by a 2⁻⁶⁴ chance."""
    key = xp.zeros(theta.shape[1], np.uint64)
    for row in theta:
        key = key * np.uint64(0x9E3779B97F4A7C15) + xp.round(row).astype(np.int64).astype(np.uint64)
    return key


@pytree
class MassFunction(Density):
    keys: Array  # sorted, and padded with the last
    counts: Array
    total: Scalar

    def _count(self, theta: Array) -> Array:
        key = _key(theta, jnp)
        index = jnp.minimum(jnp.searchsorted(self.keys, key), len(self.keys) - 1)
        return jnp.where(self.keys[index] == key, self.counts[index], 0)

    def log_density(self, theta: Array) -> Array:
        return jnp.log((self._count(theta) + 0.5) / self.total)

    def in_tail(self, theta: Array) -> Array:
        return self._count(theta) < TAIL_DRAWS


def estimate_masses(draws: np.ndarray, generator: np.random.Generator) -> Estimate:
    keys, counts = np.unique(_key(draws, np), return_counts=True)
    padding = (0, -len(keys) % _MOST_VALUES)
    best, *others = (
        MassFunction(np.pad(keys, padding, "edge"), np.pad(sample.astype(float), padding), np.float64(draws.shape[1]))
        for sample in (counts, *(generator.poisson(counts) for _ in range(_VARIANTS)))
    )
    return Estimate(best, tuple(others))
