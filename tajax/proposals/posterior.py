"""What sampling offers, whichever the proposal."""

import dataclasses

import numpy as np

from tajax.augmentation.weighting import Weighting
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.errors import warn
from tajax.recipes.arithmetic_checks import check_arithmetic
from tajax.recipes.estimator import Estimator
from tajax.results.weighted_draws import Tails, WeightedDraws
from tajax.samplers import grid, importance, metropolis
from tajax.samplers.pareto import looks_unbounded
from tajax.samplers.pool import Chains, Pool

RESAMPLERS = {"mh": metropolis.sample, "importance": importance.sample, "grid": grid.sample}
SAMPLERS = ("auto", *RESAMPLERS, "smc")
ALONG_THE_CURVE = "curve"  # which only "auto" chooses
AFTER_GIBBS = "gibbs, then "


@dataclasses.dataclass(frozen=True)
class Sampled:
    chains: Chains  # θ, then any further functionals
    sampler: str
    weighting: Weighting | None  # with q refined for this posterior
    pool: Pool | None
    unweighted: np.ndarray  # the same quantities under the proposal's posterior
    diagnostics: dict[str, object]
    predictions: dict[str, np.ndarray]
    tilted: WeightedDraws | None = None  # further draws, towards the prior
    binomial: np.ndarray | None = None  # the arguments of `Curve.binomial`, if that is the likelihood
    has_no_far_peak: bool = False  # if the choice of the sampler has searched the prior for one

    @property
    def is_resampled(self) -> bool:
        """Whether the draws were picked from the pool by their weights, after whatever made the pool."""
        return self.sampler.removeprefix(AFTER_GIBBS) in RESAMPLERS


class ProposalPosterior:
    """The proposal given the data: the source of the draws that m then weighs."""

    estimator: Estimator
    sampler: str
    stream: DrawStream | None = None  # if those draws are independent, so that several data sets can share a call

    def sample(self, weighting: Weighting | None) -> Sampled:
        raise NotImplementedError

    def tails(self, sampled: Sampled) -> Tails:
        """The way to draws far from the data, should a question need them."""
        return Tails()

    def check_arithmetic(self, sampled: Sampled) -> None:
        """On draws that no prior has weighted."""
        check_arithmetic(self.estimator, sampled.unweighted)


def resample(pool: Pool, sampler: str, request: Request) -> Chains:
    if pool.weights.max() * len(pool.weights) > 50 and looks_unbounded(pool.weights, pool.pareto_k):
        warn(
            f"The weights m = p/q look unbounded (Pareto k = {pool.pareto_k:.2f}), so the tails of the posterior are "
            'unreliable. Use sampler="smc", a prior with lighter tails, or a wider base.'
        )
    chains = RESAMPLERS[sampler](pool, request.chains, request.draws, request.seed)
    return dataclasses.replace(chains, find_effective=lambda: chains.effective * pool.independent)
