"""The Bayes factor of a point value: the effective likelihood there, over its average under the prior.

Weighted by 1/q, the proposal's draws have the effective likelihood as their density. Weighted by 1/p, so do the
posterior's, which is the Savage-Dickey ratio. A local fit reads that density at one point. It needs q only at the
draws, where a saved result has it.
"""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tajax.density.interface import TAIL_DRAWS
from tajax.engine.point_masses import point_masses
from tajax.errors import TajaxError, quoted, warn
from tajax.expressions.expression import one_parameter
from tajax.results.decisions.stated_prior import StatedPrior
from tajax.results.likelihood import WIDE_KERNEL, require_a_density
from tajax.results.record import Result
from tajax.results.reweighting_cache import ReweightingCache, required

_BATCHES = 20
_WIDTHS = 0.5 ** np.arange(1, 9)  # of the kernel, in sds of the draws
_MOST_MIRRORED = 2**22  # numbers; each edge doubles them
_WORRYING_ERROR = 0.2  # in the log of the factor
_NO_TOTAL = ("function ", "MaskedDistribution", "ImproperUniform")


class BayesFactor(NamedTuple):
    log: float
    error: float  # the Monte Carlo error of the log
    at: np.ndarray  # the value asked for, or the nearest that the draws reach


def _jackknife(logs: np.ndarray) -> tuple[float, float]:
    """From an estimate on all batches, and then on all but each one."""
    if not np.isfinite(logs).all():
        return float(logs[0]), math.inf
    return float(logs[0]), float(np.std(logs[1:]) * math.sqrt(len(logs) - 2))


def _totals(values: np.ndarray) -> np.ndarray:
    """Sums over the last axis: of all draws, then without each batch. Batches keep a chain's neighbours together."""
    count = values.shape[-1]
    sums = np.moveaxis(np.add.reduceat(values, np.unique(np.arange(_BATCHES) * count // _BATCHES), axis=-1), -1, 0)
    return np.concatenate([[sums.sum(axis=0)], sums.sum(axis=0) - sums])


def _log_sums(logs: np.ndarray) -> np.ndarray:
    return np.log(_totals(np.exp(logs - logs.max()))) + logs.max()


def _local_fit(z: np.ndarray, log_weights: np.ndarray, width: float) -> np.ndarray:
    """The log density at 0 of weighted draws, if it is quadratic under a Gaussian kernel (Hjort and Jones, 1996)."""
    logs = log_weights - np.sum(z**2, axis=0) / (2 * width**2)
    weights = np.exp(logs - logs.max())
    total = _totals(weights)
    mean = _totals(weights * z) / total[:, None]
    square = np.stack([_totals(weights * row * z) for row in z], axis=1) / total[:, None, None]
    covariance = square - mean[:, :, None] * mean[:, None] + 1e-12 * width**2 * np.eye(len(z))
    if not np.isfinite(covariance).all():
        return np.full(len(total), np.nan)
    distance = np.sum(mean * np.linalg.solve(covariance, mean[..., None])[..., 0], axis=1)
    return np.log(total) + logs.max() - (distance + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def _estimate(
    theta: np.ndarray, log_weights: np.ndarray, log_m: np.ndarray, point: np.ndarray, discrete: bool
) -> BayesFactor:
    """The density at `point` of the draws with these weights, each over the sum of m."""
    log_total = _log_sums(log_m)
    reach = min(TAIL_DRAWS, theta.shape[1] // 2)
    ordered = np.sort(theta[:, log_weights > -np.inf], axis=1)
    if ordered.shape[1] < 2 * reach:
        return BayesFactor(math.nan, math.inf, point)
    at = np.clip(point, *ordered[:, [reach - 1, -reach]].T)
    if discrete:
        there = np.all(np.abs(theta - at[:, None]) < 1e-9, axis=0)
        return BayesFactor(*_jackknife(_log_sums(np.where(there, log_weights, -np.inf)) - log_total), at)
    core = np.clip(theta, *np.quantile(theta, [0.02, 0.98], axis=1)[:, :, None])
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(core)))
    except np.linalg.LinAlgError:
        return BayesFactor(math.nan, math.inf, at)
    is_lumpy = any(point_masses(row).exist for row in theta[:, log_weights > -np.inf])
    for row, end in itertools.product(range(len(theta)), (0, -1)):
        # Where the draws stop short at the end of the parameter's range, their mirror image fills the kernel.
        edge, inner, spread = ordered[row, end], np.quantile(ordered[row], 0.99 if end else 0.01), core[row].std()
        if abs(edge - inner) < 0.1 * spread and abs(edge - at[row]) < 2 * spread and not is_lumpy:
            if theta.size > _MOST_MIRRORED:
                return BayesFactor(math.nan, math.inf, at)
            theta, log_weights = theta.repeat(2, axis=1), log_weights.repeat(2)
            theta[row, 1::2] = 2 * edge - theta[row, 1::2]
    z = np.linalg.solve(root, theta - at[:, None])
    widths = [WIDE_KERNEL] if is_lumpy else _WIDTHS * len(z) ** 0.5
    fits = [_jackknife(_local_fit(z, log_weights, width) - log_total - np.log(np.diag(root)).sum()) for width in widths]
    # Near an edge or a kink, narrower kernels contradict the wide ones. The first that they do not is still a little
    # biased, so the next is taken.
    first = next(
        index
        for index, (log, _) in enumerate(fits)
        if not any(abs(log - other) > 3.5 * noise for other, noise in fits[index + 1 :] if noise < 0.3)
    )
    return BayesFactor(*fits[min(first + 1, len(fits) - 1) if first else 0], at)


def _split_prior(posterior: Result, cache: ReweightingCache, asked: list[str]) -> tuple[np.ndarray | float, np.ndarray]:
    """The log prior of the other parameters at the proposal's draws, and that of those asked at the posterior's."""
    names, texts = list(posterior.draws), posterior.settings["prior"].values()
    with_prior = [names[index] for index in cache.indices]
    if others := [name for name in asked if name not in with_prior]:
        raise TajaxError(
            f"A Bayes factor sets a value against its prior, but the prior is on {quoted(with_prior)} and not on "
            f"{quoted(others)}. Fit again with a prior on that; or, of shares that add up to 1, leave out the last."
        )
    if any(word in text for text in texts for word in _NO_TOTAL):
        raise TajaxError(
            "A Bayes factor needs a prior that is known to integrate to 1, which a NumPyro model or a masked "
            "distribution is not. Pass the prior as a dict of distributions to tajax.reweight, and ask its result."
        )
    if len(asked) == len(with_prior):
        return 0.0, cache.kept_log_p
    prior = StatedPrior.of(posterior)
    factors = [each for each in (prior.factors if prior else ()) if set(each.parameters) & set(asked)]
    covered = {name for factor in factors for name in factor.parameters}
    if prior is None or covered != set(asked) or not all(prior.stands_alone(factor.entry) for factor in factors):
        raise TajaxError(
            f"This prior gives no density for {quoted(asked)} alone. Give a value for each of {quoted(with_prior)}, "
            "or use a prior with an independent entry for it."
        )
    unweighted, kept = (dict(zip(names, theta, strict=True)) for theta in (cache.unweighted, cache.kept))
    rest = [factor for factor in prior.factors if factor not in factors]
    return prior.log_density(rest, unweighted), prior.log_density(factors, kept)


def bayes_factor(posterior: Result, values: Mapping[str, float]) -> BayesFactor:
    cache, names = required(posterior._cache, "A Bayes factor"), list(posterior.draws)
    given = list(values.values()) if isinstance(values, Mapping) else []
    if not given or not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in given):
        raise TajaxError(f'A Bayes factor needs a number for each name, as in {{"ate": 0}}, not {values!r:.60}.')
    asked, point = [one_parameter(name, names) for name in values], np.array(given, float)
    if len(set(asked)) < len(asked):
        raise TajaxError("The Bayes factor names a parameter twice. Remove one.")
    rows, discrete = [names.index(name) for name in asked], posterior.settings["discrete_prior"]
    if discrete and np.any(point % 1):
        raise TajaxError("The prior is discrete, so a Bayes factor needs whole numbers.")
    rest, own = _split_prior(posterior, cache, asked)
    if not discrete:
        require_a_density(asked, cache.weighable[rows], "A Bayes factor", point)
    with np.errstate(all="ignore"):
        log_m = np.nan_to_num(cache.unweighted_log_p - cache.unweighted_log_q, nan=-np.inf, neginf=-np.inf)
        found = _estimate(cache.unweighted[rows], rest - cache.unweighted_log_q, log_m, point, discrete)
        # The posterior's draws reach where a strong prior has pulled it, but know nothing beyond the prior's support.
        is_poor = found.error > _WORRYING_ERROR or np.any(found.at != point)
        if is_poor and np.isfinite(cache.unweighted_log_p).all():
            other = _estimate(cache.kept[rows], -own, np.zeros(len(own)), point, discrete)
            if np.all(other.at == point) and (other.error < found.error or np.any(found.at != point)):
                found = other
    _warn_of_doubts(found, cache, rows, asked, point)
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


def _warn_of_doubts(
    found: BayesFactor, cache: ReweightingCache, rows: list[int], asked: list[str], point: np.ndarray
) -> None:
    def where(values: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(asked, values, strict=True))

    start = f"The draws cannot tell the Bayes factor of {where(point)}"
    if not math.isfinite(found.log) or found.log > 700:
        raise TajaxError(f"{start}: none lie near it, or near the prior. Fit again with more draws, or a wider prior.")
    spread = np.std(cache.unweighted[rows], axis=1, keepdims=True) + 1e-300
    nearest = np.argsort(np.sum(((cache.unweighted[rows] - found.at[:, None]) / spread) ** 2, axis=0))[:TAIL_DRAWS]
    if found.error > 1:
        warn(f"{start}, even roughly: too few lie near it, or near the prior. Raise draws, or widen the prior.")
    elif np.any(found.at != point):
        warn(
            f"{start}, which lies beyond nearly all of them. The figure is that of {where(found.at)}, and is an upper "
            "bound if the likelihood goes on falling. Raise draws to reach further."
        )
    elif found.error > _WORRYING_ERROR:
        warn(f"{start} within a factor of {math.exp(2 * found.error):,.1f}. Raise draws.")
    if cache.unweighted_in_tail[nearest].mean() > 0.5:
        warn(f"{start}, which lies in the tail of q. Use a base that is wider, or raise prior_draws.")
