"""Keep what a fit found of the likelihood, and put another prior on it without new draws."""

import dataclasses

import numpy as np

from tajax.augmentation.checks import check_posterior, warn_of_a_missed_spike
from tajax.augmentation.priors import Prior, build_prior
from tajax.augmentation.weighting import PriorRatio, thinned
from tajax.density.interface import log_density
from tajax.distributions.models import Distributions
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, quoted, warn
from tajax.methods.analysis import fitting, robust_summary
from tajax.proposals.posterior import Sampled
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.posterior import Posterior
from tajax.results.reweighting_cache import ReweightingCache, required
from tajax.samplers.pareto import looks_unbounded, pareto_k
from tajax.samplers.pool import effective_draws, systematic_counts

_MOST_KEPT = 2**16
_CURVE_POINTS = 401


def _selection(theta: np.ndarray) -> np.ndarray:
    return theta[..., :: -(-theta.shape[-1] // _MOST_KEPT)]


def _curves(prior: Prior, unweighted: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    indices = list(prior.indices)
    unweighted, kept = thinned(unweighted)[indices], thinned(kept)[indices]
    ends = np.concatenate([np.quantile(draws, [0.002, 0.998], axis=1) for draws in (unweighted, kept)])
    low, high = ends.min(axis=0), ends.max(axis=0)
    points = np.linspace(low - (high - low) / 4, high + (high - low) / 4, _CURVE_POINTS, axis=1)
    points = np.round(points) if prior.discrete else points
    theta = np.tile(np.median(kept, axis=1)[:, None, None], (1, *points.shape))
    theta[range(len(indices)), range(len(indices))] = points
    return points, log_density(prior.density, theta.reshape(len(indices), -1)).reshape(points.shape)


def reweighting_arrays(sampled: Sampled) -> dict[str, np.ndarray]:
    """What a result keeps of its fit, so that it can be given another prior."""
    weighting, pool, unweighted, draws = sampled.weighting, sampled.pool, sampled.unweighted, sampled.chains.draws
    if weighting is None or pool is None or (prior := weighting.prior) is None:
        return {}
    ratio = weighting.m
    assert isinstance(ratio, PriorRatio)
    indices = list(prior.indices)
    unweighted = unweighted[:, :_MOST_KEPT]
    kept = _selection(draws.reshape(len(draws), -1))

    def logs(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = np.all((theta > ratio.bounds[:, :1]) & (theta < ratio.bounds[:, 1:]), axis=0)
        return log_density(prior.density, theta), np.where(inside, log_density(ratio.q, theta), np.inf)

    log_p, log_q = logs(unweighted[indices])
    count = unweighted.shape[1]
    if sampled.sampler == "importance" and len(pool.log_weights) == count:  # the kept draws are copies of those
        sources = _selection(sampled.chains.sources.ravel())
        kept_log_p, kept_log_q = log_p[sources], log_q[sources]
    else:
        kept_log_p, kept_log_q = logs(kept[indices])
    in_tail = np.zeros(count, bool) if weighting.q is None else weighting.q.estimate.in_tail(unweighted[indices])
    return ReweightingCache(
        np.array(indices),
        np.array(pool.independent),
        np.ascontiguousarray(unweighted),
        log_p,
        log_q,
        in_tail,
        kept.copy(),
        kept_log_p,
        kept_log_q,
        *_curves(prior, unweighted, kept),
    ).arrays()


def reweight(posterior: Posterior, prior: Distributions, *, seed: int = 0) -> Posterior:
    """The posterior under another prior on the same parameters, without new draws. A loaded one will do.

    It warns when the draws no longer cover the new posterior; then fit again.

    >>> import numpyro.distributions as dist, tajax
    >>> flat = tajax.fit({"y": [1, 0, 0, 1, 1, 1]}, tajax.functionals.Mean("y"), {"mean": dist.Beta(1, 1)})
    >>> round(reweight(flat, {"mean": dist.Beta(2, 2)}).mean()["mean"], 2)  # Beta(6, 4)
    0.6
    """
    cache, names = required(posterior._cache, "Reweighting"), tuple(posterior.draws)
    with fitting() as messages:
        traced, indices = build_prior(prior, names), cache.indices.tolist()
        if list(traced.indices) != indices or traced.discrete != posterior.settings["discrete_prior"]:
            raise TajaxError(
                f"The new prior must be on {quoted(names[j] for j in indices)}, and of the same kind, as the old one. "
                "Or fit again."
            )
        at_unweighted, at_kept = (
            log_density(traced.density, theta[indices]) for theta in (cache.unweighted, cache.kept)
        )
        found = cache.under(at_unweighted, at_kept, min(posterior.ess().values()))
        if not found.effective:
            raise TajaxError("The new prior has no mass where these draws lie. Widen it, or fit again.")
        shape = posterior.draws[names[0]].shape
        counts = systematic_counts(found.weights, shape[0] * shape[1], host_generator(seed, "reweight"))
        theta = np.repeat(found.theta, counts, axis=1)
        effective = np.maximum(effective_draws(found.theta, counts) * found.independent, 1)
        from_unweighted, k = found.theta is cache.unweighted, pareto_k(found.weights)
        in_tail = float(found.weights @ cache.unweighted_in_tail) if from_unweighted else 0.0
        if effective.min() < FEWEST_EFFECTIVE or looks_unbounded(found.weights, k) or in_tail > 0.02:
            warn(
                f"Reweighting is no longer reliable: {effective.min():,.0f} draws are effective, Pareto k is {k:.2f}, "
                f"and {in_tail:.0%} of the weight is in the tail of q. Fit again with the new prior."
            )
        warn_of_a_missed_spike(traced, found.theta, names)
        kept = _selection(theta)
        changes = {"ess": dict(zip(names, effective.tolist(), strict=True)), "pareto_k": k, "acceptance_rate": None}
        changes |= robust_summary(names, theta) if "median" in posterior.diagnostics else {}
        if posterior.log_q is not None:
            accuracy = posterior.log_q.accuracy(sample := thinned(kept))
            if posterior.settings["log_q"] is None:  # else q belongs to other data
                check_posterior(posterior.log_q, traced, posterior.log_q.model.reference, sample)
            posterior.log_q.warn_of_doubts(accuracy)
            changes["q_error"] = dict(zip(names, accuracy.of_means.tolist(), strict=True))
        log_q = _selection(np.repeat(cache.unweighted_log_q if from_unweighted else cache.kept_log_q, counts))
        points, curves = _curves(traced, cache.unweighted, kept)
        renewed = dataclasses.replace(
            cache,
            unweighted_log_p=at_unweighted,
            kept=kept,
            kept_log_p=log_density(traced.density, kept[indices]),
            kept_log_q=log_q,
            curve_points=points,
            curve_log_p=curves,
        )
    return dataclasses.replace(
        posterior,
        draws=dict(zip(names, theta.reshape(-1, *shape), strict=True)),
        settings=posterior.settings | {"prior": traced.description, "sampler": "reweighted", "predict": None},
        diagnostics=posterior.diagnostics | changes,
        warnings=(*(f"From the first fit: {message}" for message in posterior.warnings), *messages),
        _arrays=renewed.arrays(),
    )
