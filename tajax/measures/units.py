"""The rows' weights under a design: each unit gets one random factor, which multiplies its rows' sampling weights."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from tajax.engine import random
from tajax.engine.arrays import Array, DType, Index
from tajax.engine.atoms import RowDesign, Strata
from tajax.engine.fusion import materialise
from tajax.engine.runtime import on_cpu


def gamma_factors(shapes: Array, exponentials: Array, gammas: Array) -> Array:
    """Gamma(α) draws (units, draws), from Exp(1) and Gamma(α + 1) ones."""
    dtype = exponentials.dtype
    return gammas.astype(dtype) * jnp.exp(-exponentials / jnp.maximum(shapes.astype(dtype)[:, None], 0.1))


def calibrated(strata: Strata, exponentials: Array, gammas: Array | None) -> Array:
    """Factors (units, draws) whose totals have the design's variance, from Exp(1) and Gamma(α + 1) draws.

    In a stratum of n units they are n·Dirichlet(α), α = (n − 2)/n, drawn towards 1 by √(1 − sampled fraction).
    """
    raw = exponentials
    if gammas is not None and strata.shapes is not None:
        is_doubled = raw <= materialise(raw[strata.partners])  # which is what α = 0 comes to, in a stratum of two
        raw = jnp.where(strata.shapes[:, None] > 0, gamma_factors(strata.shapes, raw, gammas), is_doubled)
    return rescaled(strata, raw)


def _totals(strata: Strata, raw: Array) -> Array:
    """Of each stratum that has units: (strata, draws)."""
    count = len(strata.sizes)
    if on_cpu():
        return jax.ops.segment_sum(raw, strata.of_units, count, indices_are_sorted=True)

    # A GPU adds a scatter's terms in no fixed order, so one seed would not give the same draws twice.
    def within_a_stratum(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    running = lax.associative_scan(within_a_stratum, (jnp.asarray(strata.of_units)[:, None], raw))[1]
    ends = jnp.searchsorted(strata.of_units, jnp.arange(count), side="right", method="scan_unrolled")
    return jnp.take(running, ends - 1, axis=0, mode="clip")


def rescaled(strata: Strata, raw: Array) -> Array:
    raw = materialise(raw)
    totals = _totals(strata, raw)
    spreads, sizes = (x.astype(raw.dtype)[:, None] for x in (strata.spreads, strata.sizes))
    slopes, floors = materialise(
        (materialise(spreads * sizes / totals)[strata.of_units], (1 - spreads)[strata.of_units])
    )
    return materialise(floors + slopes * raw)


@dataclasses.dataclass(frozen=True)
class UnitWeights:
    design: RowDesign
    dtype: DType
    states: Array | None = None  # which give Exp(1) factors as they are needed
    factors: Array | None = None  # or else (units, draws)

    @classmethod
    def drawn(cls, design: RowDesign, states: Array, dtype: DType) -> "UnitWeights":
        if (strata := design.strata) is None:
            return cls(design, dtype, states)
        words = random.words(states, design.unit_count)
        gammas = None if strata.shapes is None else random.gamma(words, strata.shapes[:, None] + 1)
        return cls(design, dtype, factors=calibrated(strata, random.exponential(words).astype(dtype), gammas))

    def of_rows(self, first: Index, count: int) -> Array:
        units, weights = (
            lax.dynamic_slice_in_dim(jnp.asarray(x), first, count) for x in (self.design.units, self.design.weights)
        )
        if self.factors is None:
            assert self.states is not None
            factors = random.exponential(random.word(self.states, materialise(units.astype(jnp.uint64))[:, None]))
        else:
            factors = materialise(jnp.take(self.factors, units, axis=0, mode="clip"))
        return factors.astype(self.dtype) * materialise(weights.astype(self.dtype))[:, None]

    def bridge(self, observations_before: Array) -> None:
        return None
