"""The density of a truncated distribution, however far out it is cut.

NumPyro's normalising constant is a difference of two probabilities, which both round to 1 or to 0 in a far tail.
Every base that it truncates is symmetric, so here the interval is mirrored into the lower tail, and taken in logs.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betainc, log_ndtr
from jax.typing import ArrayLike

Truncated: TypeAlias = (
    dist.LeftTruncatedDistribution | dist.RightTruncatedDistribution | dist.TwoSidedTruncatedDistribution
)


def _log_cdf(base: dist.Distribution, z: Array) -> Array:
    """At z scales from the centre."""
    if isinstance(base, dist.Normal):
        return log_ndtr(z, series_order=8)
    if isinstance(base, dist.Logistic):
        return jax.nn.log_sigmoid(z)
    far = jnp.abs(z)
    if isinstance(base, dist.Laplace):
        tail = -far - np.log(2)
    elif isinstance(base, dist.Cauchy):
        tail = jnp.log(jnp.arctan2(1.0, far) / np.pi)
    elif isinstance(base, dist.StudentT):
        df = jnp.asarray(base.df, float)
        tail = jnp.log(betainc(df / 2, 0.5, df / (df + far**2)) / 2)
    else:  # SoftLaplace, whose tail is a plain exponential beyond 20
        tail = jnp.log(2 / np.pi * jnp.arctan(jnp.exp(-jnp.minimum(far, 20)))) - jnp.maximum(far - 20, 0)
    return jnp.where(z < 0, tail, jnp.log1p(-jnp.exp(tail)))


def _log_mass(distribution: Truncated) -> Array:
    base = distribution.base_dist

    def standardised(end: ArrayLike) -> Array:
        return (jnp.asarray(end, float) - base.loc) / base.scale

    if isinstance(distribution, dist.LeftTruncatedDistribution):
        return _log_cdf(base, -standardised(distribution.low))
    if isinstance(distribution, dist.RightTruncatedDistribution):
        return _log_cdf(base, standardised(distribution.high))
    low, high = standardised(distribution.low), standardised(distribution.high)
    outer, inner = _log_cdf(base, jnp.stack([jnp.minimum(low, -high), jnp.minimum(high, -low)]))
    return inner + jnp.log(-jnp.expm1(outer - inner))


def log_prob(distribution: Truncated, value: ArrayLike) -> Array:
    """Within the interval. It is NaN if even the log of the interval's probability is out of reach."""
    log_mass = _log_mass(distribution)
    return distribution.base_dist.log_prob(value) - jnp.where(log_mass > -jnp.inf, log_mass, jnp.nan)


def peak(distribution: Truncated) -> tuple[float, float]:
    """The mode, and the sd of a normal distribution that is as high."""
    ends = (vars(distribution).get("low", -np.inf), vars(distribution).get("high", np.inf))
    mode = float(np.clip(distribution.base_dist.loc, *ends))
    return mode, float(jnp.exp(-log_prob(distribution, mode)) / np.sqrt(2 * np.pi))
