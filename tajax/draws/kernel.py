"""The hot loop: random measures to a recipe's estimates, block by block."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine import random, runtime
from tajax.engine.arrays import Array, Index
from tajax.engine.atoms import Rows, SharedRows
from tajax.engine.blocking import Blocking, choose_blocking, tile_for
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.engine.linalg import is_wide
from tajax.measures.random_measure import RandomMeasure
from tajax.recipes.recipe import Recipe
from tajax.recipes.stage import Solution

_MOST_RESULTS = 2**18  # numbers from one call, unless one block has more


def solve_blocks(
    solve_block: Callable[[Index], Solution], recipe: Recipe, count: Array, blocking: Blocking
) -> Solution:
    """Solve the blocks that hold `count` draws, each from its offset, into arrays of the blocking's capacity."""

    def fill_block(block: Index, results: Solution) -> Solution:
        offset = block * blocking.draws
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, offset, -1), results, solve_block(offset)
        )

    size = blocking.capacity
    empty = Solution(jnp.zeros((recipe.estimate_count, size)), jnp.zeros(size, jnp.int8), jnp.zeros(size, jnp.float32))
    if size == blocking.draws:
        return fill_block(np.int64(0), empty)
    return lax.fori_loop(0, -(-count // blocking.draws), fill_block, empty)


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
    featurise = recipe.featuriser(safeguarded, rows is not None and rows.is_summed)
    shared = SharedRows.of(rows, featurise, blocking.tile) if rows else None

    def solve_block(offset: Index) -> Solution:
        indices = offset + jnp.arange(blocking.draws)
        states = materialise(random.word(state, numbers[indices] if numbers.ndim else numbers + indices))
        return recipe.solve(process.block(states, shared, featurise, recipe.dtype(safeguarded)), safeguarded)

    return solve_blocks(solve_block, recipe, count, blocking)


_KERNELS = {quickly: Kernel(solve_draws, compiles_quickly=quickly) for quickly in (True, False)}


@dataclasses.dataclass(frozen=True)
class Solver:
    """The kernel with all that it needs, but for which draws to make."""

    arguments: tuple[Recipe, RandomMeasure, Rows | None, np.uint64]
    blocking: Blocking
    safeguarded: bool

    @classmethod
    def of(cls, recipe: Recipe, process: RandomMeasure, rows: Rows | None, state: np.uint64, safeguarded: bool) -> Self:
        width = recipe.width + 2
        size = rows.size if rows else 0
        has_rows = rows is not None
        floats = process.own_atoms * width * (2 if recipe.dtype(safeguarded) is np.float32 else 4)
        floats += 4 * size * width * recipe.holds_all_rows
        floats += 8 * rows.design.unit_count if rows and rows.design and rows.design.strata else 0
        if not is_wide(recipe.width):
            floats += 4 * width**2
        elif safeguarded or not has_rows:
            floats += 8 * width**2 + 2 * tile_for(size) * width
        else:  # the solve iterates
            floats += 32 * width
        blocking = choose_blocking(size, floats, recipe.iterates, recipe.reads_row_weights)
        capacity = max(min(blocking.capacity, _MOST_RESULTS // recipe.estimate_count) // blocking.draws, 1)
        return cls(
            (recipe, process, rows, state),
            dataclasses.replace(blocking, capacity=capacity * blocking.draws),
            safeguarded,
        )

    @property
    def recipe(self) -> Recipe:
        return self.arguments[0]

    @property
    def kernel(self) -> Kernel:
        return _KERNELS[self.recipe.compiles_quickly]

    def for_retries(self) -> Self:
        """Few posterior draws need a second solve, and each waits for the slowest in its block."""
        if not runtime.on_cpu():
            return self
        draws = self.blocking.draws
        draws = draws if self.arguments[2] is None else max(min(draws, 8), draws // 16)
        return dataclasses.replace(self, blocking=Blocking(draws, self.blocking.tile, 32 * draws))

    def with_state(self, state: np.uint64) -> Self:
        return dataclasses.replace(self, arguments=(*self.arguments[:3], state))

    def on_device(self) -> Self:
        return dataclasses.replace(self, arguments=runtime.to_device(self.arguments))

    def compile_ahead(self, count: int) -> None:
        blocking, first = self.blocking.within(count), np.int64(0)
        self.kernel.compile_ahead(*self.arguments, first, first, blocking=blocking, safeguarded=self.safeguarded)

    def __call__(self, numbers: np.int64 | np.ndarray, count: int) -> Solution:
        blocking = self.blocking.within(count)
        numbers = np.pad(numbers, (0, blocking.capacity - count), "edge") if numbers.ndim else numbers
        return self.kernel(*self.arguments, numbers, np.int64(count), blocking=blocking, safeguarded=self.safeguarded)
