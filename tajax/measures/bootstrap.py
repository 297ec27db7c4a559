"""Gamma weights on the rows: the Bayesian bootstrap, and the rows' part of a Dirichlet process posterior."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from tajax.engine import random
from tajax.engine.arrays import Array, DType, Index
from tajax.engine.atoms import F, Featurise, Measure, Rows, RowWeights, SharedRows
from tajax.engine.fusion import materialise
from tajax.engine.runtime import on_cpu, pytree
from tajax.measures.random_measure import RandomMeasure
from tajax.measures.units import UnitWeights

_CHUNK = 16  # of rows with counts, within a tile: merged rows are often this few


@dataclasses.dataclass(frozen=True)
class _GammaBridge:
    """Running totals of gamma weights. A search through them needs no weights at all: each halving is one beta draw."""

    states: Array
    observations_before: Array

    def total(self) -> Array:
        return random.gamma(random.branch(self.states, "total"), self.observations_before[-1])

    def before(self, middle: Array, low: Array, high: Array, at_low: Array, at_high: Array) -> Array:
        edges = self.observations_before[jnp.stack([low, middle, high])]
        node = random.word(random.branch(self.states, "bridge"), middle)
        left, right = random.gamma(random.words(node, 2), jnp.diff(edges, axis=0))
        return at_low + (at_high - at_low) * jnp.where(left > 0, left / (left + right), 0)


@dataclasses.dataclass(frozen=True)
class GammaWeights:
    """Exp(1) on each row, or Gamma(count) on a row that stands for several."""

    states: Array
    rows: Rows
    dtype: DType

    def of_rows(self, first: Index, count: int) -> Array:
        def gammas(first: Index, count: int) -> Array:
            shapes = lax.dynamic_slice_in_dim(jnp.asarray(self.rows.counts), first, count)[:, None]
            return random.gamma(random.words(self.states, count, first), shapes).astype(self.dtype)

        def with_chunk(chunk: Array, weights: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(weights, gammas(first + chunk * _CHUNK, _CHUNK), chunk * _CHUNK, 0)

        if self.rows.counts is not None and (count == self.rows.size or not on_cpu()):
            return gammas(first, count)
        is_real = jnp.asarray(first + jnp.arange(count) < self.rows.count, self.dtype)
        weights = (
            random.exponential(random.words(self.states, count, first)).astype(self.dtype)
            * materialise(is_real)[:, None]
        )
        if self.rows.counts is None:
            return weights
        return lax.fori_loop(0, -(-jnp.clip(self.rows.repeated - first, 0, count) // _CHUNK), with_chunk, weights)

    def bridge(self, observations_before: Array) -> _GammaBridge:
        return _GammaBridge(self.states, observations_before)


def row_weights(states: Array, rows: Rows, dtype: DType) -> RowWeights:
    return GammaWeights(states, rows, dtype) if rows.design is None else UnitWeights.drawn(rows.design, states, dtype)


@pytree
class Bootstrap(RandomMeasure):
    """Rubin's Bayesian bootstrap."""

    def block(self, states: Array, rows: SharedRows[F] | None, featurise: Featurise[F], dtype: DType) -> Measure[F]:
        assert rows is not None
        return Measure.of(states, None, rows, row_weights(states, rows.rows, dtype))
