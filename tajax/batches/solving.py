"""The kernels that solve a recipe for several data sets in one call: under drawn weights, and under given ones."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.batches.binding import Stack
from tajax.draws.given import solve_given
from tajax.draws.kernel import Solver, solve_draws
from tajax.draws.rows import as_units
from tajax.engine import batching, runtime
from tajax.engine.arrays import Array, Carry
from tajax.engine.atoms import Rows
from tajax.engine.blocking import Blocking
from tajax.engine.kernel import Kernel
from tajax.engine.padding import power_of_two_from
from tajax.engine.status import Status
from tajax.measures.random_measure import RandomMeasure
from tajax.proposals.pseudo_values.probes import MOST_GROUPS
from tajax.recipes.recipe import Recipe
from tajax.recipes.stage import Solution

_PROBED_AT_ONCE = 8  # data sets, on a CPU
_PROBES_IN_A_BLOCK = 64
_MOST_IN_A_BLOCK = 256  # draws, on a CPU: the last block of each data set is part empty


def _is_summed(recipe: Recipe, rows: Rows) -> bool:
    has_few_units = rows.design is not None and 2 * rows.design.unit_count <= rows.size
    return has_few_units and recipe.needs_sums_only


def _cheapest(recipe: Recipe, rows: Rows) -> Rows:
    """One row for each cluster, where sums are all that the recipe needs."""
    if rows.design is None or not _is_summed(recipe, rows):
        return rows
    summands = recipe.featuriser(safeguarded=True)(tuple(x[..., None] for x in rows.inputs), True).summands[..., 0]
    members = (rows.design.units[:, None] == jnp.arange(rows.design.unit_count)) * rows.design.weights[:, None]
    return as_units(rows, summands @ members, jnp)


def _draws(
    recipe: Recipe,
    process: RandomMeasure,
    rows: Rows,
    state: Array,
    count: Array,
    *,
    blocking: Blocking,
    safeguarded: bool,
    total: int,
) -> tuple[Solution, Array]:
    solved = solve_draws(
        recipe, process, _cheapest(recipe, rows), state, jnp.int64(0), count, blocking=blocking, safeguarded=safeguarded
    )
    solved = Solution(*(part[..., :total] for part in solved))
    return solved, jnp.any(solved.status != Status.OK.value)


def _mended(
    recipe: Recipe, process: RandomMeasure, rows: Rows, state: Array, solved: Solution, *, blocking: Blocking
) -> Solution:
    """With the failed draws made again, safeguarded."""
    total, rows = len(solved.status), _cheapest(recipe, rows)
    failures = jnp.cumsum(solved.status != Status.OK.value, dtype=jnp.int32)

    def mend(index: Array, solved: Carry) -> Carry:
        ranks = index * blocking.capacity + jnp.arange(blocking.capacity, dtype=jnp.int32)
        numbers = jnp.searchsorted(failures, jnp.minimum(ranks + 1, failures[-1])).astype(jnp.int64)
        count = jnp.minimum(failures[-1] - ranks[0], blocking.capacity).astype(jnp.int64)
        again = solve_draws(recipe, process, rows, state, numbers, count, blocking=blocking, safeguarded=True)
        places = jnp.where(ranks < failures[-1], numbers, total)
        return jax.tree.map(lambda whole, part: whole.at[..., places].set(part, mode="drop"), solved, again)

    return lax.fori_loop(0, -(-failures[-1] // blocking.capacity), mend, solved)


def _given(
    recipe: Recipe, rows: Rows, count: Array, factors: Array, *, blocking: Blocking, safeguarded: bool
) -> Solution:
    return solve_given(recipe, _cheapest(recipe, rows), factors, count, blocking=blocking, safeguarded=safeguarded)


_KERNELS = {
    (function, quickly): batching.over_datasets(Kernel(function, quickly))
    for function in (_draws, _mended, _given)
    for quickly in (True, False)
}


def _solver(stack: Stack, safeguarded: bool) -> Solver:
    """For its blocking."""
    recipe, process, rows, state = stack.solver.arguments
    assert rows is not None
    if _is_summed(recipe, rows):
        rows = as_units(rows, np.empty((0, rows.unit_count)), np)
    return Solver.of(recipe, process, rows, state, safeguarded)


def drawn(stack: Stack, states: np.ndarray, total: int, size: int) -> Iterator[tuple[np.ndarray, Solution]]:
    """For `size` data sets at a time: their places, and their draws, which stay on the device."""
    safeguarded = stack.solver.safeguarded
    quickly = stack.solver.kernel.compiles_quickly
    usual = _solver(stack, safeguarded).blocking.within(total, size)
    draws = min(usual.draws, int(power_of_two_from(total)), _MOST_IN_A_BLOCK if runtime.on_cpu() else usual.draws)
    blocking = Blocking(draws, usual.tile, -(-total // draws) * draws)
    for first in range(0, len(states), size):
        places = np.arange(first, min(first + size, len(states)))
        own = runtime.to_device(batching.take_padded((*stack.arguments, states), places, size))
        counts = total * (np.arange(size) < len(places))
        solved, has_failures = _KERNELS[_draws, quickly].on_device(
            (*own, counts), blocking=blocking, safeguarded=safeguarded, total=total
        )
        if not safeguarded and runtime.to_host(has_failures)[: len(places)].any():
            retries = _solver(stack, safeguarded=True).for_retries().blocking.within(total // 16 + 1, size)
            solved = _KERNELS[_mended, quickly].on_device((*own, solved), blocking=retries)
        yield places, solved


def under(stack: Stack, places: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """θ (data sets, parameters, probes), or NaN, under the same factors (units, probes) for these data sets."""
    recipe, _, rows = stack.arguments
    units, count = rows.unit_count, factors.shape[1]
    size = _PROBED_AT_ONCE if runtime.on_cpu() else 16 * _PROBED_AT_ONCE
    quickly = stack.solver.kernel.compiles_quickly
    # Room for as many probes as this padded size can have, so that other numbers of rows share the kernel.
    capacity = -(-(count + max(min(units, MOST_GROUPS) - len(factors), 0)) // _PROBES_IN_A_BLOCK) * _PROBES_IN_A_BLOCK
    padded = np.zeros((units, capacity))
    padded[: len(factors), :count], padded[: len(factors), count:] = factors, factors[:, -1:]
    given = runtime.to_device(padded)

    def solved(places: np.ndarray, safeguarded: bool) -> np.ndarray:
        usual, pieces = _solver(stack, safeguarded).blocking, []
        blocking = dataclasses.replace(
            usual, draws=min(int(power_of_two_from(usual.draws)), _PROBES_IN_A_BLOCK), capacity=capacity
        )
        for first in range(0, len(places), size):
            some = places[first : first + size]
            own = (*batching.take_padded((recipe, rows), some, size), count * (np.arange(size) < len(some)))
            values, status, _ = _KERNELS[_given, quickly](own, given, blocking=blocking, safeguarded=safeguarded)
            theta = stack.estimator.with_parts.report.theta(values[: len(some), :, :count].swapaxes(0, 1), np)
            is_solved = (status[: len(some), :count] == Status.OK) & np.isfinite(theta).all(axis=0)
            pieces.append(np.where(is_solved, theta, np.nan).swapaxes(0, 1))
        return np.concatenate(pieces)

    theta = solved(places, stack.solver.safeguarded)
    if not stack.solver.safeguarded and np.any(failed := np.isnan(theta[:, 0]).any(axis=1)):
        theta[failed] = np.where(np.isnan(theta[failed]), solved(places[failed], safeguarded=True), theta[failed])
    return np.ascontiguousarray(theta)
