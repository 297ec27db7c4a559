"""The scale on which a density is estimated: unbounded, uncorrelated, and with its tails pulled in.

Every step rests on medians and robust scatter, because a tenth of the draws may be astronomically large.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine import elementary
from tajax.engine.arrays import Array, Scalar
from tajax.engine.fusion import materialise, unaliased
from tajax.engine.runtime import pytree
from tajax.errors import TajaxError

_WORTH_ROTATING = 0.1


def unbound(theta: Array, lower: Array, upper: Array, pivot: Array, xp: ModuleType) -> tuple[Array, Array]:
    """Map (lower, upper) to the line, by a log or a logit where bounded. Also returns the log Jacobian.

    Ratios to the `pivot` keep the digits of values that are huge and close together.
    """
    lower, upper, pivot = lower[:, None], upper[:, None], pivot[:, None]
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    below, above = xp.where(has_lower, pivot - lower, 1), xp.where(has_upper, upper - pivot, 1)

    def log_ratio(bounded: Array, bound: Array, reach: Array) -> Array:
        if xp is np:
            return np.where(bounded, np.log((theta - bound) / reach), 0)
        return lax.cond(
            jnp.any(bounded),
            lambda: jnp.where(bounded, elementary.log(unaliased((theta - bound) * materialise(1 / reach))), 0),
            lambda: jnp.zeros_like(theta),
        )

    constant = xp.log(xp.where(has_lower & has_upper, upper - lower, 1) / below / above)
    constant = constant if xp is np else materialise(constant)
    from_lower = log_ratio(has_lower, lower, below)
    from_upper = log_ratio(has_upper, upper, -above)
    return xp.where(has_lower | has_upper, from_lower - from_upper, theta - pivot), constant - from_lower - from_upper


@pytree
class Frame:
    lower: Array
    upper: Array
    pivot: Array
    rotation: Array  # (d, d), lower triangular
    centre: Array
    log_determinant: Scalar

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """u = asinh x, where x is θ unbounded and whitened; and log |dx/dθ|."""
        free, log_jacobian = materialise(unbound(materialise(theta), self.lower, self.upper, self.pivot, jnp))
        size = len(theta)
        rotated = sum(self.rotation[:, j, None] * free[j] for j in range(size)) if size <= 4 else self.rotation @ free
        x = materialise(rotated - self.centre[:, None])
        magnitude = jnp.minimum(jnp.abs(x), 1e30)
        u = jnp.sign(x) * elementary.log_positive((magnitude + jnp.sqrt(magnitude**2 + 1)).astype(jnp.float32))
        return materialise((u, jnp.asarray(sum(log_jacobian) + self.log_determinant)))

    def on_host(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            is_bounded = np.isfinite([self.lower, self.upper]).any()
            free, log_jacobian = (
                unbound(theta, self.lower, self.upper, self.pivot, np)
                if is_bounded
                else (theta - self.pivot[:, None], np.zeros((1, 1)))
            )
            x = (self.rotation * free if len(theta) == 1 else self.rotation @ free) - self.centre[:, None]
            return np.arcsinh(np.clip(x, -1e30, 1e30).astype(np.float32)), np.sum(
                log_jacobian, axis=0
            ) + self.log_determinant


def _centre_and_width(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Medians and widths along the last axis. The width is the core's, even if most draws are far outside it."""
    ordered = np.sort(x, axis=-1)
    at = {level: ordered[:, round(level * (x.shape[1] - 1))] for level in (0.25, 0.45, 0.5, 0.55, 0.75)}
    width = np.minimum(at[0.75] - at[0.25], 10 * (at[0.55] - at[0.45]))
    return at[0.5], np.where(width > 0, width, np.maximum(np.ptp(x, axis=-1), 1e-300))


def _robust_whitening(x: np.ndarray) -> np.ndarray:
    """A triangular matrix that decorrelates x (d, draws), from the scatter of a multivariate Cauchy fit."""
    size = len(x)
    x, whiten = np.clip(x, -1e100, 1e100), np.eye(size)
    for iteration in range(200):
        weights = 1 / (1 + np.sum(x * x, axis=0))
        x = x - (x @ weights / weights.sum())[:, None]
        scatter = (x * weights) @ x.T / weights.sum()
        spread = np.sqrt(np.diag(scatter))
        correlation = np.abs(scatter / spread / spread[:, None] - np.eye(size)).max()
        # Rotating independent heavy-tailed columns by a chance correlation would only mix their tails.
        if iteration == 0 and correlation < _WORTH_ROTATING / 2:
            break
        step = np.linalg.inv(np.linalg.cholesky(scatter + 1e-12 * np.diag(spread**2)))
        x, whiten = step @ x, step @ whiten
        if np.linalg.cond(whiten) > 1e6:
            raise TajaxError(
                "The parameters in the prior are tied by an exact relation, so they have no joint density. "
                "Put the prior on fewer of them, or centre the covariates."
            )
        if correlation < 0.02:
            break
    return whiten


def fit_frame(sample: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Frame:
    """Choose the frame from a `sample` (d, draws) that lies strictly inside the bounds."""
    pivot = _centre_and_width(sample)[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        free = np.asarray(unbound(sample, lower, upper, pivot, np)[0])
    rotation = np.diag(1 / _centre_and_width(free)[1])
    if len(sample) > 1:
        rotation = _robust_whitening(rotation @ free) @ rotation
    centre, width = _centre_and_width(rotation @ free)
    rotation, centre = rotation / (2 * width[:, None]), centre / (2 * width)
    return Frame(lower, upper, pivot, rotation, centre, np.sum(np.log(np.abs(np.diag(rotation)))))
