"""A recipe's estimates under weights that the caller chooses, and that are not drawn."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.draws.kernel import Solver, solve_blocks
from tajax.engine.arrays import Array, Index
from tajax.engine.atoms import GivenWeights, Measure, Rows, RowWeights, SharedRows
from tajax.engine.blocking import Blocking
from tajax.engine.kernel import Kernel
from tajax.measures.units import UnitWeights
from tajax.recipes.recipe import Recipe
from tajax.recipes.stage import Solution

_MOST_FACTORS = 2**21  # in one call, unless one block has more
_MOST_AT_ONCE = 512


def solve_given(
    recipe: Recipe, rows: Rows, factors: Array, count: Array, *, blocking: Blocking, safeguarded: bool
) -> Solution:
    """`factors` (units, capacity) are the rows' weights, or under a design the units' multipliers."""
    shared = SharedRows.of(rows, recipe.featuriser(safeguarded, rows.is_summed), blocking.tile)
    dtype = recipe.dtype(safeguarded)
    states = jnp.zeros(blocking.draws, jnp.uint64)

    def solve_block(offset: Index) -> Solution:
        block = lax.dynamic_slice_in_dim(factors, offset, blocking.draws, 1).astype(dtype)
        weights: RowWeights = (
            GivenWeights(block) if rows.design is None else UnitWeights(rows.design, dtype, None, block)
        )
        return recipe.solve(Measure.of(states, None, shared, weights), safeguarded)

    return solve_blocks(solve_block, recipe, count, blocking)


_KERNELS = {quickly: Kernel(solve_given, compiles_quickly=quickly) for quickly in (True, False)}


@dataclasses.dataclass(frozen=True)
class GivenSolver:
    recipe: Recipe
    rows: Rows
    blocking: Blocking
    safeguarded: bool

    @classmethod
    def like(cls, solver: Solver) -> "GivenSolver":
        """With the recipe, the rows and the precision of a solver of draws."""
        recipe, _, rows, _ = solver.arguments
        assert rows is not None
        # Short blocks, as there are few to solve and the last is part empty.
        draws = min(solver.blocking.draws, 64, max(_MOST_FACTORS // rows.unit_count, 8))
        capacity = max(min(_MOST_FACTORS // rows.unit_count, _MOST_AT_ONCE) // draws, 1) * draws
        return cls(recipe, rows, Blocking(draws, solver.blocking.tile, capacity), solver.safeguarded)

    def __call__(self, factors: np.ndarray) -> Solution:
        """For at most the blocking's capacity of columns of `factors`."""
        units, count = factors.shape
        padded = np.zeros((self.rows.unit_count, self.blocking.capacity))
        padded[:units, :count] = factors
        padded[:units, count : count + -count % self.blocking.draws] = factors[:, -1:]
        kernel = _KERNELS[self.recipe.compiles_quickly]
        solved = kernel(
            self.recipe, self.rows, padded, np.int64(count), blocking=self.blocking, safeguarded=self.safeguarded
        )
        return Solution(*(np.array(part[..., :count]) for part in solved))
