"""Which model of q serves best in many dimensions: the one in tajax, or rivals trained by Optax.

The score is the error in the slope of log q where a posterior would lie, which is what moves that posterior.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpyro import distributions as dist
from scipy import stats

from tajax.density.estimate import estimate_density
from tajax.density.interface import log_density

LogDensity = Callable[[np.ndarray], np.ndarray]  # of points (count, d)
_DRAWS = 2**17
_POSTERIOR_SD = 0.3


def _trained(log_density: Callable[[Any, jax.Array], jax.Array], parameters: Any, draws: np.ndarray) -> LogDensity:
    """Fit by Adam, on the asinh scale so that the tails cannot rule the gradient."""
    steps, data = 2000, jnp.asarray(np.arcsinh(draws), jnp.float32)
    optimizer = optax.chain(optax.clip_by_global_norm(10), optax.adam(optax.cosine_decay_schedule(0.01, steps)))

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        batch = data[jax.random.randint(key, (512,), 0, len(data))]
        updates, state = optimizer.update(jax.grad(lambda p: -log_density(p, batch).mean())(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    fitted = jax.lax.scan(step, (parameters, optimizer.init(parameters)), jax.random.split(jax.random.key(0), steps))[
        0
    ][0]
    return lambda x: (
        np.asarray(log_density(fitted, jnp.asarray(np.arcsinh(x), jnp.float32))) - np.log1p(x * x).sum(axis=1) / 2
    )


def _mixture(draws: np.ndarray) -> LogDensity:
    size, count = draws.shape[1], 8
    noise = np.random.default_rng(0).normal(size=(count, size))
    start = {
        "logits": jnp.zeros(count),
        "means": 0.5 * noise,
        "shear": jnp.zeros((count, size, size)),
        "scales": 0 * noise,
        "freedom": 2.0,
    }

    def log_density(p: Any, u: jax.Array) -> jax.Array:
        whiten = jnp.tril(p["shear"], -1) + jnp.exp(p["scales"])[:, None] * jnp.eye(size)
        squares = jnp.sum(jnp.einsum("kij,nkj->nki", whiten, u[:, None] - p["means"]) ** 2, axis=2)
        freedom, lgamma = 1 + jnp.exp(p["freedom"]), jax.scipy.special.gammaln
        constant = lgamma((freedom + size) / 2) - lgamma(freedom / 2) - size / 2 * jnp.log(freedom * np.pi)
        logs = (
            jax.nn.log_softmax(p["logits"])
            + p["scales"].sum(axis=1)
            - (freedom + size) / 2 * jnp.log1p(squares / freedom)
        )
        return constant + jax.nn.logsumexp(logs, axis=1)

    return _trained(log_density, jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), start), draws)


def _flow(draws: np.ndarray) -> LogDensity:
    """A masked autoregressive flow of three layers, on a t base."""
    size, hidden = draws.shape[1], 64
    ranks = np.arange(hidden) % (size - 1)
    into = np.arange(size)[:, None] <= ranks
    out_of = np.tile(ranks[:, None] < np.arange(size), 2)
    generator = np.random.default_rng(0)
    layers = [
        [
            0.3 * generator.normal(size=into.shape),
            generator.normal(size=hidden),
            np.zeros(out_of.shape),
            np.zeros(2 * size),
        ]
        for _ in range(3)
    ]

    def log_density(p: Any, u: jax.Array) -> jax.Array:
        total = 0.0
        for first, first_bias, second, second_bias in p["layers"]:
            shift, log_scale = jnp.split(
                jnp.tanh(u @ (first * into) + first_bias) @ (second * out_of) + second_bias, 2, axis=1
            )
            u = ((u - shift) * jnp.exp(-log_scale))[:, ::-1]
            total = total - log_scale.sum(axis=1)
        return total + dist.StudentT(1 + jnp.exp(p["freedom"])).log_prob(u).sum(axis=1)

    return _trained(
        log_density, jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), {"layers": layers, "freedom": 2.0}), draws
    )


def _local_fit(draws: np.ndarray) -> LogDensity:
    """A log-quadratic through the nearest twentieth of the draws, by its closed form under a Gaussian kernel."""
    squares = np.sum((draws - 1) ** 2, axis=1)
    width = np.quantile(squares, 0.05) / draws.shape[1]
    weights = np.exp(-(squares - squares.min()) / (2 * width))
    law = stats.multivariate_normal(np.average(draws, 0, weights), np.cov(draws.T, aweights=weights))
    return lambda x: law.logpdf(x) + np.sum((x - 1) ** 2, axis=1) / (2 * width)


def _ours(draws: np.ndarray) -> LogDensity:
    estimate = estimate_density(
        draws.T.copy(), np.tile([-np.inf, np.inf], (draws.shape[1], 1)), np.random.default_rng(0)
    )
    return lambda x: log_density(estimate.density, x.T.copy())


_MODELS = {"tajax": _ours, "t mixture (Optax)": _mixture, "flow (Optax)": _flow, "local fit": _local_fit}


def run() -> list[dict[str, Any]]:
    rows = []
    for size in (6, 20):
        elliptical = stats.multivariate_t(np.zeros(size), 0.3 + 0.7 * np.eye(size), df=4)
        truths = {
            "Cauchy columns": (
                stats.cauchy.rvs(size=(_DRAWS, size), random_state=0),
                lambda x: stats.cauchy.logpdf(x).sum(axis=1),
            ),
            "elliptical t": (elliptical.rvs(_DRAWS, random_state=0), elliptical.logpdf),
        }
        scores = np.random.default_rng(1).normal(size=(8192, size))
        for name, (draws, truth) in truths.items():
            row = {"q": name, "dimensions": size}
            points = 1 + _POSTERIOR_SD * scores
            for model, fit in _MODELS.items():
                started = time.perf_counter()
                errors = fit(draws)(points) - truth(points)
                row[f"{model}: worst shift, sd"] = float(np.abs((errors - errors.mean()) @ scores / len(scores)).max())
                row[f"{model}: s"] = time.perf_counter() - started
            rows.append(row)
    return rows
