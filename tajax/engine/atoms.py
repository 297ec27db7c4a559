"""A random measure is a batch of weighted atoms: the rows that all draws share, and a few of each draw's own.

This is the only thing that proposals and functionals know of each other. Draws lie on the last axis, so a
sum over the shared rows is a matrix product. Weights are positive and not normalised.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Generic, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, Index, PyTree
from tajax.engine.fusion import materialise, unaliased
from tajax.engine.linalg import FUSE_UP_TO, combine, is_wide, pair_products
from tajax.engine.runtime import on_cpu, pytree, static

F = TypeVar("F")
G = TypeVar("G")
Inputs: TypeAlias = tuple[Array, ...]  # what a recipe reads of each atom: each (numbers, atoms, draws or 1), in float64
Featurise: TypeAlias = Callable[[Inputs, bool], F]  # the flag says whether the atoms are shared
# Up to these sizes, plain multiply-adds beat a matrix product.
_FEW_TERMS = 4
_FEW_ATOMS = 16
_MOST_TERMS_IN_LANES = 12
CHUNK = 8  # of a draw's own atoms, which are added up in two short chains


def _in_chunks(atoms: int) -> bool:
    return on_cpu() and atoms % CHUNK == 0 and _FEW_ATOMS < atoms <= 32 * CHUNK


def is_by_draw(x: Array) -> bool:
    """Whether these terms (p, atoms, draws) are too many for the draws to lie in the vector lanes."""
    return is_wide(len(x)) and x.shape[-1] > 1


def stored(x: Array) -> Array:
    """Terms, materialised. Many of a draw's own lie together in memory, and each draw takes its own products."""
    return materialise(x.T).T if is_by_draw(x) else materialise(x)


def _sum_of_products(first: Array, second: Array) -> Array:
    """Σ first·second over the last axis but one, in a form that XLA's CPU compiler vectorises."""
    first, second = (x.reshape(*x.shape[:-2], CHUNK, -1, x.shape[-1]) for x in (first, second))
    parts = functools.reduce(operator.add, (first[..., j, :, :] * second[..., j, :, :] for j in range(CHUNK)))
    parts = materialise(parts)
    return materialise(functools.reduce(operator.add, (parts[..., j, :] for j in range(parts.shape[-2]))))


@dataclasses.dataclass(frozen=True)
class Atoms(Generic[F]):
    """Features with their weights (atoms, draws).

    A feature array ends in (atoms, draws) for own atoms, and in (atoms, 1) for shared ones. Code that is
    elementwise need not know which it has; the methods below pick the fast way to sum.
    """

    features: F
    weights: Array
    shared: bool

    def sum(self, x: Array, weights: Array) -> Array:
        """Σ weights·x over the atoms: (k, atoms, ·) to (k, draws)."""
        if x.shape[-1] == 1:
            return x[..., 0] @ weights
        if is_by_draw(x):
            return materialise(materialise(weights.T)[:, None] @ x.T)[:, 0].T
        if _in_chunks(len(weights)):
            return _sum_of_products(x, materialise(weights))
        return self.total(x * materialise(weights))

    def total(self, values: Array) -> Array:
        """Σ values over the atoms: (..., atoms, draws) to (..., draws)."""
        *outer, atoms, _ = values.shape
        if atoms <= _FEW_ATOMS:
            return materialise(jnp.sum(values, axis=-2))
        return (jnp.ones((*outer, 1, atoms), values.dtype) @ materialise(values))[..., 0, :]

    def linear(self, x: Array, coefficients: Array) -> Array:
        """x·coefficients for each atom: (p, atoms, ·) and (p, draws) to (atoms, draws)."""
        if self.shared and len(x) > _FEW_TERMS:
            return unaliased(x[..., 0].T @ coefficients)
        if is_by_draw(x):
            return materialise(x.T @ materialise(coefficients.T)[..., None])[..., 0].T
        linear = combine(x, materialise(coefficients))
        return linear if len(x) <= FUSE_UP_TO else unaliased(linear)

    def gram(self, x: Array, products: Array | None, weights: Array) -> Array:
        """Σ weights·x xᵀ, packed like `pair_products` unless it is wide. Shared atoms may bring those `products`."""
        if products is not None:
            return self.sum(products, weights)
        if len(x) <= _FEW_TERMS:
            return self.sum(pair_products(x), weights)
        weights = materialise(weights)
        if len(x) <= _MOST_TERMS_IN_LANES and x.shape[-1] > 1 and _in_chunks(len(weights)):
            return _sum_of_products(materialise(x * weights)[:, None], x[None])[np.tril_indices(len(x))]
        if is_by_draw(x):
            rooted = materialise(x.T * materialise(jnp.sqrt(weights.T))[..., None])
            return jnp.einsum("dai,daj->dij", rooted, rooted).transpose(1, 2, 0)
        by_draw = materialise(x.transpose(2, 0, 1))
        weighted = materialise(by_draw * materialise(weights.T)[:, None])
        square = weighted @ (by_draw[0].T if len(by_draw) == 1 else by_draw.swapaxes(1, 2))
        if is_wide(len(x)):
            return square.transpose(1, 2, 0)
        return materialise(materialise(square).transpose(1, 2, 0))[np.tril_indices(len(x))]


@pytree
class Strata:
    """Units and strata are padded. The padded units make the last stratum."""

    of_units: Array
    sizes: Array
    spreads: Array  # √(1 − the sampled fraction)
    shapes: Array | None  # the Dirichlet parameter of each unit; None if all are as good as 1
    partners: Array  # the other unit, in a stratum of two


@pytree
class RowDesign:
    units: Array  # of each row
    weights: Array  # 0 in the padding
    strata: Strata | None  # None if the units' factors are plain Exp(1)
    unit_count: int = static()  # with the padding


@pytree
class Rows:
    """The data as a kernel takes them, padded with copies of the last row that weigh nothing."""

    inputs: Inputs  # each (numbers, size)
    count: Index  # of the real rows
    counts: Array | None = None  # (size,): how many observations each row stands for
    repeated: Index = 0  # the rows from here on stand for one at most
    design: RowDesign | None = None
    is_summed: bool = static(default=False)  # each row is a unit, and the last input holds the sums of its summands

    @property
    def size(self) -> int:
        return self.inputs[0].shape[-1]

    @property
    def unit_count(self) -> int:
        """Of the things that each get a random weight, with the padding."""
        return self.size if self.design is None else self.design.unit_count

    def without_inputs(self) -> "Rows":
        """For a kernel that only draws the weights, all at once. It gets the same ones as a kernel that takes tiles."""
        counts = self.counts if self.repeated else None
        return Rows((np.empty((0, self.size)),), self.count, counts, self.repeated, self.design)


class RunningTotal(Protocol):
    """The weight of the first rows of some order, for a block of draws, in float64."""

    def total(self) -> Array: ...

    def before(self, middle: Array, low: Array, high: Array, at_low: Array, at_high: Array) -> Array:
        """The weight of the rows before `middle`, given that before `low` and that before `high`."""


class RowWeights(Protocol):
    """The weights of the shared rows for a block of draws, made on demand."""

    def of_rows(self, first: Index, count: int) -> Array:
        """(count, draws)."""

    def bridge(self, observations_before: Array) -> RunningTotal | None:
        """Running totals of other weights with the same law, if those can be drawn without the weights."""


@dataclasses.dataclass(frozen=True)
class GivenWeights:
    """Row weights (rows, draws) that are simply stored."""

    weights: Array

    def of_rows(self, first: Index, count: int) -> Array:
        return lax.dynamic_slice_in_dim(self.weights, first, count)

    def bridge(self, observations_before: Array) -> None:
        return None


@dataclasses.dataclass(frozen=True)
class SharedRows(Generic[F]):
    """The data, cut into tiles that fit the cache."""

    rows: Rows
    tile: int
    featurise: Featurise[F]
    features: F | None  # of all rows, if they make one tile; computed once for all blocks

    @classmethod
    def of(cls, rows: Rows, featurise: Featurise[F], tile: int) -> "SharedRows[F]":
        whole = tuple(x[..., None] for x in rows.inputs)
        return cls(rows, tile, featurise, featurise(whole, True) if tile == rows.size else None)

    def atoms(self, weights: RowWeights, first: Index, count: int) -> Atoms[F]:
        features = self.features
        if features is None:
            part = tuple(lax.dynamic_slice_in_dim(x, first, count, 1)[..., None] for x in self.rows.inputs)
            features = self.featurise(materialise(part), True)
        return Atoms(features, materialise(weights.of_rows(first, count)), shared=True)


@dataclasses.dataclass(frozen=True)
class Measure(Generic[F]):
    """A block of random measures."""

    states: Array  # (draws,): for any further randomness that belongs to a draw
    own: Atoms[F] | None
    rows: Rows | None = None
    row_weights: RowWeights | None = None
    tile: int = 0
    shared: Callable[[Index, int], Atoms[F]] | None = None  # so many rows from a first one
    leftover: Array | float = 0.0  # before the data: the weight that the last atom bears for all lighter ones

    @classmethod
    def of(cls, states: Array, own: Atoms[F] | None, rows: SharedRows[F], weights: RowWeights) -> "Measure[F]":
        if rows.features is None:
            return cls(states, own, rows.rows, weights, rows.tile, functools.partial(rows.atoms, weights))
        whole = rows.atoms(weights, 0, rows.tile)  # now, so that a solver's loop reads the weights and draws none
        return cls(states, own, rows.rows, weights, rows.tile, lambda first, count: whole)

    @property
    def draws(self) -> int:
        return len(self.states)

    def mapped(self, change: Callable[[Atoms[F]], Atoms[G]]) -> "Measure[G]":
        """The same measures with other features or weights."""
        shared = self.shared
        changed = None if shared is None else lambda first, count: change(shared(first, count))
        own = change(self.own) if self.own else None
        return Measure(self.states, own, self.rows, self.row_weights, self.tile, changed, self.leftover)

    def parts(self) -> list[Atoms[F]]:
        """All atoms at once, the rows first. This takes memory for rows × draws, which `integrate` does not."""
        rows = [self.shared(0, self.rows.size)] if self.shared and self.rows else []
        return rows + ([self.own] if self.own else [])

    def integrate(self, summand: Callable[[Atoms[F]], G]) -> G:
        """Add up `summand`, which maps some atoms to a pytree of sums over them, over all the atoms."""
        rows, shared = self.rows, self.shared
        if rows is None or shared is None or self.tile == rows.size:
            sums = [summand(part) for part in self.parts()]
        else:
            # On a CPU the padding then costs no time. A GPU would wait for the host to read the count.
            tiles = -(-rows.count // self.tile) if on_cpu() else rows.size // self.tile
            sums = [_sum_over(tiles, lambda index: summand(shared(index * self.tile, self.tile)))]
            sums += [summand(self.own)] if self.own else []
        return jax.tree.map(lambda *terms: functools.reduce(operator.add, terms), *sums)


def _sum_over(tiles: Index, of_tile: Callable[[Index], PyTree]) -> PyTree:
    """Tiles are added in float64, so rounding does not grow with the number of rows."""
    shapes = jax.eval_shape(of_tile, 0)
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, jnp.float64), shapes)
    sums = lax.fori_loop(0, tiles, lambda index, sums: jax.tree.map(operator.add, sums, of_tile(index)), zeros)
    return jax.tree.map(lambda total, shape: total.astype(shape.dtype), sums, shapes)
