"""The weighting function m, which turns the proposal's posterior into the user's."""

import dataclasses
import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from tajax.augmentation.checks import check_pairing, check_posterior, check_whole_shares
from tajax.augmentation.induced import Accuracy, Effort, InducedDensity
from tajax.augmentation.model import Model
from tajax.augmentation.priors import Prior
from tajax.data.table import Table
from tajax.density.interface import MOST_WITHOUT_A_KERNEL, Density, log_density
from tajax.engine.arrays import Array
from tajax.engine.fusion import materialise, stacked
from tajax.engine.random import host_generator
from tajax.engine.runtime import pytree
from tajax.errors import TajaxError, quoted
from tajax.results.likelihood import Likelihood
from tajax.results.weighted_draws import WeightedDraws
from tajax.samplers.pool import Pool

_SAMPLE = 2**12


class NoMass(TajaxError):
    """The prior rules out every one of the proposal's draws."""

    @classmethod
    def at(cls, theta: np.ndarray, indices: Sequence[int], names: Sequence[str]) -> "NoMass":
        ranges = "; ".join(f"{names[j]} from {theta[j].min():.6g} to {theta[j].max():.6g}" for j in indices)
        return cls(f"The prior has no mass where the posterior lies ({ranges}). Widen the prior, and check its units.")


@pytree
class PriorRatio(Density):
    """log m = log p − log q, of the parameters that have a prior."""

    prior: Density
    q: Density
    bounds: Array  # q has no density on them, and a draw gets there only by rounding

    def log_density(self, theta: Array) -> Array:
        theta = stacked(theta)
        log_p = materialise(self.prior.log_density(theta))
        inside = functools.reduce(operator.and_, (theta > self.bounds[:, :1]) & (theta < self.bounds[:, 1:]))
        return jnp.where(inside & (log_p > -jnp.inf), log_p - self.q.log_density(theta), -jnp.inf)

    def on_host(self, theta: np.ndarray) -> np.ndarray:
        """p and q apart, so that a new prior compiles only its own small kernel."""
        if theta.shape[1] > MOST_WITHOUT_A_KERNEL:
            return super().on_host(theta)
        log_p = self.prior.on_host(theta)
        inside = np.all((theta > self.bounds[:, :1]) & (theta < self.bounds[:, 1:]), axis=0)
        with np.errstate(invalid="ignore"):
            return np.where(inside & (log_p > -np.inf), log_p - self.q.on_host(theta), -np.inf)

    @classmethod
    def of(cls, prior: Prior, q: Density, model: Model) -> "PriorRatio":
        bounds = model.bounds[list(prior.indices)]
        summaries = model.estimator.summaries
        if prior.discrete or any((each := summaries[j]) and each.kind == "quantile" for j in prior.indices):
            bounds = bounds + np.array([-np.inf, np.inf])  # these do put mass on a bound
        return cls(prior.density, q.floored(), bounds)


def thinned(draws: np.ndarray, count: int = _SAMPLE) -> np.ndarray:
    """Equally weighted draws, thinned or repeated to the size at which q is judged."""
    return draws[:, np.arange(count) * draws.shape[1] // count]


@dataclasses.dataclass(frozen=True)
class Weighting:
    """m for one fit. Where it rests on an estimate of q, `refined` gives one that is good enough for a posterior."""

    model: Model
    m: Density  # of θ[indices]
    indices: tuple[int, ...]
    prior: Prior | None = None
    q: InducedDensity | None = None
    effort: Effort = dataclasses.field(default_factory=Effort)
    accuracy: Accuracy | None = None
    sample: np.ndarray | None = None  # of the posterior, where q was last judged

    @classmethod
    def of(
        cls,
        model: Model,
        prior: Prior,
        seed: int,
        q: InducedDensity | Density | None = None,
        effort: Effort | None = None,
    ) -> "Weighting":
        """m = p/q, with a q of the user's own, one of an earlier fit, or a new one."""
        check_pairing(model, prior)
        if isinstance(q, Density):
            return cls(model, PriorRatio.of(prior, q, model), prior.indices, prior)
        effort = effort or Effort()
        q = q or InducedDensity.of(model, prior.indices, prior.discrete, seed, effort.first_draws)
        if (q.indices, q.discrete) != (prior.indices, prior.discrete):
            names = quoted(model.estimator.names[index] for index in prior.indices)
            raise TajaxError(
                f"This log_q is for a prior on {quoted(q.parameters)}, not for this one on {names}. Leave it out."
            )
        if effort.first_draws and q.stream is not None and q.prior_draws < effort.first_draws:
            q = q.with_draws(effort.first_draws)
        return cls(model, PriorRatio.of(prior, q.estimate.density, model), prior.indices, prior, q, effort)

    @property
    def may_be_refined(self) -> bool:
        return self.q is not None and 0 < self.q.prior_draws < (self.effort.most_draws or self.q.most_draws)

    def judged(self, draws: np.ndarray) -> "Weighting":
        """With the accuracy of q where these equally weighted draws (parameters, ·) of the posterior lie."""
        if self.q is None:
            return self
        sample = thinned(draws, self.effort.judged_on)
        self.q.check_has_density_at(sample)
        return dataclasses.replace(self, sample=sample, accuracy=self.q.accuracy(sample))

    def _improved(self) -> "Weighting | None":
        """With more prior draws, if the last judgement calls for them."""
        if self.q is None or self.prior is None or self.accuracy is None or self.q.stream is None:
            return None
        if (needed := self.q.draws_needed(self.accuracy, self.effort)) <= self.q.prior_draws:
            return None
        q = self.q.with_draws(needed)
        return dataclasses.replace(self, q=q, m=PriorRatio.of(self.prior, q.estimate.density, self.model))

    def refined(self, draws: np.ndarray) -> "Weighting":
        """With a q that is good enough where these draws of the posterior lie."""
        judged = self.judged(draws)
        better = judged._improved()
        return judged if better is None else better.refined(draws)

    def refined_on(self, theta: np.ndarray, seed: int, hopeless: float = 0) -> tuple["Weighting", Pool]:
        """The same from the proposal's draws, which it weighs. An effective share below `hopeless` is not worth it."""
        pool = self.weigh(theta)
        if pool.effective < hopeless * theta.shape[1]:
            return self, pool
        count = self.effort.judged_on
        levels = (np.arange(1, count + 1) - host_generator(seed, "judge q").random()) / count
        judged = self.judged(np.take(theta, pool.indices_at(levels), axis=1))
        better = judged._improved()
        return (judged, pool) if better is None else better.refined_on(theta, seed, hopeless)

    def log_m(self, theta: np.ndarray) -> np.ndarray:
        logs = log_density(self.m, theta if len(self.indices) == len(theta) else theta[list(self.indices)])
        if not logs.max() < np.inf:
            point = dict(zip(self.model.estimator.names, theta[:, np.argmin(logs < np.inf)].tolist(), strict=True))
            raise TajaxError(
                f"The weight m is NaN or infinite at {point}, where the proposal has draws. "
                "log_q must be finite there, and log_m finite or -inf."
            )
        return logs

    def weigh(self, theta: np.ndarray) -> Pool:
        names = self.model.estimator.names
        check_whole_shares(self.prior, theta, names)
        if (log_weights := self.log_m(theta)).max() == -np.inf:
            raise NoMass.at(theta, self.indices, names)
        return Pool(theta, log_weights, self.log_m, self.model.bounds)

    def log_q(self, theta: np.ndarray) -> np.ndarray:
        """The divisor of m at draws of all parameters, or +∞ where m is 0 whatever the prior."""
        ratio, theta = self.m, theta[list(self.indices)]
        assert isinstance(ratio, PriorRatio)
        inside = np.all((theta > ratio.bounds[:, :1]) & (theta < ratio.bounds[:, 1:]), axis=0)
        return np.where(inside, log_density(ratio.q, theta), np.inf)

    def in_tail(self, theta: np.ndarray) -> np.ndarray:
        return np.zeros(theta.shape[1], bool) if self.q is None else self.q.estimate.in_tail(theta[list(self.indices)])

    def weighted(self, theta: np.ndarray, log_weights: np.ndarray) -> WeightedDraws:
        return WeightedDraws(theta, log_weights, self.log_q(theta), self.in_tail(theta))

    def likelihood(self, index: int, theta: np.ndarray, binomial: np.ndarray | None = None) -> Likelihood:
        """From plain draws of the proposal's posterior."""
        plain = self.weighted(theta, np.full(theta.shape[1], -np.log(theta.shape[1])))
        low, high = self.model.bounds[index]
        return Likelihood(index, (plain,), (float(low), float(high)), binomial=binomial)

    def report(self, table: Table) -> dict[str, object]:
        """Warn of any doubt about q, and return its diagnostics."""
        if self.q is None or self.prior is None or self.accuracy is None or self.sample is None:
            return {}
        self.q.warn_of_doubts(self.accuracy, self.effort.worrying_error)
        check_posterior(self.q, self.prior, table, self.sample)
        ranges = {
            name: [end if np.isfinite(end) else None for end in self.model.bounds[index].tolist()]
            for name, index in zip(self.q.parameters, self.indices, strict=True)
            if np.isfinite(self.model.bounds[index]).any()
        }
        return {
            **({"range": ranges} if ranges else {}),
            "q": "estimated" if self.q.prior_draws else "exact",
            "q_error": dict(zip(self.model.estimator.names, self.accuracy.of_means.tolist(), strict=True)),
            "q_tail_share": self.accuracy.tail_share,
            **(self.q.stream.report("prior_") if self.q.stream else {}),
        }
