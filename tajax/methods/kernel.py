"""The hot loop: random measures to θ, block by block."""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from tajax.functionals.interface import Estimator, Solution
from tajax.numerics import random
from tajax.numerics.atoms import Columns, SharedRows
from tajax.numerics.blocking import Blocking
from tajax.numerics.fusion import pin
from tajax.numerics.runtime import Kernel
from tajax.proposals.interface import RandomMeasure


def solve_draws(
    estimator: Estimator,
    process: RandomMeasure,
    columns: Columns,
    state: Array,
    numbers: Array,
    count: Array,
    *,
    blocking: Blocking,
    careful: bool,
) -> Solution:
    """`count` draws, at the front of arrays of the blocking's capacity. With no `columns` they are prior draws.

    `numbers` says which draws: all of their numbers, or just the first if they follow one another.
    """
    dtype = jnp.float64 if careful else estimator.quick_dtype
    shared, own = (functools.partial(estimator.features, dtype=dtype, shared=flag) for flag in (True, False))
    rows = SharedRows.of(columns, shared, blocking.tile) if columns else None

    def fill_block(block: Array, results: Solution) -> Solution:
        offset = block * blocking.draws
        places = offset + jnp.arange(blocking.draws)
        states = pin(random.word(state, numbers[places] if numbers.ndim else numbers + places))
        solved = estimator.evaluate(process.block(states, rows, own, dtype), careful)
        chex.assert_shape(solved.theta, (len(estimator.names), blocking.draws))  # a smaller one would leave zeros
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, offset, -1), results, solved
        )

    empty = Solution(
        jnp.zeros((len(estimator.names), blocking.capacity)),
        jnp.zeros(blocking.capacity, jnp.int8),
        jnp.zeros(blocking.capacity, jnp.float32),
    )
    return lax.fori_loop(0, -(-count // blocking.draws), fill_block, empty)


solve_draws_kernel = Kernel(solve_draws)
optimised_draws_kernel = Kernel(solve_draws, compiles_quickly=False)
