"""How much a posterior takes from its prior: the prior's worth in rows, and the tipping point of a mixture."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from tajax.density.quadrature import LinePrior
from tajax.distributions.landmarks import Landmarks
from tajax.errors import TajaxError, quoted, warn
from tajax.expressions.expression import one_parameter
from tajax.results.along_curve import AlongCurve
from tajax.results.decisions.conditions import Rule
from tajax.results.decisions.effective_likelihood import escapes_the_weights, sole_likelihood
from tajax.results.decisions.stated_prior import Factor, StatedPrior
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.likelihood import Likelihood
from tajax.results.record import Result
from tajax.results.reweighting_cache import ReweightingCache, Weighted, required

_FARTHEST = 8  # spreads from the median; a flat prior may leave a tail with no variance
_BISECTIONS = 12


class Worth(NamedTuple):
    rows: float
    error: float  # from Monte Carlo

    @property
    def is_known(self) -> bool:
        return self.error <= max(abs(self.rows) / 4, 1)


def _log_variance(draws: Weighted, values: np.ndarray) -> tuple[float, np.ndarray]:
    """With each draw's influence on it."""
    squares = (values - draws.weights @ values) ** 2
    variance = draws.weights @ squares
    return np.log(variance), draws.weights * (squares / variance - 1) / np.sqrt(draws.independent)


def prior_worth(posterior: Result) -> dict[str, Worth]:
    """n (V₀/V − 1), where V is a parameter's posterior variance and V₀ is that under a flat prior.

    A parameter that is only known to be positive, such as a variance, is taken by its logarithm. A prior that is flat
    in the parameter itself would let its far tail decide V₀.
    """
    cache = required(posterior._cache, "The prior's worth")
    names = list(posterior.draws)
    rows = posterior.settings["rows"]
    ranges = {} if posterior.settings["discrete_prior"] else posterior.diagnostics.get("range", {})
    logged = [index for index in cache.indices if ranges.get(names[index]) == [0, None]]

    def on_scale(theta: np.ndarray, index: int) -> np.ndarray:
        return np.log(np.maximum(theta[index], 1e-300)) if index in logged else theta[index]

    log_flat = -sum((on_scale(cache.unweighted, index) for index in logged), np.zeros(len(cache.unweighted_log_p)))
    flat, found = cache.from_unweighted(log_flat), {}
    # The errors of the two variances cancel if both come from the same draws, as they must for a weak prior.
    actual = cache.from_unweighted(cache.unweighted_log_p)
    if escapes_the_weights(posterior):
        count = len(cache.kept_log_p)
        actual = Weighted(cache.kept, np.full(count, 1 / count), min(*posterior.ess().values(), count) / count)
    elif actual.effective < flat.effective / 10:
        actual = cache.under(cache.unweighted_log_p, cache.kept_log_p, min(posterior.ess().values()))
    for index in cache.indices:
        marks = np.array(
            [np.quantile(on_scale(theta, index), [0.05, 0.5, 0.95]) for theta in (cache.unweighted, cache.kept)]
        )
        reach = _FARTHEST * np.max(marks[:, 2] - marks[:, 0]) / 3.29
        ends = marks[:, 1].min() - reach, marks[:, 1].max() + reach
        with np.errstate(all="ignore"):
            (wide, first), (narrow, second) = (
                _log_variance(each, np.clip(on_scale(each.theta, index), *ends)) for each in (flat, actual)
            )
            noise = np.linalg.norm(first - second if actual.theta is flat.theta else np.append(first, second))
            ratio = np.exp(wide - narrow)
        enough = np.isfinite(ratio) and min(flat.effective, actual.effective) >= FEWEST_EFFECTIVE / 4
        found[names[index]] = Worth(float(rows * (ratio - 1)), float(rows * ratio * noise) if enough else np.inf)
    return found


def _vaguest(prior: StatedPrior, factor: Factor) -> int:
    """The component whose tails reach furthest apart, and of equal ones the last."""
    samples = [prior.sample(factor, part) for part in prior.components(factor)]
    widths = np.array([np.prod(np.ptp(np.quantile(sample, [0.005, 0.995], axis=1), axis=0)) for sample in samples])
    return int(np.flatnonzero(widths >= 0.999 * widths.max())[-1])


def _along_the_curve(
    likelihood: Likelihood,
    priors: list[LinePrior],
    log_priors: list[np.ndarray],
    cache: ReweightingCache,
    effective: float,
) -> list[AlongCurve] | None:
    """The posteriors under the informative and the vague part, unless weights serve better."""
    along = [found for prior in priors if (found := likelihood.under(prior, len(cache.kept_log_p)))]
    if len(along) < 2:
        return None
    weighted = [cache.under(plain, kept, effective) for plain, kept in zip(*log_priors, strict=True)]
    if not any(each.is_outdone_by(found, cache) for each, found in zip(along, weighted, strict=True)):
        return along
    # Each part may be harmless by itself, while their mixture has a second mode that no weight shows.
    first, second = (prior.landmarks for prior in priors)
    mixture = LinePrior(
        lambda values: np.logaddexp(*(prior.log_density(values) for prior in priors)),
        Landmarks(first.peaks + second.peaks, first.edges + second.edges, first.atoms + second.atoms),
    )
    weights = cache.from_unweighted(np.logaddexp(*log_priors[0])).weights
    is_between_draws = any(each.moved > 0.5 > each.product.beyond for each in along)
    return along if is_between_draws or likelihood.is_needed_for(mixture, weights) else None


@dataclasses.dataclass(frozen=True)
class Tipping:
    """The posterior as the weight of a mixture prior's informative part goes from 0 to 1."""

    rule: Rule
    parameter: str
    weight: float  # in the prior as it is
    vague: str
    names: list[str]
    cache: ReweightingCache
    effective: float
    log_priors: list[np.ndarray]  # (informative and vague, draws), at the proposal's draws and at the posterior's
    along: list[AlongCurve] | None  # the posterior under each of the two, if the likelihood's curve gives it

    @functools.cached_property
    def _joined(self) -> np.ndarray | None:
        return None if self.along is None else np.hstack([each.theta for each in self.along])

    @functools.cached_property
    def _holds(self) -> dict[int, np.ndarray]:
        """For each set of draws, by its identity."""
        sets = [self.cache.unweighted, self.cache.kept] if self._joined is None else [self._joined]
        return {id(theta): self.rule.condition.holds(dict(zip(self.names, theta, strict=True))) for theta in sets}

    @staticmethod
    def mixtures(prior: StatedPrior, rule: Rule, names: list[str]) -> list[Factor]:
        """Those on the rule's own parameters, or else all."""
        every = [factor for factor in prior.mixtures if prior.stands_alone(factor.entry)]
        about = set(rule.condition.parameters(names))
        return [factor for factor in every if about & set(factor.parameters)] or every

    @classmethod
    def of(cls, posterior: Result, rule: Rule, parameter: str | None) -> "Tipping":
        cache = required(posterior._cache, "A tipping point")
        names = list(posterior.draws)
        if (prior := StatedPrior.of(posterior)) is None or not (chosen := cls.mixtures(prior, rule, names)):
            raise TajaxError(
                "A tipping point needs a mixture prior whose components this result records, each with fixed numbers. "
                'Pass one such as "Mixture([0.8, 0.2], [Normal(2, 0.5), Normal(0, 5)])" to tajax.reweight, and ask '
                "its result."
            )
        if parameter is not None:
            chosen = [factor for factor in prior.mixtures if one_parameter(parameter, names) in factor.parameters]
        if len(chosen) != 1 or not prior.stands_alone(chosen[0].entry):
            options = quoted(name for factor in prior.mixtures for name in factor.parameters)
            raise TajaxError(f"The prior has mixtures for {options}. Name one with fixed numbers as the parameter.")
        [factor], log_priors = chosen, []
        vague = _vaguest(prior, factor)
        for draws in (cache.unweighted, cache.kept):
            theta = dict(zip(names, draws, strict=True))
            parts = prior.parts(factor, theta)
            weights = np.delete(np.exp(parts.log_weights[:, :1]), vague, axis=0)
            shares = weights / weights.sum() if weights.any() else np.full_like(weights, 1 / len(weights))
            informative = logsumexp(np.delete(parts.logs, vague, axis=0), axis=0, b=shares)
            others = prior.log_density((other for other in prior.factors if other != factor), theta)
            log_priors.append(np.stack([informative, parts.logs[vague]]) + others)
        weight = float(weights.sum().round(12))
        effective = min(posterior.ess().values())
        both = [np.insert(shares[:, 0], vague, 0), np.eye(len(shares) + 1)[vague]]
        name, along = factor.parameters[0], None
        if (likelihood := sole_likelihood(posterior)) is not None:
            lines = [line for each in both if (line := prior.on_a_line(name, each))]
            along = _along_the_curve(likelihood, lines, log_priors, cache, effective)
        return cls(rule, name, weight, prior.labels(factor)[vague], names, cache, effective, log_priors, along)

    def under(self, weight: float) -> Weighted:
        if self.along is not None and self._joined is not None:
            with np.errstate(divide="ignore"):
                shares = softmax(np.log([weight, 1 - weight]) + [each.product.log_evidence for each in self.along])
            weights = np.concatenate([share * each.weights for share, each in zip(shares, self.along, strict=True)])
            error = shares @ [each.effective**-0.5 for each in self.along]
            return Weighted(self._joined, weights, float(weights @ weights / error**2))
        with np.errstate(divide="ignore"):
            logs = [np.logaddexp(np.log(weight) + a, np.log1p(-weight) + b) for a, b in self.log_priors]
        return self.cache.under(logs[0], logs[1], self.effective)

    def probability(self, draws: Weighted) -> float:
        return float(draws.weights @ self._holds[id(draws.theta)])

    def succeeds(self, weight: float) -> bool:
        return self.probability(self.under(weight)) > self.rule.threshold

    def point(self) -> float | None:
        """The probability is a weighted mean of those at 0 and at 1, so it crosses the threshold at most once."""
        low, high, at_zero = 0.0, 1.0, self.succeeds(0)
        crosses = self.under(1).effective > 0 and self.succeeds(1) != at_zero
        for _ in range(_BISECTIONS * crosses):
            middle = (low + high) / 2
            low, high = (middle, high) if self.succeeds(middle) == at_zero else (low, middle)
        weight = min((low, high), key=lambda end: self.under(end).effective)
        if (effective := self.under(weight).effective) < FEWEST_EFFECTIVE:
            warn(
                f"The tipping point is unreliable: only {effective:,.0f} draws are effective at a weight of "
                f"{weight:.2f}. Fit again with that weight, or raise draws."
            )
        return (low + high) / 2 if crosses else None
