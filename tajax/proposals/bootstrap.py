"""Gamma weights on the rows: the Bayesian bootstrap, and the rows' part of a Dirichlet process posterior."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from tajax.numerics import random
from tajax.numerics.atoms import Columns, Measure, SharedRows
from tajax.numerics.runtime import pytree
from tajax.proposals.interface import RandomMeasure


@dataclasses.dataclass(frozen=True)
class GammaWeights:
    """Exp(1) on each row, or Gamma(count) on a row that stands for several."""

    states: Array
    rows: int
    counts: Array | None
    dtype: Any

    def of_rows(self, first: Any, count: int) -> Array:
        index = (first + jnp.arange(count))[:, None]
        bits = random.word(self.states, index)
        if self.counts is not None:
            return random.gamma(bits, self.counts.at[index].get(mode="fill", fill_value=0)).astype(self.dtype)
        weights = random.exponential(bits).astype(self.dtype)
        return weights if self.rows % count == 0 else weights * (index < self.rows)

    # Running totals of gamma weights form a gamma bridge, so a search through them needs no weights at all:
    # each halving is one beta draw.

    def _observations_before(self, row: Any) -> Any:
        return row if self.counts is None else jnp.pad(jnp.cumsum(self.counts), (1, 0))[row]

    def total(self) -> Array:
        return random.gamma(random.branch(self.states, "total"), self._observations_before(self.rows))

    def left_of(self, low: Array, middle: Array, high: Array, at_low: Array, at_high: Array) -> Array:
        edges = self._observations_before(jnp.stack([low, middle, high]))
        node = random.word(random.branch(self.states, "bridge"), middle)
        left, right = random.gamma(random.words(node, 2), jnp.diff(edges, axis=0))
        return at_low + (at_high - at_low) * left / (left + right)


@pytree
class Bootstrap(RandomMeasure):
    """Rubin's Bayesian bootstrap."""

    counts: Any = None

    @property
    def own_atoms(self) -> int:
        return 0

    def block(self, states: Array, rows: SharedRows | None, featurise: Callable[[Columns], Any], dtype: Any) -> Measure:
        assert rows is not None
        return Measure(states, rows, GammaWeights(states, rows.count, self.counts, dtype), None)
