"""A column's distribution, for closed forms of q. NumPyro's is used only if it agrees with its own draws."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from tajax.distributions import supports
from tajax.engine.arrays import Array, Marginal
from tajax.engine.kernel import Kernel
from tajax.engine.runtime import pytree

# The test suite puts these through the check, so that an ordinary fit need not compile it.
CHECKED = (
    dist.Cauchy, dist.Exponential, dist.Gumbel, dist.Laplace, dist.Logistic, dist.LogNormal, dist.Normal, dist.Uniform,
)  # fmt: skip


@pytree
class Compound:
    """A mixture or a transform, with its true support."""

    distribution: dist.Distribution
    interior: np.ndarray  # (2,): a cell of a grid may be centred just outside, and then takes the density at the edge

    def log_prob(self, x: Array) -> Array:
        return supports.log_prob(self.distribution, jnp.clip(x, *self.interior))

    def cdf(self, x: Array) -> Array:
        return supports.cdf(self.distribution, jnp.asarray(x))


@Kernel
def _evaluate(marginal: Marginal, points: Array, steps: Array) -> tuple[Array, Array]:
    return marginal.cdf(points + steps), jnp.exp(marginal.log_prob(points))


def agrees(marginal: Marginal, sample: np.ndarray, discrete: bool) -> bool:
    """Whether the distribution function follows the sample, and the density follows the distribution function."""
    values, counts = np.unique(sample, return_counts=True)
    if not np.isfinite(values).all() or (discrete and np.any(values % 1)):
        return False
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    step = np.ones_like(values) if discrete else np.minimum(np.minimum(gaps[:-1], gaps[1:]), 1e300) / 100
    points, step = np.repeat(values, counts), np.repeat(step, counts)  # one length, and so one kernel
    try:
        (below, at, above), density = _evaluate(
            marginal, points.astype(int) if discrete else points, np.outer([-1, 0, 1], step)
        )
    except Exception:  # no distribution function, or a user's class that cannot pass into a kernel
        return False
    seen = np.repeat(np.cumsum(counts), counts) / len(sample)
    size = len(sample)
    follows = np.abs(at - seen) <= 5 * np.sqrt(seen * (1 - seen) / size) + 15 / size
    if discrete:  # below the support there may be no value
        rise, mass = at - np.where(np.isnan(below), 0, below), density
    else:
        rise = above - below
        mass = density * ((points + step) - (points - step))
    # A few steps may cross an edge or a jump of the density, but none may hide a point mass.
    misses = np.sum(~np.isclose(rise, mass, rtol=1e-3, atol=1e-11))
    return bool(follows.all() and misses <= 8 and not np.any(np.abs(rise - mass) > 1 / size))


def checked_marginal(
    distribution: dist.Distribution, sample: Callable[[], np.ndarray], discrete: bool
) -> Marginal | None:
    marginal: Marginal = distribution
    if supports.parts(distribution):
        ends = np.array(supports.bounds(distribution))
        margins = 0 if discrete else np.maximum(1e-15 * np.abs(np.nan_to_num(ends)), 1e-300)
        marginal = Compound(distribution, ends + np.array([1, -1]) * margins)
    return marginal if type(distribution) in CHECKED or agrees(marginal, sample(), discrete) else None
