"""Blocked Gibbs for a truncated mixture (Ishwaran and James, JASA 2001), for one chain.

Within a component, continuous covariates are jointly normal, factors are independent, and each response is a
linear or logistic regression on all that come before it (Hannah, Blei and Powell, JMLR 2011). With no factors
and no responses this is a mixture of Gaussians. Continuous values are standardised.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from tajax.engine import random
from tajax.engine.arrays import Array, Scalar
from tajax.engine.elementary import softplus
from tajax.engine.linalg import each_matrix
from tajax.engine.runtime import pytree, static

_WITHIN_SHARE = 0.15  # of the data's variance that a component is expected to have
# How many rows a component's centre is worth beforehand. Gaussians spread 1.7 times as widely as the data. With
# responses they spread only as the data do, because a regression extrapolates wildly from a far component.
_CENTRE_ROWS, _CENTRE_ROWS_WITH_RESPONSES = 0.05, 0.15
_NOISE_SHARE = 0.3  # of the pooled residual variance; a coefficient then differs from the pooled one by a residual sd
_EXTRA_FREEDOM = 4
_NOISE_SHAPE = 3.0
_LOGISTIC_SD = 1.5


class Observations(NamedTuple):
    continuous: Array  # (covariates, rows)
    codes: Array  # (factors, rows)
    responses: Array  # (responses, rows); NaN where one is not observed
    present: Array  # (rows,): 0 for the padding


class Parameters(NamedTuple):
    """Each has the components on its first axis."""

    weights: Array
    means: Array
    roots: Array  # Cholesky factors of the covariances
    shares: tuple[Array, ...]
    coefficients: tuple[Array, ...]
    noise: tuple[Array, ...]  # residual sds; 0 for a logistic response


def _bits(state: Array, label: str, *shape: int) -> Array:
    return random.word(random.branch(state, label), jnp.arange(np.prod(shape, dtype=int)).reshape(shape))


def _normal(state: Array, label: str, *shape: int) -> Array:
    return random.normal(_bits(state, label, *shape)).astype(float)


def _gamma(state: Array, label: str, shape: Array) -> Array:
    return random.gamma(_bits(state, label, *shape.shape), shape) + 1e-300


def _cholesky(matrices: Array) -> Array:
    return each_matrix(jnp.linalg.cholesky, matrices)


def _solved(roots: Array, vectors: Array) -> Array:
    return each_matrix(lambda root, vector: cho_solve((root, True), vector), roots, vectors)


def _gaussian_draw(root: Array, noise: Array) -> Array:
    """From Normal(0, (root·rootᵀ)⁻¹), for each component."""
    return each_matrix(functools.partial(solve_triangular, trans=1, lower=True), root, noise)


@pytree
class MixturePrior:
    concentration: Scalar
    correlation: Array  # of the continuous covariates in the data
    residual_variances: Array  # of the responses in the data, given what comes before them
    pooled: tuple[Array, ...]  # the coefficients of those regressions
    components: int = static()
    levels: tuple[int, ...] = static()
    is_binary: tuple[bool, ...] = static()  # for each response

    def terms(
        self, continuous: Iterable[Array], codes: Iterable[Array], earlier: Iterable[Array], like: Array
    ) -> Array:
        """What a response is regressed on, as (terms, ...)."""
        dummies = [code == level for code, count in zip(codes, self.levels, strict=True) for level in range(1, count)]
        parts = [jnp.ones(like.shape), *continuous, *dummies, *map(jnp.nan_to_num, earlier)]
        return jnp.stack([jnp.broadcast_to(part, like.shape).astype(float) for part in parts])

    def _terms_of(self, rows: Observations, index: int) -> Array:
        return self.terms(rows.continuous, rows.codes, rows.responses[:index], rows.responses[index])

    def memberships(self, parameters: Parameters, rows: Observations, state: Array) -> Array:
        """Draw each row's component, as indicators (components, rows). This leaves F, and so θ, as it is."""
        logs = jnp.log(parameters.weights)[:, None] + jnp.zeros(rows.continuous.shape[1])
        if len(rows.continuous):
            whiten = each_matrix(lambda root: solve_triangular(root, jnp.eye(len(root)), lower=True), parameters.roots)
            z = whiten @ rows.continuous - whiten @ parameters.means[..., None]
            logs += jnp.log(jnp.diagonal(whiten, axis1=1, axis2=2)).sum(axis=1)[:, None] - jnp.sum(z * z, axis=1) / 2
        for shares, codes in zip(parameters.shares, rows.codes, strict=True):
            logs += jnp.log(shares)[:, codes]
        for index, (y, binary) in enumerate(zip(rows.responses, self.is_binary, strict=True)):
            fitted = parameters.coefficients[index] @ self._terms_of(rows, index)
            noise = parameters.noise[index][:, None]
            term = -softplus((1 - 2 * y) * fitted) if binary else -jnp.log(noise) - ((y - fitted) / noise) ** 2 / 2
            logs += jnp.where(jnp.isnan(y), 0, term)
        running = np.tri(self.components) @ jnp.exp(logs - jnp.max(logs, axis=0))
        labels = jnp.sum(running < running[-1] * random.uniform(_bits(state, "labels", logs.shape[1])), axis=0)
        return (labels == jnp.arange(self.components)[:, None]).astype(float)

    def given(self, members: Array, rows: Observations, current: Parameters | None, state: Array) -> Parameters:
        """Move F given the labels, reversibly: an exact draw, but for a Metropolis step on logistic coefficients.

        With no `current` parameters there must be no rows, and this draws from the prior.
        """
        members = members * rows.present
        counts = members.sum(axis=1)
        later = counts[::-1].cumsum()[::-1] - counts
        stay, go = _gamma(state, "sticks", jnp.stack([1 + counts, self.concentration + later]))
        passed = jnp.cumprod(go / (stay + go))[:-1]
        weights = jnp.append((stay / (stay + go))[:-1], 1) * jnp.concatenate([jnp.ones(1), passed])
        shares = []
        for index, (codes, count) in enumerate(zip(rows.codes, self.levels, strict=True)):
            drawn = _gamma(state, f"shares {index}", 1 + members @ (codes[:, None] == jnp.arange(count)))
            shares.append(drawn / drawn.sum(axis=1, keepdims=True))
        fits = []
        for index, (y, binary) in enumerate(zip(rows.responses, self.is_binary, strict=True)):
            arguments = (
                members * ~jnp.isnan(y),
                self._terms_of(rows, index),
                jnp.nan_to_num(y),
                random.branch(state, f"response {index}"),
            )
            if binary:
                fits.append(_logistic(*arguments, None if current is None else current.coefficients[index]))
            else:
                fits.append(_linear(*arguments, self.pooled[index], _NOISE_SHARE * self.residual_variances[index]))
        means, roots = self._gaussians(members, counts, rows.continuous, state)
        return Parameters(
            weights, means, roots, tuple(shares), tuple(fit[0] for fit in fits), tuple(fit[1] for fit in fits)
        )

    def _gaussians(self, members: Array, counts: Array, z: Array, state: Array) -> tuple[Array, Array]:
        """From the normal-inverse-Wishart posterior of each component."""
        size, components = len(z), self.components
        if not size:
            return jnp.zeros((components, 0)), jnp.zeros((components, 0, 0))
        precision = ((_CENTRE_ROWS_WITH_RESPONSES if self.is_binary else _CENTRE_ROWS) + counts)[:, None]
        centre = members @ z.T / precision
        squares = (members @ (z[:, None] * z).reshape(size * size, z.shape[1]).T).reshape(components, size, size)
        scatter = (
            (_EXTRA_FREEDOM - 1) * _WITHIN_SHARE * self.correlation
            + squares
            - precision[..., None] * centre[:, :, None] * centre[:, None]
        )
        # Bartlett's factor with its degrees of freedom in rising order, so that the product stays lower triangular.
        freedom = _EXTRA_FREEDOM + counts[:, None] + 1 + jnp.arange(size)
        bartlett = jnp.tril(_normal(state, "wishart", components, size, size), -1)
        bartlett += jnp.sqrt(2 * _gamma(state, "chi", freedom / 2))[..., None] * jnp.eye(size)
        roots = each_matrix(lambda a, b: solve_triangular(a, b.T, trans=1, lower=True).T, bartlett, _cholesky(scatter))
        return centre + jnp.sum(roots * _normal(state, "means", components, 1, size), axis=2) / jnp.sqrt(
            precision
        ), roots

    def draw(self, state: Array) -> Parameters:
        none = Observations(
            jnp.zeros((len(self.correlation), 0)),
            jnp.zeros((len(self.levels), 0), int),
            jnp.zeros((len(self.is_binary), 0)),
            jnp.zeros(0),
        )
        return self.given(jnp.zeros((self.components, 0)), none, None, state)


def _linear(
    members: Array, x: Array, y: Array, state: Array, pooled: Array, expected_variance: Array
) -> tuple[Array, Array]:
    """From the normal-inverse-gamma posterior, whose prior is centred on the `pooled` regression."""
    y = y - pooled @ x
    root = _cholesky(jnp.einsum("kn,in,jn->kij", members, x, x) + _NOISE_SHARE * jnp.eye(len(x)))
    moments = members @ (x * y).T
    centre = _solved(root, moments)
    squares = jnp.maximum(members @ (y * y) - jnp.sum(centre * moments, axis=1), 0)
    noise = jnp.sqrt(
        ((_NOISE_SHAPE - 1) * expected_variance + squares / 2)
        / _gamma(state, "noise", _NOISE_SHAPE + members.sum(axis=1) / 2)
    )
    return pooled + centre + noise[:, None] * _gaussian_draw(root, _normal(state, "coefficients", *centre.shape)), noise


def _logistic(members: Array, x: Array, y: Array, state: Array, current: Array | None) -> tuple[Array, Array]:
    """A Metropolis step from a normal about one Newton step (Gamerman, 1997). It is exact for an empty component."""
    noise = _normal(state, "coefficients", len(members), len(x))
    nothing = jnp.zeros(len(members))
    if current is None:
        return _LOGISTIC_SD * noise, nothing

    def local(beta: Array) -> tuple[Array, Array, Array]:
        fitted = beta @ x
        chance = jax.nn.sigmoid(fitted)
        root = _cholesky(
            jnp.einsum("kn,in,jn->kij", members * chance * (1 - chance), x, x) + jnp.eye(len(x)) / _LOGISTIC_SD**2
        )
        gradient = (members * (y - chance)) @ x.T - beta / _LOGISTIC_SD**2
        log_target = -jnp.sum(members * softplus((1 - 2 * y) * fitted), axis=1) - jnp.sum(beta**2, axis=1) / (
            2 * _LOGISTIC_SD**2
        )
        # The normalising constant of the proposal made from here goes with the target's value here.
        log_root = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return beta + _solved(root, gradient), root, log_target + log_root

    centre, root, old = local(current)
    # Far from the mode Newton's step overshoots for ever, so half of the moves are a small random walk instead.
    walks = (_bits(state, "walk", len(members)) >> 63 == 0) & (members.sum(axis=1) > 0)
    stride = jnp.where(walks, 1 / np.sqrt(len(x)), 1)[:, None]
    proposed = jnp.where(walks[:, None], current, centre) + stride * _gaussian_draw(root, noise)
    centre, root, new = local(proposed)
    back = jnp.sum(root * (current - jnp.where(walks[:, None], proposed, centre))[..., None], axis=1) / stride
    gain = new - old + jnp.sum(noise**2 - back**2, axis=1) / 2
    return jnp.where(
        (gain > -random.exponential(_bits(state, "accept", len(members))))[:, None], proposed, current
    ), nothing
