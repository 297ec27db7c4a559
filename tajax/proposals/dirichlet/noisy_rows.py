"""Made-up rows inside a kernel: pick a centre, look up its inputs, and add noise to some."""

import jax.numpy as jnp

from tajax.engine import random
from tajax.engine.alias import AliasTable
from tajax.engine.arrays import Array
from tajax.engine.atoms import Inputs
from tajax.engine.fusion import materialise
from tajax.engine.linalg import combine, is_wide
from tajax.engine.runtime import pytree, static
from tajax.measures.random_measure import to_grid


@pytree
class Noise:
    """What happens to each number of one input. It is all held in arrays, so that other data reuse the kernels."""

    root: Array  # (numbers, width), of the covariance; 0 for a number without noise
    multiplicative: Array  # the noise is on the log scale
    non_negative: Array  # folded back at 0
    is_proportion: Array  # and at 1
    coin: Array  # which toss makes it 0 or 1, whatever the centre; −1 for none
    grid: Array

    def __call__(self, centres: Array, normals: Array, tosses: Array, may_multiply: bool) -> Array:
        multiplicative, non_negative, coin, grid = (
            x[:, None, None] for x in (self.multiplicative, self.non_negative, self.coin, self.grid)
        )
        noise = materialise(combine(self.root.T[:, :, None, None], normals[:, None]))
        values = centres + noise
        if may_multiply:
            values = jnp.where(multiplicative, centres * jnp.exp(noise), values)
        values = jnp.where(non_negative, jnp.abs(values), values)
        if may_multiply:
            folded = jnp.abs(values - 2 * jnp.floor(values / 2 + 0.5))
            values = jnp.where(self.is_proportion[:, None, None], folded, values)
        heads = (random.word(tosses, coin) >> 63).astype(float)
        return materialise(to_grid(materialise(jnp.where((coin >= 0) & ~jnp.isnan(centres), heads, values)), grid, jnp))


def _pick(chances: AliasTable, states: Array) -> Array:
    return chances.pick(materialise(random.uniform(random.branch(states, "centre"))))


@pytree
class CentreWeights:
    """The sampling weight of the centre that `NoisyRows` picks from the same states."""

    chances: AliasTable
    weights: Array

    def __call__(self, states: Array) -> Array:
        return materialise(jnp.take(self.weights, _pick(self.chances, states), mode="clip"))


@pytree
class NoisyRows:
    chances: AliasTable
    stretch: Array  # (centres,): how many times the usual noise each gets
    tables: Inputs  # each (numbers, centres)
    noises: tuple[Noise | None, ...]
    width: int = static()

    def __call__(self, normals: Array, states: Array) -> Inputs:
        picked = _pick(self.chances, states)
        tosses = materialise(random.branch(states, "coins"))
        is_several = len(self.stretch) > 1

        def at_centres(table: Array) -> Array:
            if table.ndim > 1 and is_wide(len(table)) and is_several:
                return materialise(jnp.take(materialise(table.T), materialise(picked.T), axis=0, mode="clip")).T
            return materialise(jnp.take(table, picked, axis=-1, mode="clip")) if is_several else table[..., None]

        normals = materialise(normals * at_centres(self.stretch))
        shaped = (jnp.broadcast_to(at_centres(table), (len(table), *picked.shape)) for table in self.tables)
        pairs = zip(shaped, self.noises, strict=True)
        return tuple(x if noise is None else noise(x, normals, tosses, is_several) for x, noise in pairs)
