"""The dependence among three or more margins, as an ensemble of mixtures of multivariate t distributions.

The margins are carried to a t scale whose degrees of freedom are chosen by likelihood. With few, an elliptical
heavy-tailed density needs one component; with many, independent columns do. Each member of the ensemble is fitted
by EM to its own share of the draws. Their mean log density is the estimate, and their disagreement its error.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from tajax.density.interface import TAIL_DRAWS, interpolate
from tajax.engine.arrays import Array, Scalar
from tajax.engine.blocking import map_draws
from tajax.engine.fusion import joined, materialise, stacked
from tajax.engine.kernel import Kernel
from tajax.engine.linalg import pair_products
from tajax.engine.runtime import parallel_map, pytree

MEMBERS = 4
_FREEDOMS = (1e4, 24.0, 10.0, 5.0, 3.0, 2.0, 1.2)
_COMPONENTS = 16
_PIECE = 2**11
_DRAWS_PER_NUMBER = 40
_ITERATIONS = 50
_NORMAL_SCORES = np.linspace(-6, 6, 1201)


def _log_t_constant(freedom: float, size: int) -> float:
    return special.gammaln((freedom + size) / 2) - special.gammaln(freedom / 2) - size / 2 * np.log(freedom * np.pi)


@functools.cache
def _t_scale(freedom: float) -> tuple[np.ndarray, np.ndarray]:
    """For each normal score, the t score of the same rank and its log density."""
    t = -np.sign(_NORMAL_SCORES) * special.stdtrit(freedom, special.ndtr(-np.abs(_NORMAL_SCORES)))
    return t, _log_t_constant(freedom, 1) - (freedom + 1) / 2 * np.log1p(t * t / freedom)


@pytree
class Mixture:
    quadratics: Array  # (..., components, terms): each squared Mahalanobis distance, as a polynomial
    constants: Array  # (..., components)
    freedom: Scalar
    t_scores: Array
    log_margin: Array

    def components(self, scores: Array) -> tuple[Array, Array, Array]:
        """The polynomial's terms, the squared distances, and each component's log copula density."""
        position = materialise((scores - _NORMAL_SCORES[0].item()) * 100)
        t = stacked(interpolate(self.t_scores, row) for row in position)
        margins = sum(interpolate(self.log_margin, row) for row in position)
        terms = joined([jnp.ones_like(t[:1]), t, pair_products(t)])
        distances = jnp.maximum(self.quadratics @ terms, 0)
        logs = self.constants[..., None] - (self.freedom + len(t)) / 2 * jnp.log1p(distances / self.freedom)
        return terms, distances, materialise(logs - materialise(margins))


@pytree
class CopulaMixture:
    members: Mixture
    shares: Array  # (members,)
    tail_level: Scalar

    def log_ratio(self, scores: Array) -> Array:
        return self.shares @ jax.nn.logsumexp(self.members.components(scores)[2], axis=1)


@Kernel
def _expectation_step(mixture: Mixture, scores: Array) -> tuple[Array, Array, Array]:
    terms, distances, logs = mixture.components(scores)
    total = materialise(jax.nn.logsumexp(logs, axis=0))
    responsibilities = materialise(jnp.exp(logs - total))
    precisions = responsibilities * (mixture.freedom + len(scores)) / (mixture.freedom + distances)
    return jnp.sum(responsibilities, axis=1), precisions @ terms.T, jnp.mean(total)


def _log_joint(copula: CopulaMixture, scores: Array) -> Array:
    return copula.log_ratio(scores) - jnp.sum(scores**2 + np.log(2 * np.pi), axis=0) / 2


def _mixture(weights: np.ndarray, means: np.ndarray, scatters: np.ndarray, freedom: float) -> Mixture:
    size = means.shape[1]
    first, second = np.tril_indices(size)
    precisions = np.linalg.inv(scatters)
    linear = np.einsum("kij,kj->ki", precisions, means)
    quadratics = np.column_stack(
        [np.sum(linear * means, axis=1), -2 * linear, precisions[:, first, second] * (1 + (first != second))]
    )
    constants = np.log(weights / weights.sum()) + _log_t_constant(freedom, size) - np.linalg.slogdet(scatters)[1] / 2
    # Unused components weigh nothing; they keep the kernels' shapes fixed.
    unused = _COMPONENTS - len(weights)
    return Mixture(
        np.pad(quadratics, ((0, unused), (0, 0))),
        np.pad(constants, (0, unused), constant_values=-1e30),
        np.float64(freedom),
        *_t_scale(freedom),
    )


def _sums(mixture: Mixture, pieces: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
    """Each component's draws and weighted sums of the terms, and the mean log likelihood."""
    single = jax.tree.map(lambda array: array.astype(np.float32), mixture)
    counts, sums, likelihoods = zip(*(_expectation_step(single, piece) for piece in pieces), strict=True)
    return np.sum(counts, axis=0, dtype=float), np.sum(sums, axis=0, dtype=float), float(np.mean(likelihoods))


def _fit_member(pieces: list[np.ndarray], components: int, freedom: float, generator: np.random.Generator) -> Mixture:
    size = len(pieces[0])
    first, second = np.tril_indices(size)
    scales = np.geomspace(0.5, 1.5, components) if components > 1 else np.ones(1)
    centres = 0.4 * generator.standard_normal((components, size)) * (components > 1)
    mixture = _mixture(np.ones(components), centres, scales[:, None, None] * np.eye(size), freedom)
    previous = -np.inf
    for iteration in range(_ITERATIONS):
        counts, sums, likelihood = _sums(mixture, pieces)
        counts = counts[:components] + 1e-6
        weights = sums[:components, 0] + 1e-6
        means = sums[:components, 1 : 1 + size] / weights[:, None]
        scatter = np.zeros((components, size, size))
        scatter[:, first, second] = scatter[:, second, first] = sums[:components, 1 + size :]
        scatter -= weights[:, None, None] * means[:, :, None] * means[:, None, :]
        # A few pseudo-draws of a round component keep a light one from collapsing.
        round_part = np.abs(np.trace(scatter, axis1=1, axis2=2)) / (size * weights) + 1e-3
        scatter = (scatter + 2 * size * round_part[:, None, None] * np.eye(size)) / (weights + 2 * size)[:, None, None]
        mixture = _mixture(counts, means, scatter, freedom)
        # Components that start alike take a while to part.
        if likelihood - previous < 1e-4 and (components == 1 or iteration > 15):
            break
        previous = likelihood
    return mixture


def fit_copula_mixture(scores: np.ndarray, generator: np.random.Generator) -> list[CopulaMixture]:
    """Fit to normal scores (d, draws). The best fit comes first, and then one variant for each member."""
    size, count = scores.shape
    # Too few draws to fill the pieces are used again.
    filled = scores[:, np.arange(max(count // (MEMBERS * _PIECE), 1) * MEMBERS * _PIECE) % count].astype(np.float32)
    shares = [np.split(part, part.shape[1] // _PIECE, axis=1) for part in np.split(filled, MEMBERS, axis=1)]
    freedom = max(
        _FREEDOMS, key=lambda option: _sums(_fit_member(shares[0][:4], 1, option, generator), shares[1][:8])[2]
    )
    numbers = (size + 1) * (size + 2) // 2
    most = int(np.clip(count // (MEMBERS * numbers * _DRAWS_PER_NUMBER), 2, _COMPONENTS))
    generators = generator.spawn(MEMBERS)

    def ensemble(components: int) -> list[Mixture]:
        return list(parallel_map(lambda m: _fit_member(shares[m], components, freedom, generators[m]), range(MEMBERS)))

    best = max(
        ensemble(1), ensemble(most), key=lambda fits: sum(_sums(fits[m], shares[m - 1])[2] for m in range(MEMBERS))
    )
    members = dataclasses.replace(
        best[0],
        quadratics=np.stack([fit.quadratics for fit in best]),
        constants=np.stack([fit.constants for fit in best]),
    )
    even = np.full(MEMBERS, 1 / MEMBERS)
    logs = map_draws(_log_joint, CopulaMixture(members, even, np.float64(0)), scores[:, : 2**15])
    level = np.quantile(logs, min(TAIL_DRAWS / len(logs), 0.5))
    leaning = even + (np.eye(MEMBERS) - even) / np.sqrt(MEMBERS - 1)
    return [CopulaMixture(members, weights, level) for weights in (even, *leaning)]
