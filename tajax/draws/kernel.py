"""The hot loop: random measures to a recipe's estimates, block by block."""

import chex
import jax
import jax.numpy as jnp
from jax import lax

from tajax.numerics import random
from tajax.numerics.arrays import Array
from tajax.numerics.atoms import Rows, SharedRows
from tajax.numerics.blocking import Blocking
from tajax.numerics.fusion import materialise
from tajax.numerics.kernel import Kernel
from tajax.proposals.interface import RandomMeasure
from tajax.stages.recipe import Recipe
from tajax.stages.stage import Solution


def solve_draws(
    recipe: Recipe,
    process: RandomMeasure,
    rows: Rows | None,
    state: Array,
    numbers: Array,
    count: Array,
    *,
    blocking: Blocking,
    safeguarded: bool,
) -> Solution:
    """`count` draws, at the front of arrays of the blocking's capacity. With no `rows` they are prior draws.

    `numbers` says which draws: all of their numbers, or just the first if they follow one another.
    """
    featurise = recipe.featuriser(safeguarded)
    shared = SharedRows.of(rows, featurise, blocking.tile) if rows else None

    def fill_block(block: Array, results: Solution) -> Solution:
        offset = block * blocking.draws
        indices = offset + jnp.arange(blocking.draws)
        states = materialise(random.word(state, numbers[indices] if numbers.ndim else numbers + indices))
        solved = recipe.solve(process.block(states, shared, featurise, recipe.dtype(safeguarded)), safeguarded)

        chex.assert_shape(solved.values, (recipe.estimate_count, blocking.draws))  # a smaller one would leave zeros
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, offset, -1), results, solved
        )

    size = blocking.capacity
    empty = Solution(jnp.zeros((recipe.estimate_count, size)), jnp.zeros(size, jnp.int8), jnp.zeros(size, jnp.float32))
    return lax.fori_loop(0, -(-count // blocking.draws), fill_block, empty)


_KERNELS = {quickly: Kernel(solve_draws, compiles_quickly=quickly) for quickly in (True, False)}


def kernel_for(recipe: Recipe) -> Kernel:
    return _KERNELS[all(stage.compiles_quickly for stage in recipe.stages)]
