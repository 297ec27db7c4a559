"""The hot loop: random measures to θ, block by block."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tajax.functionals.interface import Estimator, Solution
from tajax.numerics import random
from tajax.numerics.atoms import Columns, SharedRows
from tajax.numerics.blocking import Blocking
from tajax.numerics.fusion import pin
from tajax.numerics.runtime import Kernel
from tajax.numerics.status import Status
from tajax.proposals.interface import RandomMeasure


def solve_draws(
    estimator: Estimator,
    process: RandomMeasure,
    columns: Columns,
    state: Array,
    first: Array,
    count: Array,
    *,
    blocking: Blocking,
) -> Solution:
    """Draws number `first` to `first + count`, at the front of arrays of the blocking's capacity.

    With no `columns` they are prior draws, which are nearly singular and always solved with care.
    """

    def solver(careful: bool) -> Any:
        dtype = jnp.float64 if careful else estimator.quick_dtype
        shared, own = (functools.partial(estimator.features, dtype=dtype, shared=flag) for flag in (True, False))
        rows = SharedRows.of(columns, shared, blocking.tile) if columns else None
        return lambda places: estimator.evaluate(
            process.block(pin(random.word(state, first + places)), rows, own, dtype), careful
        )

    two_attempts = bool(columns) and estimator.quick_dtype is not None
    solve = solver(careful=not two_attempts)

    def fill_block(block: Array, results: Solution) -> Solution:
        offset = block * blocking.draws
        solved = solve(offset + jnp.arange(blocking.draws))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, offset, -1), results, solved
        )

    empty = Solution(
        jnp.zeros((len(estimator.names), blocking.capacity)),
        jnp.zeros(blocking.capacity, jnp.int8),
        jnp.zeros(blocking.capacity, jnp.float32),
    )
    results = lax.fori_loop(0, -(-count // blocking.draws), fill_block, empty)
    if not two_attempts:
        return results
    failed = (results.status != Status.OK.value) & (jnp.arange(blocking.capacity) < count)

    def retry(results: Solution) -> Solution:
        # A draw is a function of its number, so the failures can be gathered into dense blocks and made again.
        solve_carefully, size = solver(careful=True), blocking.retry_draws
        places = jnp.nonzero(failed, size=blocking.capacity + size, fill_value=jnp.argmax(failed))[0]

        def mend_block(block: Array, results: Solution) -> Solution:
            picked = lax.dynamic_slice_in_dim(places, block * size, size)
            return jax.tree.map(lambda whole, part: whole.at[..., picked].set(part), results, solve_carefully(picked))

        return lax.fori_loop(0, -(-jnp.sum(failed) // size), mend_block, results)

    return lax.cond(jnp.any(failed), retry, lambda results: results, results)


solve_draws_kernel = Kernel(solve_draws)
