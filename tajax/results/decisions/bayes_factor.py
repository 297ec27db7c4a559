"""The Bayes factor of a point value: the effective likelihood there, over its average under the prior."""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from tajax.density.curve import Curve, fit_curve
from tajax.density.interface import TAIL_DRAWS
from tajax.errors import TajaxError, warn
from tajax.expressions.expression import one_parameter
from tajax.results.along_curve import Product
from tajax.results.decisions.effective_likelihood import (
    REACH,
    at_points,
    escapes_the_weights,
    likelihood_of,
    rest_of_the_prior,
)
from tajax.results.decisions.stated_prior import StatedPrior
from tajax.results.likelihood import require_a_density
from tajax.results.record import Result
from tajax.results.reweighting_cache import ReweightingCache, required

_PURPOSE = "A Bayes factor"
_SMALL_ERROR, _WORRYING_ERROR = 0.07, 0.2  # in the log of the factor
_NO_TOTAL = ("function ", "MaskedDistribution", "ImproperUniform")


class BayesFactor(NamedTuple):
    log: float
    error: float  # the Monte Carlo error of the log
    at: np.ndarray  # the value asked for, or the nearest at which the likelihood is known
    is_in_the_tail_of_q: bool = False


def _log_evidence(cache: ReweightingCache) -> tuple[float, float]:
    """The mean of m over the proposal's draws, with its error."""
    with np.errstate(invalid="ignore"):
        log_m = np.nan_to_num(cache.unweighted_log_p - cache.unweighted_log_q, nan=-np.inf, neginf=-np.inf)
    if not (effective := cache.from_unweighted(cache.unweighted_log_p).effective):
        return math.nan, math.inf
    variance = max(1 / effective - 1 / (len(log_m) * cache.independent), 0)
    return float(logsumexp(log_m) - np.log(len(log_m))), math.sqrt(variance)


def _candidates(posterior: Result, cache: ReweightingCache, name: str, point: np.ndarray) -> Iterator[BayesFactor]:
    """From each curve that there is, the cheapest first."""
    stated = StatedPrior.of(posterior)
    likelihood = likelihood_of(posterior, name, _PURPOSE)
    prior = None if stated is None else stated.on_a_line(name)

    has_a_spike = escapes_the_weights(posterior) or bool(prior and prior.landmarks.atoms)

    def nearest(curve: Curve) -> np.ndarray:
        return np.where(np.isfinite(curve(point)), np.clip(point, *curve.range), point)

    for each, curve in likelihood.outwards():
        at = nearest(curve)
        noise = curve.noise_at(at)[:, 0]
        evidence, error = (math.nan, math.inf) if has_a_spike else _log_evidence(cache)
        error = math.hypot(*noise, error)
        if prior is not None and (product := Product.of(prior, curve)) is not None:
            own = math.hypot(*(noise - product.noise_of(1)), 2 * product.beyond)
            # A vague prior makes much of the curve's continuation, and the draws' mean of m is then the better one.
            evidence, error = (product.log_evidence, own) if product.beyond < 1e-3 or own < error else (evidence, error)
        yield BayesFactor(float(curve(at)[0]) - evidence, error, at, bool(each.is_in_the_tail_of_q(at)[0]))
    # The posterior's own draws over p give the Savage-Dickey ratio. They reach where tempering has pulled them, but
    # know nothing beyond the prior's support.
    if np.isfinite(cache.unweighted_log_p).all() and not (prior and prior.landmarks.atoms):
        own, count = cache.kept[likelihood.index], len(cache.kept_log_p)
        rest = likelihood.log_rest(cache.kept) if likelihood.log_rest else 0
        independent = min(posterior.ess()[name] / count, 1)
        axis = likelihood.axis.of(own, likelihood.axis.bounds)
        kept = fit_curve(own, rest - cache.kept_log_p - np.log(count), axis, independent, likelihood.is_lumpy)
        if kept is not None and kept.covers(point).all():
            yield BayesFactor(float(kept(point)[0]), float(kept.error(point)[0]), point)


def _from_a_curve(posterior: Result, cache: ReweightingCache, name: str, point: np.ndarray) -> BayesFactor:
    found = []
    for each in _candidates(posterior, cache, name, point):
        if each.at == point and each.error < _SMALL_ERROR:
            return each
        found.append(each)
    return min(
        found,
        key=lambda each: (each.error > 1, abs(each.at - point)[0], each.error),
        default=BayesFactor(math.nan, math.inf, point),
    )


def _from_the_draws(posterior: Result, cache: ReweightingCache, asked: list[str], point: np.ndarray) -> BayesFactor:
    theta = cache.weighable[[list(posterior.draws).index(name) for name in asked]]
    if theta.shape[1] < 2 * TAIL_DRAWS:
        return BayesFactor(math.nan, math.inf, point)
    at = np.clip(point, *np.sort(theta, axis=1)[:, [TAIL_DRAWS - 1, -TAIL_DRAWS]].T)
    (log,), (error,) = at_points(posterior, asked, at[:, None], _PURPOSE)
    distances = np.sum(((theta - at[:, None]) / (theta.std(axis=1, keepdims=True) + 1e-300)) ** 2, axis=0)
    in_tail = cache.unweighted_in_tail[cache.unweighted_log_q < np.inf][np.argsort(distances)[:TAIL_DRAWS]]
    evidence, noise = _log_evidence(cache)
    return BayesFactor(float(log - evidence), math.hypot(error, noise), at, bool(in_tail.mean() > 0.5))


def bayes_factor(posterior: Result, values: Mapping[str, float]) -> BayesFactor:
    cache = required(posterior._cache, _PURPOSE)
    names = list(posterior.draws)
    given = list(values.values()) if isinstance(values, Mapping) else []
    if not given or not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in given):
        raise TajaxError(f'A Bayes factor needs a number for each name, as in {{"ate": 0}}, not {values!r:.60}.')
    asked = [one_parameter(name, names) for name in values]
    point = np.array(given, float)
    if len(set(asked)) < len(asked):
        raise TajaxError("The Bayes factor names a parameter twice. Remove one.")
    rows = [names.index(name) for name in asked]
    discrete = posterior.settings["discrete_prior"]
    if discrete and np.any(point % 1):
        raise TajaxError("The prior is discrete, so a Bayes factor needs whole numbers.")
    if any(word in text for text in posterior.settings["prior"].values() for word in _NO_TOTAL):
        raise TajaxError(
            "A Bayes factor needs a prior that is known to integrate to 1, which a NumPyro model or a masked "
            "distribution is not. Pass the prior as a dict of distributions to tajax.reweight, and ask its result."
        )
    rest_of_the_prior(posterior, asked, _PURPOSE)  # which refuses a prior that cannot be divided out
    if not discrete:
        require_a_density(asked, cache.weighable[rows], _PURPOSE, point)
    if discrete or len(asked) > 1:
        found = _from_the_draws(posterior, cache, asked, point)
    else:
        found = _from_a_curve(posterior, cache, asked[0], point)
        low, high = likelihood_of(posterior, asked[0], _PURPOSE).axis.bounds
        if not low <= point[0] <= high:
            raise TajaxError(f"{asked[0]!r} lies between {low:g} and {high:g}, so it cannot be {point[0]:g}.")
    _warn_of_doubts(found, asked, point)
    _warn_of_impossible_values(posterior, asked)
    return found


def _warn_of_impossible_values(posterior: Result, asked: list[str]) -> None:
    """The posterior ignores prior mass outside a parameter's range, but the Bayes factor counts it."""
    ranges = {name: ends for name, ends in posterior.diagnostics.get("range", {}).items() if name in asked}
    if not ranges or (prior := StatedPrior.of(posterior)) is None:
        return
    for factor in prior.factors:
        name, *others = factor.parameters
        if name in ranges and not others and prior.stands_alone(factor.entry):
            low, high = (far if end is None else end for end, far in zip(ranges[name], (-np.inf, np.inf), strict=True))
            draws = prior.sample(factor, prior.distribution(factor.entry))
            if (outside := np.mean((draws < low) | (draws > high))) > 0.05:
                warn(
                    f"{outside:.0%} of the prior lies outside the range of {name!r}, {low:g} to {high:g}. That counts "
                    "against the prior, and so raises the Bayes factor. Use a prior within the range."
                )


def _warn_of_doubts(found: BayesFactor, asked: list[str], point: np.ndarray) -> None:
    def where(values: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(asked, values, strict=True))

    start = f"The draws cannot tell the Bayes factor of {where(point)}"
    if not math.isfinite(found.log) or found.log > 700:
        raise TajaxError(f"{start}: none lie near it, or near the prior. Fit again with more draws, or a wider prior.")
    if found.error > 1:
        warn(f"{start}, even roughly: too few lie near it, or near the prior. Raise draws, or widen the prior.")
    elif np.any(found.at != point):
        warn(
            f"{start}, which lies beyond nearly all of them. The figure is that of {where(found.at)}, and is an upper "
            f"bound if the likelihood goes on falling. {REACH}"
        )
    elif found.error > _WORRYING_ERROR:
        warn(f"{start} within a factor of {math.exp(2 * found.error):,.1f}. Raise draws.")
    if found.is_in_the_tail_of_q:
        warn(f"{start}, which lies in the tail of q. Use a base that is wider, or raise prior_draws.")
