"""The effective likelihood: q(θ | data) / q(θ)."""

from collections.abc import Callable, Sequence

import numpy as np

from tajax.density.discrete import estimate_masses
from tajax.density.estimate import estimate_density
from tajax.density.interface import log_density
from tajax.engine.point_masses import point_masses
from tajax.engine.random import host_generator
from tajax.errors import TajaxError
from tajax.results.reweighting_cache import ReweightingCache
from tajax.results.smoothing import smoothed

WIDE_KERNEL = 0.8  # in sds. A quantile's draws pile up on the data, so only so wide a kernel sees a density.
_MOST_OF_THE_DRAWS, _MOST_OF_THE_KERNEL = 0.3, 0.45  # that one point mass may hold


def require_a_density(names: Sequence[str], draws: np.ndarray, purpose: str, at: np.ndarray | None = None) -> None:
    """Refuse point masses so heavy that a smoothed density, anywhere or `at` a point, would show only the kernel."""
    for index, (name, row) in enumerate(zip(names, draws, strict=True)):
        if not (masses := point_masses(row)).are_coarse:
            continue
        heaviest = np.argmax(masses.shares)
        value, share = masses.values[heaviest], masses.shares[heaviest]
        dominates = share > _MOST_OF_THE_DRAWS
        if not dominates and at is not None:
            logs = -(((row - at[index]) / (WIDE_KERNEL * row.std())) ** 2) / 2
            dominates = np.average(row == value, weights=np.exp(logs - logs.max())) > _MOST_OF_THE_KERNEL
        if dominates:
            raise TajaxError(
                f"{purpose} needs a density, as the prior is continuous, but {name!r} has point masses: {share:.0%} of "
                f"the proposal's draws are exactly {value:.12g}. Fit again with a discrete prior, such as "
                '"DiscreteUniform(-2, 2)", in units that make its values whole numbers. Or ask for a probability.'
            )


def _stored_log_q(cache: ReweightingCache) -> Callable[[np.ndarray], np.ndarray]:
    if len(cache.indices) > 1:
        raise TajaxError("A saved posterior keeps q only for a prior on one parameter. Fit again, and use that result.")
    known = np.concatenate([cache.unweighted[cache.indices[0]], cache.kept[cache.indices[0]]])
    logs = np.concatenate([cache.unweighted_log_q, cache.kept_log_q])
    order = np.flatnonzero(np.isfinite(logs))[np.argsort(known[np.isfinite(logs)])]
    return lambda theta: np.interp(theta[0], known[order], logs[order])


def effective_likelihood(
    cache: ReweightingCache, theta: np.ndarray, log_q: Callable[[np.ndarray], np.ndarray] | None, discrete: bool
) -> np.ndarray:
    """At θ (places, points). It is NaN beyond the proposal's draws, where nothing is known of it."""
    draws, generator = cache.unweighted[cache.indices], host_generator("likelihood")
    if discrete:
        log_posterior = log_density(estimate_masses(draws, generator).density, theta)
    elif len(draws) == 1 and point_masses(draws[0]).exist:
        # A quantile's draws pile up on the data. Only a smoothed version can be set against a density.
        points = np.linspace(draws.min(), draws.max(), 1024)
        log_posterior = np.log(np.interp(theta[0], points, smoothed(draws[0], None, points, widen=3)) + 1e-300)
    else:
        bounds = np.tile([-np.inf, np.inf], (len(draws), 1))
        log_posterior = log_density(estimate_density(draws, bounds, generator, with_error=False).density, theta)
    seen = np.all((theta >= draws.min(axis=1)[:, None]) & (theta <= draws.max(axis=1)[:, None]), axis=0)
    with np.errstate(over="ignore"):
        return np.where(seen, np.exp(log_posterior - (log_q or _stored_log_q(cache))(theta)), np.nan)
