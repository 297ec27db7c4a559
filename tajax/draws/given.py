"""A recipe's estimates under weights that the caller chooses, and that are not drawn."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.draws.kernel import Solver, solve_blocks
from tajax.engine.arrays import Array, DType, Index
from tajax.engine.atoms import GivenWeights, Measure, Rows, RowWeights, SharedRows
from tajax.engine.blocking import Blocking
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.engine.padding import pad
from tajax.engine.runtime import parallel_map, pytree, static
from tajax.measures.units import UnitWeights
from tajax.recipes.recipe import Recipe
from tajax.recipes.stage import Solution

_MOST_FACTORS = 2**21  # in one call, unless one block has more
_MOST_AT_ONCE = 512
_BLOCK = 64  # short, as there are few to solve and the last is part empty


@pytree
class GroupedWeights:
    """Row i weighs base[i] + scale[i]·changes[groups[i]]. A kernel makes them as it needs them."""

    base: Array
    scale: Array
    groups: Array
    changes: Array  # (groups, sets of weights)
    dtype: DType = static(default=np.float64)

    def of_rows(self, first: Index, count: int) -> Array:
        base, scale, groups = (lax.dynamic_slice_in_dim(x, first, count) for x in (self.base, self.scale, self.groups))
        changes = materialise(jnp.take(self.changes, materialise(groups), axis=0, mode="clip"))
        base, scale = materialise((base, scale))
        return (base[:, None] + scale[:, None] * changes).astype(self.dtype)

    def bridge(self, observations_before: Array) -> None:
        return None


def solve_given(
    recipe: Recipe, rows: Rows, factors: Array | GroupedWeights, count: Array, *, blocking: Blocking, safeguarded: bool
) -> Solution:
    """`factors` (units, capacity) are the rows' weights, or under a design the units' multipliers."""
    shared = SharedRows.of(rows, recipe.featuriser(safeguarded, rows.is_summed), blocking.tile)
    dtype = recipe.dtype(safeguarded)
    states = jnp.zeros(blocking.draws, jnp.uint64)

    def solve_block(offset: Index) -> Solution:
        def block(sets: Array) -> Array:
            return lax.dynamic_slice_in_dim(sets, offset, blocking.draws, 1)

        weights: RowWeights
        if isinstance(factors, GroupedWeights):
            weights = dataclasses.replace(factors, changes=materialise(block(factors.changes)), dtype=dtype)
        elif rows.design is None:
            weights = GivenWeights(block(factors).astype(dtype))
        else:
            weights = UnitWeights(rows.design, dtype, None, block(factors).astype(dtype))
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
        draws = min(solver.blocking.draws, _BLOCK, max(_MOST_FACTORS // rows.unit_count, 8))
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


def solve_grouped(solver: Solver, weights: GroupedWeights) -> Solution:
    """With the recipe, the rows and the precision of a solver of draws. The rows must have no design."""
    recipe, _, rows, _ = solver.arguments
    assert rows is not None and rows.design is None
    step = min(solver.blocking.draws, _BLOCK)
    blocking = Blocking(step, solver.blocking.tile, step)
    count = weights.changes.shape[1]
    changes = np.pad(weights.changes, ((0, 0), (0, -count % step)), "edge")
    base, scale, groups = (pad(x, rows.size) for x in (weights.base, weights.scale, weights.groups.astype(np.int32)))

    def of_block(first: int) -> Solution:
        some = GroupedWeights(base, scale, groups, changes[:, first : first + step])
        kernel = _KERNELS[recipe.compiles_quickly]
        return kernel(recipe, rows, some, np.int64(step), blocking=blocking, safeguarded=solver.safeguarded)

    blocks = parallel_map(of_block, range(0, count, step))
    return Solution(*(np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*blocks, strict=True)))
