"""The densities of θ under a Dirichlet process that are known in closed form."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import special

from tajax.density.interface import Density, interpolate
from tajax.engine.arrays import Array, Marginal, Scalar
from tajax.engine.elementary import log
from tajax.engine.runtime import pytree, static

_NODES = 4097


@pytree
class CauchyMeans(Density):
    """Any weighted mean of independent Cauchy columns has their distribution."""

    loc: Array
    scale: Array

    def log_density(self, theta: Array) -> Array:
        z = (theta - self.loc[:, None]) / self.scale[:, None]
        return -sum(log(1 + z * z)) - jnp.sum(jnp.log(np.pi * self.scale))


@pytree
class SimplexMeans(Density):
    """Means of a base on d + 1 points in d dimensions: the weights of the points are Dirichlet."""

    to_weights: Array  # (d + 1, d + 1), applied to (1, θ)
    concentrations: Array
    log_constant: Scalar

    @classmethod
    def of(cls, points: np.ndarray, concentrations: np.ndarray) -> "SimplexMeans | None":
        corners = np.vstack([np.ones(points.shape[1]), points])
        if corners.shape[0] != corners.shape[1] or np.linalg.matrix_rank(corners) < len(corners):
            return None
        constant = special.gammaln(concentrations.sum()) - special.gammaln(concentrations).sum()
        return cls(np.linalg.inv(corners), concentrations, constant - np.linalg.slogdet(corners)[1])

    def log_density(self, theta: Array) -> Array:
        weights = self.to_weights[:, :1] + self.to_weights[:, 1:] @ theta
        # Only rounding puts a draw outside; like the edge itself, it then gets no weight.
        inside = jnp.all(weights > 0, axis=0)
        return jnp.where(inside, (self.concentrations - 1) @ log(weights) + self.log_constant, jnp.inf)


@pytree
class ShareDensity(Density):
    """A Beta(hits, misses) variable whose odds are multiplied by a constant."""

    hits: Scalar
    misses: Scalar
    odds: Scalar
    log_constant: Scalar

    @classmethod
    def of(cls, hits: float, misses: float, odds: float) -> "ShareDensity":
        return cls(*np.array([hits, misses, odds, misses * np.log(odds) - special.betaln(hits, misses)]))

    def log_density(self, theta: Array) -> Array:
        share, rest = theta[0], 1 - theta[0]
        logs = (self.hits - 1) * log(share) + (self.misses - 1) * log(rest) + self.log_constant
        logs -= (self.hits + self.misses) * log(share + self.odds * rest)
        return jnp.where((share > 0) & (rest > 0), logs, jnp.inf)  # as for `SimplexMeans`


@functools.lru_cache(maxsize=32)
def _level_tables(concentration: float, level: float) -> tuple[np.ndarray, np.ndarray]:
    """H(u) = P(Beta(φu, φ(1 − u)) ≥ level) at even nodes, and log H′ midway between them."""
    u = np.linspace(0, 1, _NODES)[1:-1]
    lower_tail = special.betainc(concentration * u, concentration * (1 - u), level)
    upper_tail = special.betainc(concentration * (1 - u), concentration * u, 1 - level)
    reached = np.pad(upper_tail, 1, constant_values=(0, 1))
    missed = np.pad(lower_tail, 1, constant_values=(1, 0))
    rise = np.where(reached[1:] < 0.5, np.diff(reached), -np.diff(missed))
    return reached, np.log(np.maximum(rise, 1e-300) * (_NODES - 1))


@pytree
class QuantileDensity(Density):
    """P(θ ≤ t) = H(G₀(t)). On a grid, or for a discrete base, this is the mass of t's cell."""

    marginal: Marginal
    reached: Array
    log_slope: Array
    grid: Scalar
    discrete: bool = static()

    @classmethod
    def of(
        cls, marginal: Marginal, concentration: float, level: float, grid: float, discrete: bool
    ) -> "QuantileDensity":
        return cls(marginal, *_level_tables(concentration, level), np.float64(grid), discrete)

    def log_density(self, theta: Array) -> Array:
        t = theta[0]
        if self.discrete:
            log_base = self.marginal.log_prob(jnp.round(t).astype(int))
            high = self.marginal.cdf(t)
            low, log_width = high - jnp.exp(log_base), jnp.zeros(())
        else:
            log_base = self.marginal.log_prob(t)
            low, high = (jnp.nan_to_num(self.marginal.cdf(t + side * self.grid / 2)) for side in (-1, 1))
            log_width = jnp.log(jnp.where(self.grid > 0, self.grid, 1))
        low, high = jnp.clip(low, 0, 1) * (_NODES - 1), jnp.clip(high, 0, 1) * (_NODES - 1)
        # Differences lose their digits in a light cell, where the slope is as good.
        light = log_base + interpolate(self.log_slope, (low + high) / 2 - 0.5)
        heavy = jnp.log(interpolate(self.reached, high) - interpolate(self.reached, low)) - log_width
        return jnp.where((high - low > 8) & (heavy + log_width > -25), heavy, light)
