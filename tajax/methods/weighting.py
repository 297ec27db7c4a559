"""The weighting function m, which turns the proposal's posterior into the user's."""

import dataclasses
import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.density.interface import Density, log_density
from tajax.errors import TajaxError, quoted
from tajax.functionals.moments import MeanVarianceEstimator
from tajax.functionals.quantile import QuantileEstimator
from tajax.methods.artefacts import warn_of_artefacts
from tajax.methods.induced import Accuracy, Effort, InducedDensity, continuous_parameter, discrete_parameter
from tajax.methods.model import Model
from tajax.methods.priors import Prior
from tajax.numerics.fusion import pin, stacked
from tajax.numerics.random import host_generator
from tajax.numerics.runtime import pytree, static
from tajax.samplers.interface import Pool

_SAMPLE = 2**12


@pytree
class PriorRatio(Density):
    """log m = log p − log q."""

    prior: Density
    q: Density
    bounds: Any  # q has no density on them, and a draw gets there only by rounding
    places: tuple[int, ...] = static()

    def log_density(self, theta: Array) -> Array:
        targeted = stacked(theta[place] for place in self.places)
        log_p = pin(self.prior.log_density(targeted))
        inside = functools.reduce(operator.and_, (targeted > self.bounds[:, :1]) & (targeted < self.bounds[:, 1:]))
        return jnp.where(inside & (log_p > -jnp.inf), log_p - self.q.log_density(targeted), -jnp.inf)

    @classmethod
    def of(cls, prior: Prior, q: Density, model: Model) -> "PriorRatio":
        bounds = model.bounds[list(prior.places)]
        if prior.discrete or isinstance(model.estimator, QuantileEstimator):  # these do put mass on a bound
            bounds = bounds + np.array([-np.inf, np.inf])
        return cls(prior.density, q, bounds, prior.places)


def check_pairing(model: Model, prior: Prior) -> None:
    """Refuse a prior that lives on another kind of space than θ does."""
    estimator, process = model.estimator, model.dirichlet
    names = tuple(estimator.names[place] for place in prior.places)
    if isinstance(estimator, QuantileEstimator):
        continuous = model.is_continuous(estimator.column)
        if not prior.discrete and not continuous:
            raise discrete_parameter(names, np.unique(model.reference.columns[estimator.column]))
        if (
            prior.discrete
            and continuous
            and (process is None or not (grid := process.grid[estimator.column]) or grid % 1)
        ):
            raise continuous_parameter(names)
    elif prior.discrete and estimator.is_smooth:
        raise continuous_parameter(names)
    if isinstance(estimator, MeanVarianceEstimator) and len(names) == 2:
        (name,) = estimator.standardise.columns
        if not model.is_continuous(name) and model.column_bounds(name) == (0, 1):
            raise TajaxError("The mean of a two-valued column fixes its variance. Put the prior on the mean alone.")


def weigh(theta: np.ndarray, m: Density, model: Model) -> Pool:
    def log_m(points: np.ndarray) -> np.ndarray:
        logs = log_density(m, points)
        if not logs.max() < np.inf:
            point = dict(zip(model.estimator.names, points[:, np.argmin(logs < np.inf)].tolist(), strict=True))
            raise TajaxError(
                f"The weight m is NaN or infinite at {point}, where the proposal has draws. "
                "log_q must be finite there, and log_m finite or −∞."
            )
        return logs

    log_weights = log_m(theta)
    if log_weights.max() == -np.inf:
        places = getattr(m, "places", range(len(theta)))
        ranges = "; ".join(
            f"{model.estimator.names[j]} from {theta[j].min():.6g} to {theta[j].max():.6g}" for j in places
        )
        raise TajaxError(
            f"The prior has no mass where the posterior lies ({ranges}). Widen the prior, and check its units."
        )
    return Pool(theta, log_weights, log_m, model.bounds)


@dataclasses.dataclass
class Weighting:
    """m for one fit. Where it rests on an estimate of q, it draws more from the prior as the posterior needs."""

    model: Model
    m: Density
    prior: Prior | None = None
    q: InducedDensity | None = None
    effort: Effort = dataclasses.field(default_factory=Effort)
    accuracy: Accuracy | None = None
    sample: np.ndarray | None = None  # of the posterior, where q was last judged

    @property
    def may_improve(self) -> bool:
        return self.q is not None and 0 < self.q.prior_draws < (self.effort.most_draws or self.q.most_draws)

    @staticmethod
    def to_judge(draws: np.ndarray) -> np.ndarray:
        """Equally weighted draws, thinned or repeated to the one size at which q is judged."""
        return draws[:, np.arange(_SAMPLE) * draws.shape[1] // _SAMPLE]

    def judge(self, sample: np.ndarray) -> None:
        if self.q is not None:
            self.q.check_has_density_at(sample)
            self.sample, self.accuracy = sample, self.q.accuracy(sample)

    def improved_for(self, sample: np.ndarray) -> bool:
        """Judge q where this sample of the posterior lies. Returns whether it was replaced by a better one."""
        self.judge(sample)
        if self.q is None or self.prior is None or self.accuracy is None or self.q.stream is None:
            return False
        if (needed := self.q.draws_needed(self.accuracy, self.effort)) <= self.q.prior_draws:
            return False
        self.q = self.q.with_draws(needed)
        self.m = PriorRatio.of(self.prior, self.q.estimate.density, self.model)
        return True

    def pool(self, theta: np.ndarray, seed: int, hopeless: float = 0) -> Pool:
        """Weigh the draws. q is not improved for a pool whose effective share is below `hopeless`."""
        for shares in self.prior.whole_shares if self.prior else ():
            if not np.allclose(theta[list(shares), :_SAMPLE].sum(axis=0), 1, atol=1e-4):
                raise TajaxError(
                    f"The prior takes {quoted(self.model.estimator.names[j] for j in shares)} to add up to 1, and they "
                    "do not. Include a column for every category, in the data and in the base."
                )
        while True:
            pool = weigh(theta, self.m, self.model)
            if pool.effective < hopeless * theta.shape[1]:
                return pool
            levels = (np.arange(1, _SAMPLE + 1) - host_generator(seed, "judge q").random()) / _SAMPLE
            if not self.improved_for(np.take(theta, pool.places_at(levels), axis=1)):
                return pool

    def report(self, table: Table) -> dict[str, Any]:
        """Warn of any doubt about q, and return its diagnostics."""
        if self.q is None or self.prior is None or self.accuracy is None or self.sample is None:
            return {}
        self.q.warn_of_doubts(self.accuracy, self.effort.wanted_error)
        warn_of_artefacts(self.q, self.prior, table, self.sample)
        return {
            "q": "estimated" if self.q.prior_draws else "exact",
            "q_error": dict(zip(self.model.estimator.names, self.accuracy.of_means.tolist(), strict=True)),
            "q_tail_share": self.accuracy.tail_share,
        } | (self.q.stream.report("prior_") if self.q.stream else {})


def build_weighting(
    model: Model,
    prior: Prior,
    seed: int,
    q: InducedDensity | None = None,
    prior_draws: int | None = None,
    effort: Effort | None = None,
) -> Weighting:
    """m = p/q. With `prior_draws`, q gets that many and no more."""
    effort = effort or Effort(first_draws=prior_draws, most_draws=prior_draws)
    q = q or InducedDensity.of(model, prior.places, prior.discrete, seed, effort.first_draws)
    if (q.places, q.discrete) != (prior.places, prior.discrete):
        names = quoted(model.estimator.names[place] for place in prior.places)
        raise TajaxError(
            f"This log_q is for a prior on {quoted(q.parameters)}, not for this one on {names}. Leave it out."
        )
    if prior_draws and q.stream is not None and q.prior_draws < prior_draws:
        q = q.with_draws(prior_draws)
    return Weighting(model, PriorRatio.of(prior, q.estimate.density, model), prior, q, effort)
