"""The dependence among three or more normal scores, as an ensemble of Gaussian mixtures.

Each member is fitted by EM to its own share of the draws. Their mean log density is the estimate, and their
disagreement is its error.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.density.interface import TAIL_DRAWS
from tajax.numerics.blocking import map_draws
from tajax.numerics.linalg import pair_products
from tajax.numerics.runtime import Kernel, parallel_map, pytree

MEMBERS = 4
_COMPONENTS = 16
_PIECE = 2**11
_DRAWS_PER_NUMBER = 30
_ITERATIONS = 60


def _quadratic_terms(scores: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(scores[:1]), scores, pair_products(scores)])


@pytree
class CopulaMixture:
    coefficients: Any  # (members, components, terms): each component's log density is a quadratic
    shares: Any  # (members,)
    tail_level: Any

    def log_joint(self, scores: Array) -> Array:
        return self.shares @ jax.nn.logsumexp(self.coefficients @ _quadratic_terms(scores), axis=1)

    def log_ratio(self, scores: Array) -> Array:
        return self.log_joint(scores) + jnp.sum(scores**2 + np.log(2 * np.pi), axis=0) / 2


@Kernel
def _expectation_step(coefficients: Array, scores: Array) -> tuple[Array, Array]:
    terms = _quadratic_terms(scores)
    logs = coefficients @ terms
    total = jax.nn.logsumexp(logs, axis=0)
    return jnp.exp(logs - total) @ terms.T, jnp.sum(total)


@Kernel
def _log_joint(mixture: CopulaMixture, scores: Array) -> Array:
    return mixture.log_joint(scores)


def _coefficients(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    size = means.shape[1]
    first, second = np.tril_indices(size)
    precisions = np.linalg.inv(covariances)
    linear = np.einsum("kij,kj->ki", precisions, means)
    spread = np.linalg.slogdet(2 * np.pi * covariances)[1]
    constant = np.log(weights / weights.sum()) - (np.sum(linear * means, axis=1) + spread) / 2
    # Unused components weigh nothing; they keep the kernels' shapes fixed.
    padded = np.zeros((_COMPONENTS, 1 + size + len(first)))
    padded[:, 0] = -1e30
    padded[: len(weights)] = np.column_stack(
        [constant, linear, -precisions[:, first, second] / (1 + (first == second))]
    )
    return padded


def _sums(coefficients: np.ndarray, pieces: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Responsibility-weighted sums of the quadratic terms, and the mean log likelihood."""
    results = [_expectation_step(coefficients.astype(np.float32), piece) for piece in pieces]
    return np.sum([r[0] for r in results], axis=0, dtype=float), float(np.mean([r[1] for r in results])) / _PIECE


def _fit_member(pieces: list[np.ndarray], components: int, generator: np.random.Generator) -> np.ndarray:
    size = len(pieces[0])
    first, second = np.tril_indices(size)
    # A Dirichlet process makes θ a scale mixture, so the components start at different scales.
    scales = np.geomspace(0.3, 2, components) if components > 1 else np.ones(1)
    coefficients = _coefficients(
        np.ones(components), 0.3 * generator.standard_normal((components, size)), scales[:, None, None] * np.eye(size)
    )
    previous = -np.inf
    for _ in range(_ITERATIONS):
        sums, likelihood = _sums(coefficients, pieces)
        weights = sums[:components, 0] + 1e-6
        means = sums[:components, 1 : 1 + size] / weights[:, None]
        scatter = np.zeros((components, size, size))
        scatter[:, first, second] = scatter[:, second, first] = sums[:components, 1 + size :]
        scatter -= weights[:, None, None] * means[:, :, None] * means[:, None, :]
        # A few pseudo-draws of a round component keep a light one from collapsing.
        typical = np.trace(scatter, axis1=1, axis2=2) / (size * weights) + 1e-3
        covariances = (scatter + 2 * size * typical[:, None, None] * np.eye(size)) / (weights + 2 * size)[:, None, None]
        coefficients = _coefficients(weights, means, covariances)
        if likelihood - previous < 5e-5:
            break
        previous = likelihood
    return coefficients


def fit_copula_mixture(scores: np.ndarray, generator: np.random.Generator) -> list[CopulaMixture]:
    """Fit to scores (d, draws). The best fit comes first, and then one variant for each member."""
    size, count = scores.shape
    # Too few draws to fill the pieces are used again.
    filled = scores[:, np.arange(max(count // (MEMBERS * _PIECE), 1) * MEMBERS * _PIECE) % count].astype(np.float32)
    shares = [np.split(part, part.shape[1] // _PIECE, axis=1) for part in np.split(filled, MEMBERS, axis=1)]
    numbers = (size + 1) * (size + 2) // 2
    components = int(np.clip(count // (MEMBERS * numbers * _DRAWS_PER_NUMBER), 2, _COMPONENTS))
    generators = generator.spawn(MEMBERS)

    def ensemble(components: int) -> np.ndarray:
        return np.stack(list(parallel_map(lambda m: _fit_member(shares[m], components, generators[m]), range(MEMBERS))))

    candidates = ensemble(1), ensemble(components)
    best = max(candidates, key=lambda fits: sum(_sums(fits[m], shares[m - 1])[1] for m in range(MEMBERS)))
    even = np.full(MEMBERS, 1 / MEMBERS)
    logs = map_draws(_log_joint, CopulaMixture(best, even, np.float64(0)), scores[:, : 2**15])
    level = np.quantile(logs, min(TAIL_DRAWS / len(logs), 0.5))
    leaning = even + (np.eye(MEMBERS) - even) / np.sqrt(MEMBERS - 1)
    return [CopulaMixture(best, weights, level) for weights in (even, *leaning)]
