"""Weights on the units that lean along their influence, so that θ lands far from its estimate."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from tajax.engine import random
from tajax.engine.arrays import Array, DType, Index, Scalar
from tajax.engine.atoms import GivenWeights, Rows, RowWeights
from tajax.engine.fusion import materialise
from tajax.engine.runtime import pytree
from tajax.measures.bootstrap import GammaWeights
from tajax.measures.units import UnitWeights, gamma_factors, rescaled


@pytree
class Influences:
    values: Array  # z, for each unit
    shapes: Array  # of each unit's gamma weight; 0 in the padding
    bump: Scalar  # what a probe adds to one unit's weight


class Leaning(NamedTuple):
    """For each draw. Unit i gets a gamma weight whose rate is `level` − `slope`·zᵢ."""

    level: Array
    slope: Array
    bumped: Array  # −1 for a random draw. A probe has the mean weights, and more on the unit of this number.


@dataclasses.dataclass(frozen=True)
class _Leant:
    states: Array
    rows: Rows
    dtype: DType
    influences: Influences
    leaning: Leaning

    def _plain(self, first: Index, count: int) -> Array:
        if (design := self.rows.design) is None:
            return GammaWeights(self.states, self.rows, self.dtype).of_rows(first, count)
        words = random.words(self.states, count)
        exponentials = random.exponential(words).astype(self.dtype)
        if design.strata is None or (shapes := design.strata.shapes) is None:
            return exponentials
        gammas = gamma_factors(shapes, exponentials, random.gamma(words, shapes[:, None] + 1))
        return jnp.where(shapes[:, None] > 0, gammas, exponentials)

    def own(self, values: Array, first: Index, count: int) -> Array:
        return lax.dynamic_slice_in_dim(jnp.asarray(values), first, count).astype(self.dtype)

    def of_rows(self, first: Index, count: int) -> Array:
        """Under a design these are the weights of all units at once."""
        level, slope, bumped = materialise(tuple(jnp.asarray(each, self.dtype) for each in self.leaning))
        z, shapes = materialise(
            tuple(self.own(x, first, count) for x in (self.influences.values, self.influences.shapes))
        )
        numbers = materialise((first + jnp.arange(count)).astype(self.dtype))
        bump = self.influences.bump.astype(self.dtype)
        probe = shapes[:, None] + jnp.where(numbers[:, None] == bumped, jnp.asarray(bump), 0)
        return materialise(jnp.where(bumped < 0, self._plain(first, count), probe) / (level - slope * z[:, None]))

    def bridge(self, observations_before: Array) -> None:
        return None


class Tilted(NamedTuple):
    weights: RowWeights
    total: Array  # of the units' gamma weights
    lean: Array  # the mean of z under them, which with the rates gives the draw's importance weight

    @classmethod
    def of(
        cls, states: Array, rows: Rows, tile: int, dtype: DType, influences: Influences, leaning: Leaning
    ) -> "Tilted":
        leant = _Leant(states, rows, dtype, influences, leaning)
        design = rows.design

        def sums(first: Index, weights: Array) -> Array:
            z, shapes = (leant.own(x, first, len(weights)) for x in (influences.values, influences.shapes))
            return (jnp.stack([(shapes > 0).astype(dtype), z]) @ weights).astype(float)

        if design is None and tile < rows.size:
            total, moment = lax.fori_loop(
                0,
                -(-rows.count // tile),
                lambda index, so_far: so_far + sums(index * tile, leant.of_rows(index * tile, tile)),
                jnp.zeros((2, len(states))),
            )
            return cls(leant, total, moment / total)
        factors = leant.of_rows(0, rows.unit_count)
        total, moment = sums(0, factors)
        if design is None:
            return cls(GivenWeights(factors), total, moment / total)
        if (strata := design.strata) is not None:
            if strata.shapes is not None:  # in a stratum of two, the heavier unit is doubled
                is_halved = (strata.shapes <= 0)[:, None] & (leaning.bumped < 0)
                factors = jnp.where(is_halved, factors >= materialise(factors[strata.partners]), factors)
            factors = rescaled(strata, jnp.where(influences.shapes[:, None] > 0, factors, 1))
        return cls(UnitWeights(design, dtype, None, factors), total, moment / total)
