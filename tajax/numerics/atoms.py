"""A random measure is a batch of weighted atoms: the rows that all draws share, and a few of each draw's own.

This is the only thing that proposals and functionals know of each other. Draws lie on the last axis, so a
sum over the shared rows is a matrix product. Weights are positive and not normalised.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tajax.numerics.fusion import apart, joined, pin
from tajax.numerics.linalg import FUSE_UP_TO, combine, pair_products

Columns = Mapping[str, Any]
# Up to these sizes, plain multiply-adds beat a matrix product.
_FEW_TERMS = 4
_FEW_ATOMS = 16
_FEW_FEATURES = 32


@dataclasses.dataclass(frozen=True)
class Atoms:
    """Features with their weights (atoms, draws).

    A feature array ends in (atoms, draws) for own atoms, and in (atoms, 1) for shared ones. Code that is
    elementwise need not know which it has; the methods below pick the fast way to sum.
    """

    features: Any
    weights: Array
    shared: bool

    def sum(self, x: Array, weights: Array) -> Array:
        """Σ weights·x over the atoms: (k, atoms, ·) to (k, draws)."""
        if x.shape[-1] == 1:
            return x[..., 0] @ weights
        return self.total(x * pin(weights))

    def sum_each(self, xs: list[Array], weights: Array) -> list[Array]:
        """`sum` for several. A low matrix product costs one pass over the weights, so few features go together."""
        if sum(map(len, xs)) > _FEW_FEATURES:
            return [self.sum(x, weights) for x in xs]
        return jnp.split(self.sum(joined(xs), weights), np.cumsum([len(x) for x in xs[:-1]]))

    def total(self, values: Array) -> Array:
        """Σ values over the atoms: (..., atoms, draws) to (..., draws)."""
        *outer, atoms, _ = values.shape
        if atoms <= _FEW_ATOMS:
            return pin(jnp.sum(values, axis=-2))
        return (jnp.ones((*outer, 1, atoms), values.dtype) @ pin(values))[..., 0, :]

    def linear(self, x: Array, coefficients: Array) -> Array:
        """x·coefficients for each atom: (p, atoms, ·) and (p, draws) to (atoms, draws)."""
        if self.shared and len(x) > _FEW_TERMS:
            return apart(x[..., 0].T @ coefficients)
        linear = combine(x, pin(coefficients))
        return linear if len(x) <= FUSE_UP_TO else apart(linear)

    def gram(self, x: Array, products: Array | None, weights: Array) -> Array:
        """Σ weights·x xᵀ, packed like `pair_products`. Shared atoms bring those `products` ready-made."""
        if products is not None:
            return self.sum(products, weights)
        if len(x) <= _FEW_TERMS:
            return self.sum(pair_products(x), weights)
        by_draw = pin(x.transpose(2, 0, 1))
        square = jnp.einsum("dia,dja->dij", pin(by_draw * pin(weights).T[:, None]), by_draw)
        return pin(pin(square).transpose(1, 2, 0))[np.tril_indices(len(x))]


class RowWeights(Protocol):
    """The weights of the shared rows for a block of draws, made on demand."""

    def of_rows(self, first: Any, count: int) -> Array:
        """(count, draws). Rows past the last one weigh nothing."""

    def total(self) -> Array:
        """(draws,) in float64. With `left_of`, it may describe other weights than `of_rows`, of equal law."""

    def left_of(self, low: Array, middle: Array, high: Array, at_low: Array, at_high: Array) -> Array:
        """The weight of the rows before `middle`, given that before `low` and that before `high`."""


@dataclasses.dataclass(frozen=True)
class SharedRows:
    """The data, cut into tiles that fit the cache."""

    columns: Columns  # each (rows,)
    tile: int
    featurise: Callable[[Columns], Any]
    features: Any  # of all rows, if they make one tile; computed once for all blocks

    @classmethod
    def of(cls, columns: Columns, featurise: Callable[[Columns], Any], max_tile: int) -> "SharedRows":
        count = len(next(iter(columns.values())))
        tiles = -(-count // max_tile)
        features = featurise({name: x[:, None] for name, x in columns.items()}) if tiles == 1 else None
        return cls(columns, -(-count // tiles), featurise, pin(features))

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))


@dataclasses.dataclass(frozen=True)
class Measure:
    """A block of random measures."""

    states: Array  # (draws,): for any further randomness that belongs to a draw
    rows: SharedRows | None
    row_weights: RowWeights | None
    own: Atoms | None

    @property
    def draws(self) -> int:
        return len(self.states)

    @functools.cached_property
    def _all_rows(self) -> Atoms:
        assert self.rows is not None and self.row_weights is not None
        features = self.rows.features
        if features is None:
            features = self.rows.featurise({name: x[:, None] for name, x in self.rows.columns.items()})
        return Atoms(features, pin(self.row_weights.of_rows(0, self.rows.count)), shared=True)

    def __post_init__(self) -> None:
        if self.rows is not None and self.rows.features is not None:
            _ = self._all_rows  # now, so that a solver's loop reads the weights and does not redraw them

    def parts(self) -> list[Atoms]:
        """All atoms at once. This takes memory for rows × draws, which `integrate` does not."""
        return ([] if self.rows is None else [self._all_rows]) + ([] if self.own is None else [self.own])

    def integrate(self, summand: Callable[[Atoms], Any]) -> Any:
        """Add up `summand`, which maps some atoms to a pytree of sums over them, over all the atoms."""
        if self.rows is None or self.rows.features is not None:
            sums = [summand(part) for part in self.parts()]
        else:
            sums = [self._integrate_tiles(summand)] + ([] if self.own is None else [summand(self.own)])
        return jax.tree.map(lambda *terms: functools.reduce(operator.add, terms), *sums)

    def _integrate_tiles(self, summand: Callable[[Atoms], Any]) -> Any:
        rows, row_weights = self.rows, self.row_weights
        assert rows is not None and row_weights is not None

        def of_tile(index: Any) -> Any:
            first = index * rows.tile
            picked = (first + jnp.arange(rows.tile))[:, None]
            features = rows.featurise({name: x.at[picked].get(mode="clip") for name, x in rows.columns.items()})
            return summand(Atoms(pin(features), pin(row_weights.of_rows(first, rows.tile)), shared=True))

        # Tiles are added in float64, so rounding does not grow with the number of rows.
        shapes = jax.eval_shape(of_tile, 0)
        sums = lax.fori_loop(
            0,
            -(-rows.count // rows.tile),
            lambda index, sums: jax.tree.map(operator.add, sums, of_tile(index)),
            jax.tree.map(lambda shape: jnp.zeros(shape.shape, jnp.float64), shapes),
        )
        return jax.tree.map(lambda total, shape: total.astype(shape.dtype), sums, shapes)


@dataclasses.dataclass(frozen=True)
class GivenWeights:
    """Row weights (rows, draws) that are simply stored."""

    weights: Array

    def of_rows(self, first: Any, count: int) -> Array:
        return self.weights.at[first + jnp.arange(count)].get(mode="fill", fill_value=0)

    @functools.cached_property
    def _running_total(self) -> Array:
        with_zero = jnp.pad(self.weights.astype(jnp.float64), ((1, 0), (0, 0)))
        return lax.associative_scan(jnp.add, with_zero)

    def total(self) -> Array:
        return self._running_total[-1]

    def left_of(self, low: Array, middle: Array, high: Array, at_low: Array, at_high: Array) -> Array:
        return jnp.take_along_axis(self._running_total, middle[None], axis=0)[0]


def empirical_measure(columns: Columns, shares: Array, featurise: Callable[[Columns], Any]) -> Measure:
    """The data themselves, as a block of one draw."""
    return Measure(
        jnp.zeros(1, jnp.uint64), SharedRows.of(columns, featurise, 2**14), GivenWeights(shares[:, None]), None
    )
