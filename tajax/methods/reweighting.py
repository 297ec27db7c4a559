"""Keep what a fit found of the likelihood, and put another prior on it without new draws."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from tajax.augmentation.checks import (
    check_posterior,
    check_whole_shares,
    refuse_point_masses,
    warn_of_a_missed_spike,
    warn_of_an_unseen_mode,
)
from tajax.augmentation.priors import Prior, build_prior
from tajax.augmentation.weighting import NoMass, thinned
from tajax.augmentation.weights_or_curve import PlainWeights
from tajax.data.fingerprint import Fingerprint
from tajax.density.interface import log_density
from tajax.distributions.models import Distributions
from tajax.draws.request import Request
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, quoted, warn, whole_number
from tajax.methods.analysis import fitting, robust_summary
from tajax.proposals.dirichlet.tails import as_chains, warn_of_doubts
from tajax.proposals.dirichlet.tempering import warn_of_disagreement
from tajax.proposals.posterior import Sampled
from tajax.recipes.moved_draws import with_ties_restored
from tajax.results.along_curve import AlongCurve
from tajax.results.decisions.effective_likelihood import bounds_of, sole_likelihood
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.posterior import Posterior
from tajax.results.reweighting_cache import ReweightingCache, Weighted, required
from tajax.samplers.pareto import looks_unbounded, pareto_k
from tajax.samplers.pool import Chains, Pool, effective_draws, systematic_counts

_MOST_KEPT = 2**16
_CURVE_POINTS = 401
_WORRYING_SHARE = 0.02
_OF_THE_WEIGHTS = ("pareto_k", "moved_share", "beyond_curve")
_OF_THE_ORIGIN = ("prior", "sampler", "seed", "reweighted_from")
_INHERITED = "From the first fit: "
# A saved result has only the text of its warnings.
_OF_THE_PRIOR = re.compile(
    r"The prior (and the data disagree|is so high|has a pole)|The prior's component|The likelihood of .* is known from"
    r"|Only [\d,]+ of [\d,]+ draws are effective|The weights m = p/q|Reweighting is no longer"
)
_OF_Q_UNDER_THE_PRIOR = re.compile(
    r"The prior is too wide|q has a sharp peak|No row is negative|The uncertainty in q|\d+% of the posterior lies in"
)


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
    weighting = sampled.weighting
    pool = sampled.pool
    unweighted = sampled.unweighted
    draws = sampled.chains.draws
    if weighting is None or pool is None or (prior := weighting.prior) is None:
        return {}
    indices = list(prior.indices)
    unweighted = unweighted[:, :_MOST_KEPT]
    kept = _selection(draws.reshape(len(draws), -1))
    log_p = log_density(prior.density, unweighted[indices])
    log_q = weighting.log_q(unweighted)
    if sampled.sampler == "importance" and len(pool.log_weights) == len(log_p):  # the kept draws are copies of those
        sources = _selection(sampled.chains.sources.ravel())
        kept_log_p, kept_log_q = log_p[sources], log_q[sources]
    else:
        kept_log_p = log_density(prior.density, kept[indices])
        kept_log_q = weighting.log_q(kept)
    return ReweightingCache(
        np.array(indices),
        np.array(pool.independent),
        np.ascontiguousarray(unweighted),
        log_p,
        log_q,
        weighting.in_tail(unweighted),
        kept.copy(),
        kept_log_p,
        kept_log_q,
        *_curves(prior, unweighted, kept),
        sampled.binomial,
        sampled.tilted,
    ).arrays()


class _Reweighted(NamedTuple):
    theta: np.ndarray  # (parameters, draws), equally weighted
    log_q: np.ndarray
    effective: np.ndarray
    diagnostics: dict[str, object]


def _plain_weights(posterior: Posterior, cache: ReweightingCache, prior: Prior, log_p: np.ndarray) -> PlainWeights:
    with np.errstate(invalid="ignore"):
        log_m = log_p - cache.unweighted_log_q
    log_m = np.where(log_m < np.inf, log_m, -np.inf)  # which catches NaN too
    pool = Pool(cache.unweighted, log_m, bounds=_bounds(posterior))
    return PlainWeights(prior, pool if log_m.max() > -np.inf else None)


def _bounds(posterior: Posterior) -> np.ndarray:
    return np.array([bounds_of(posterior, name) for name in posterior.draws])


def _goes_along(along: AlongCurve, plain: PlainWeights, found: Weighted, cache: ReweightingCache) -> bool:
    """Wherever a fit would. Where that would make more draws or temper, the more precise of the two serves."""
    if plain.suffice and along.rests_on_the_continuation:
        return False
    return plain.yield_to(along) or not along.is_outdone_by(found, cache)


def _by_weights(
    found: Weighted, cache: ReweightingCache, plain: PlainWeights, names: tuple[str, ...], request: Request
) -> _Reweighted:
    refuse_point_masses(plain.prior, "a parameter whose draws have a smooth density")
    if not found.effective:
        raise NoMass.at(cache.unweighted, cache.indices.tolist(), names)
    counts = systematic_counts(found.weights, request.total, host_generator(request.seed, "reweight"))
    effective = np.maximum(effective_draws(found.theta, counts) * found.independent, 1)
    theta = np.repeat(found.theta, counts, axis=1)
    from_unweighted = found.theta is cache.unweighted
    k = pareto_k(found.weights)
    in_tail = float(found.weights @ cache.unweighted_in_tail) if from_unweighted else 0.0
    if effective.min() < FEWEST_EFFECTIVE or looks_unbounded(found.weights, k) or in_tail > _WORRYING_SHARE:
        warn(
            f"Reweighting is no longer reliable: {effective.min():,.0f} draws are effective, Pareto k is {k:.2f}, "
            f"and {in_tail:.0%} of the weight is in the tail of q. Fit again with the new prior."
        )
    if plain.pool is not None and not plain.suffice:  # a fit would temper
        warn_of_disagreement(plain.pool, Chains(theta, lambda: effective), names, cache.indices.tolist())
    warn_of_a_missed_spike(plain.prior, found.theta, names)
    warn_of_an_unseen_mode(plain.prior, plain.pool, theta, names)
    log_q = np.repeat(cache.unweighted_log_q if from_unweighted else cache.kept_log_q, counts)
    return _Reweighted(theta, log_q, effective, {"pareto_k": k})


def _by_the_curve(found: AlongCurve, posterior: Posterior, cache: ReweightingCache, request: Request) -> _Reweighted:
    index = int(cache.indices[0])
    chains, beyond = as_chains(found, index, request), found.product.beyond
    even = Pool(cache.unweighted, np.zeros(len(cache.unweighted_log_q)), bounds=_bounds(posterior))
    warn_of_doubts(found, even, chains, tuple(posterior.draws), index)
    in_tail = float(found.weights @ found.draws.in_tail[found.sources])
    effective = np.maximum(chains.effective, 1)
    if effective.min() < FEWEST_EFFECTIVE or in_tail > _WORRYING_SHARE:
        warn(
            f"Reweighting is no longer reliable: {effective.min():,.0f} draws are effective, and {in_tail:.0%} of the "
            "posterior lies in the tail of q. Fit again with the new prior."
        )
    theta = chains.draws.reshape(len(effective), -1)
    if found.moved and posterior.log_q is not None:  # a file does not keep the formulas
        model = posterior.log_q.model
        own = slice(len(model.estimator.names))
        before = found.draws.theta[own, chains.sources.ravel()]
        theta[own] = with_ties_restored(model.estimator, model.column_bounds, theta[own], before, index)
    log_q = found.draws.log_q[chains.sources.ravel()]
    return _Reweighted(theta, log_q, effective, {"moved_share": found.moved, "beyond_curve": beyond})


def _inherited(posterior: Posterior) -> list[str]:
    """The first fit's warnings, but for those about its prior, which the new one has been checked for in turn."""
    messages = [message.removeprefix(_INHERITED) for message in posterior.warnings]
    checked = [_OF_THE_PRIOR] if posterior.log_q is None else [_OF_THE_PRIOR, _OF_Q_UNDER_THE_PRIOR]
    return [_INHERITED + message for message in messages if not any(each.match(message) for each in checked)]


def reweight(posterior: Posterior, prior: Distributions, *, seed: int = 0) -> Posterior:
    """The posterior under another prior on the same parameters, without a new fit. A loaded one will do.

    A prior on one parameter is multiplied by the likelihood's curve, so it may be narrow, or far from the data. The
    new prior gets the checks of `fit`. It also warns when the draws no longer cover the new posterior; then fit again.

    The result's settings have this `seed`, and under `reweighted_from` the earlier prior, sampler and seed.

    >>> import numpyro.distributions as dist, tajax
    >>> flat = tajax.fit({"y": [1, 0, 0, 1, 1, 1]}, tajax.functionals.Mean("y"), {"mean": dist.Beta(1, 1)})
    >>> round(reweight(flat, {"mean": dist.Beta(2, 2)}).mean()["mean"], 2)  # Beta(6, 4)
    0.6
    """
    cache = required(posterior._cache, "Reweighting")
    names = tuple(posterior.draws)
    shape = posterior.draws[names[0]].shape
    request = Request(shape[1], shape[0], whole_number("seed", seed, 0))
    with fitting() as messages:
        traced = build_prior(prior, names, point_masses=True)
        indices = cache.indices.tolist()
        if list(traced.indices) != indices or traced.discrete != posterior.settings["discrete_prior"]:
            raise TajaxError(
                f"The new prior must be on {quoted(names[j] for j in indices)}, and of the same kind, as the old one. "
                "Or fit again."
            )
        at_unweighted, at_kept = (
            log_density(traced.density, theta[indices]) for theta in (cache.unweighted, cache.kept)
        )
        check_whole_shares(traced, cache.unweighted, names)
        plain = _plain_weights(posterior, cache, traced, at_unweighted)
        found = cache.under(at_unweighted, at_kept, min(posterior.ess().values()))
        likelihood = sole_likelihood(posterior)
        along = likelihood and likelihood.under(traced.on_a_line, request.total)
        if along and _goes_along(along, plain, found, cache):
            theta, log_q, effective, changes = _by_the_curve(along, posterior, cache, request)
        else:
            theta, log_q, effective, changes = _by_weights(found, cache, plain, names, request)
        kept = _selection(theta)
        changes |= {"ess": dict(zip(names, effective.tolist(), strict=True)), "acceptance_rate": None}
        changes |= robust_summary(names, theta) if "median" in posterior.diagnostics else {}
        if posterior.log_q is not None:
            sample = thinned(kept)
            accuracy = posterior.log_q.accuracy(sample)
            if posterior.settings["log_q"] is None:  # else q belongs to other data
                check_posterior(posterior.log_q, traced, posterior.log_q.model.reference, sample)
            posterior.log_q.warn_of_doubts(accuracy)
            changes["q_error"] = dict(zip(names, accuracy.of_means.tolist(), strict=True))
        points, curves = _curves(traced, cache.unweighted, kept)
        renewed = dataclasses.replace(
            cache,
            unweighted_log_p=at_unweighted,
            kept=kept,
            kept_log_p=log_density(traced.density, kept[indices]),
            kept_log_q=_selection(log_q),
            curve_points=points,
            curve_log_p=curves,
        )
    settings = {"prior": traced.description, "sampler": "reweighted", "predict": None, "seed": request.seed}
    origin = {key: posterior.settings[key] for key in _OF_THE_ORIGIN if key in posterior.settings}
    return dataclasses.replace(
        posterior,
        draws=dict(zip(names, theta.reshape(-1, *shape), strict=True)),
        settings=posterior.settings | settings | {"reweighted_from": origin},
        diagnostics={key: x for key, x in posterior.diagnostics.items() if key not in _OF_THE_WEIGHTS} | changes,
        warnings=(*_inherited(posterior), *messages),
        _arrays=renewed.arrays() | (rows.arrays() if (rows := Fingerprint.within(posterior._arrays)) else {}),
    )
