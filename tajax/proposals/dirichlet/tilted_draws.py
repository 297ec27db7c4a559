"""θ under tilted weights on the units, and with the base's part of each draw given."""

import copy
import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.draws.kernel import Solver, solve_blocks
from tajax.draws.stream import DrawStream
from tajax.engine import random, runtime
from tajax.engine.arrays import Array, DType, Index
from tajax.engine.atoms import Atoms, F, Featurise, GivenWeights, Measure, Rows, SharedRows
from tajax.engine.blocking import Blocking, split_draws
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.engine.padding import pad
from tajax.engine.progress import progress
from tajax.engine.status import Status
from tajax.measures.tilted import Influences, Leaning, Tilted
from tajax.measures.units import UnitWeights
from tajax.proposals.dirichlet.process import StickBreaking
from tajax.recipes.recipe import Recipe
from tajax.recipes.stage import Solution

_MOST_AT_ONCE = 2**13
_MOST_FACTORS = 2**21


class Wanted(NamedTuple):
    """What decides each draw, along the last axis."""

    numbers: Array  # for the units' random weights
    leaning: Leaning
    atom_numbers: Array  # for whatever of the base's atoms is left to chance
    base: Array  # its weight, the first stick's Exp(1), and the atoms' normals as the sticks average them

    def picked(self, indices: np.ndarray) -> "Wanted":
        numbers, level, slope, bumped, atom_numbers, base = (
            np.take(x, indices, axis=-1) for x in (self.numbers, *self.leaning, self.atom_numbers, self.base)
        )
        return Wanted(numbers, Leaning(level, slope, bumped), atom_numbers, base)


def _atoms(process: StickBreaking, states: Array, base: Array, featurise: Featurise[F], dtype: DType) -> Atoms[F]:
    atom_states = materialise(random.words(materialise(random.branch(states, "atoms")), process.padded_sticks))
    breaks = random.exponential(random.words(materialise(random.branch(states, "sticks")), process.padded_sticks - 1))
    shares = process.shares(jnp.asarray(breaks).at[0].set(base[1].astype(breaks.dtype)).astype(dtype))
    # Along the shares the normals take the given value, and across them they stay as they were drawn.
    along = shares * lax.rsqrt(jnp.sum(shares * shares, axis=0))
    normals = random.normal(random.words(atom_states, process.atoms.width))
    normals = materialise(normals + along * (base[2:] - jnp.sum(normals * along, axis=1))[:, None])
    return process.own(normals, atom_states, materialise(shares * base[0].astype(dtype)), featurise)


def solve_tilted(
    recipe: Recipe,
    process: StickBreaking | None,
    rows: Rows,
    state: Array,
    influences: Influences,
    wanted: Wanted,
    count: Array,
    *,
    blocking: Blocking,
    safeguarded: bool,
) -> Solution:
    """Each draw's lean comes back in the place of its clipped weight."""
    featurise = recipe.featuriser(safeguarded, rows.is_summed)
    dtype = recipe.dtype(safeguarded)
    shared = SharedRows.of(rows, featurise, blocking.tile)

    def solve_block(offset: Index) -> Solution:
        def block(values: Array) -> Array:
            return lax.dynamic_slice_in_dim(values, offset, blocking.draws, values.ndim - 1)

        states = materialise(random.word(state, block(wanted.numbers)))
        own = None
        tilted = Tilted.of(states, rows, blocking.tile, dtype, influences, Leaning(*map(block, wanted.leaning)))
        if process is not None:
            base = jnp.asarray(block(wanted.base))
            base = base if has_fixed_total(rows) else base.at[0].multiply(tilted.total)
            own = _atoms(process, random.word(state, block(wanted.atom_numbers)), base, featurise, dtype)
        solved = recipe.solve(Measure.of(states, own, shared, tilted.weights), safeguarded)
        return solved._replace(clipped=tilted.lean.astype(np.float32))

    return solve_blocks(solve_block, recipe, count, blocking)


_KERNELS = {quickly: Kernel(solve_tilted, compiles_quickly=quickly) for quickly in (True, False)}


@Kernel
def _factors(rows: Rows, state: Array, influences: Influences, wanted: Wanted) -> tuple[Array, Array]:
    tilted = Tilted.of(random.word(state, wanted.numbers), rows, rows.size, np.float64, influences, wanted.leaning)
    weights = tilted.weights
    assert isinstance(weights, GivenWeights | UnitWeights)
    return jnp.asarray(weights.weights if isinstance(weights, GivenWeights) else weights.factors), tilted.lean


def has_fixed_total(rows: Rows) -> bool:
    """In a survey. The base's weight is then given as it is, and otherwise as a multiple of the units' total."""
    return rows.design is not None and rows.design.strata is not None


@dataclasses.dataclass(frozen=True)
class TiltedSolver:
    stream: DrawStream
    state: np.uint64

    @property
    def rows(self) -> Rows:
        rows = self.stream.first.arguments[2]
        assert rows is not None
        return rows

    @property
    def process(self) -> StickBreaking | None:
        process = self.stream.first.arguments[1]
        return process if isinstance(process, StickBreaking) else None

    @functools.cached_property
    def shapes(self) -> np.ndarray:
        """Of each unit's gamma weight."""
        table, design = self.stream.table, self.rows.design
        if design is None or table.layout is None:
            return np.ones(len(table)) if table.counts is None else table.counts.astype(float)
        if design.strata is None or design.strata.shapes is None:
            return np.ones(len(table.layout))
        shapes = np.asarray(design.strata.shapes, float)[: len(table.layout)]
        return np.where(shapes > 0, shapes, 1)

    def __call__(self, z: np.ndarray, wanted: Wanted) -> tuple[np.ndarray, np.ndarray]:
        """θ (parameters, draws), or NaN; and each draw's lean."""
        size = self.rows.unit_count
        bump = max(0.05 * self.shapes.sum() ** 0.5, 0.5)  # a twentieth of an sd of θ
        influences = Influences(pad(z, size), pad(self.shapes, size), np.float64(bump))
        if self.stream.python is not None:
            return self._on_host(influences, wanted)
        theta, lean = self._solved(self.stream.first, influences, wanted)
        if self.stream.second is not None and len(failed := np.flatnonzero(np.isnan(theta[0]))):
            theta[:, failed], lean[failed] = self._solved(self.stream.second, influences, wanted.picked(failed))
        for index, (low, high) in self.stream.ranges.items():
            theta[:, (theta[index] < low) | (theta[index] > high)] = np.nan
        return theta, lean

    def _solved(self, solver: Solver, influences: Influences, wanted: Wanted) -> tuple[np.ndarray, np.ndarray]:
        count = len(wanted.numbers)
        draws = solver.blocking.within(_MOST_AT_ONCE).draws
        capacity = max(min(solver.blocking.capacity, _MOST_AT_ONCE) // draws, 1) * draws
        blocking = Blocking(draws, solver.blocking.tile, capacity)
        kernel = _KERNELS[solver.recipe.compiles_quickly]
        shared = runtime.to_device((solver.recipe, self.process, self.rows, self.state, influences))

        def run(piece: tuple[int, int]) -> Solution:
            first, length = piece
            some = wanted.picked(first + np.minimum(np.arange(capacity), length - 1))
            solved = kernel(*shared, some, np.int64(length), blocking=blocking, safeguarded=solver.safeguarded)
            return Solution(*(part[..., :length] for part in solved))

        parts = []
        with progress("Tilted draws", count) as advance:
            for part in runtime.parallel_map(run, split_draws(count, blocking, self.stream.work)):
                parts.append(part)
                advance(len(part.status))
        solved = Solution(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
        theta, status, lean = self.stream.to_theta(solved, np)
        return np.where(status == Status.OK, theta, np.nan), np.asarray(lean, float)

    def _on_host(self, influences: Influences, wanted: Wanted) -> tuple[np.ndarray, np.ndarray]:
        """For a function in Python, whose own record of errors is that of the fit and stays as it is."""
        rows, count, stream = self.rows, len(wanted.numbers), self.stream.fork()
        stream.python = copy.copy(stream.python)
        assert stream.python is not None
        stream.python.forget()
        bare = rows.without_inputs()
        lean = np.empty(count)
        step = int(np.clip(_MOST_FACTORS // rows.unit_count, 1, 128))

        def factors(some: slice) -> np.ndarray:
            numbers, parts = np.arange(count)[some], []
            for first in range(0, len(numbers), step):
                chosen = numbers[np.minimum(first + np.arange(step), len(numbers) - 1)]
                weights, lean[chosen] = _factors(bare, self.state, influences, wanted.picked(chosen))
                parts.append(weights[: len(self.shapes)])
            return np.hstack(parts)[:, : len(numbers)]

        return stream.under(factors, count), lean
