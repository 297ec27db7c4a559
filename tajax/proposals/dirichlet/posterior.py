"""The posterior under a Dirichlet process proposal, and the choice of a sampler for it."""

import dataclasses
import itertools
import math
from typing import Generic, TypeVar

import numpy as np

from tajax.augmentation.checks import refuse_point_masses
from tajax.augmentation.model import Model
from tajax.augmentation.weighting import NoMass, Weighting
from tajax.augmentation.weights_or_curve import PlainWeights
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.engine import random
from tajax.engine.runtime import one_blas_thread
from tajax.errors import TajaxError
from tajax.proposals.dirichlet.ladder import Ladder, Mix
from tajax.proposals.dirichlet.tails import as_chains, far_draws, follow_the_prior, warn_of_doubts, warn_of_failed_tilts
from tajax.proposals.dirichlet.tempering import warn_of_disagreement
from tajax.proposals.dirichlet.tilted_draws import TiltedSolver
from tajax.proposals.extra_outputs import ExtraOutputs
from tajax.proposals.posterior import ALONG_THE_CURVE, ProposalPosterior, Sampled, resample
from tajax.recipes.estimator import Estimator
from tajax.recipes.moved_draws import with_ties_restored
from tajax.results.weighted_draws import Tails, WeightedDraws
from tajax.samplers.pareto import looks_unbounded
from tajax.samplers.pool import Chains, Pool, effective_draws

_MOST_OVERSAMPLING = 8
_LEAST_EFFECTIVE_SHARE = 0.1


M = TypeVar("M", bound=Model)


@dataclasses.dataclass
class DirichletPosterior(ProposalPosterior, Generic[M]):
    """Whatever the base, its draws are independent, and may be resampled or tempered."""

    model: M
    estimator: Estimator
    extras: ExtraOutputs
    sampler: str
    request: Request
    stream: DrawStream = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.joint = self.extras.joined_to(self.estimator)
        self.request.check_memory(len(self.joint.names))
        if self.sampler == "smc" and self.joint.draft.python_calls:
            raise TajaxError(
                'Sequential Monte Carlo runs inside a kernel, which cannot call a PythonEstimator. Use sampler="auto", '
                "or write the function with jax.numpy, as a Statistic."
            )
        self._start()
        self.stream.compile_ahead(self.request.total)  # on another core, while this one works on p and q

    def _start(self) -> None:
        """Set the stream."""
        raise NotImplementedError

    def _take(self, count: int) -> np.ndarray:
        """The proposal's next posterior draws."""
        raise NotImplementedError

    def _temper(self, weighting: Weighting) -> tuple[Chains, Weighting, dict[str, object]]:
        raise NotImplementedError

    def _mix(self, index: int) -> Mix | None:
        """What gives tilted draws their pseudo-values, if they get any."""
        return None

    def _binomial(self, weighting: Weighting) -> np.ndarray | None:
        return None

    def _ladder(self, index: int, label: str) -> Ladder:
        solver = TiltedSolver(self.stream, random.stream(self.request.seed, label, index))
        return Ladder(solver, index, float(self.model.proposal.concentration or 0), self._mix(index))

    def tails(self, sampled: Sampled) -> Tails:
        weighting, plain = sampled.weighting, sampled.unweighted
        if weighting is None or weighting.prior is None or weighting.prior.discrete:
            return Tails()

        def draw(index: int) -> WeightedDraws | None:
            if not self.stream.first.recipe.reads_row_weights:
                return None
            with one_blas_thread():
                found = far_draws(self._ladder(index, "tails"), weighting.likelihood(index, plain), self.request)
                return found and weighting.weighted(found[0][: len(plain)], found[1])

        return Tails(draw, self.stream.python is None and self.joint.table.unit_count <= self.request.total)

    def _along_the_curve(self, values: np.ndarray, weighting: Weighting, plain: PlainWeights) -> Sampled | None:
        """`auto`, under a prior on one parameter that resampling the plain draws would serve badly."""
        request = self.request
        size = len(self.estimator.names)
        prior = weighting.prior
        if prior is None or prior.discrete or len(prior.indices) > 1 or not self.stream.first.recipe.reads_row_weights:
            return None
        named = size + len(self.extras.names)
        (index,) = prior.indices
        binomial = self._binomial(weighting)
        followed = follow_the_prior(values, named, weighting, binomial, lambda j: self._ladder(j, "prior"), request)
        if followed is None:
            return None
        found, weighting = followed.found, followed.weighting
        if not (self.stream.python or plain.yield_to(found)):  # a Python function cannot be tempered
            return None
        self.stream.warn_of_failures()
        chains = as_chains(found, index, request)
        if found.moved:
            shown = Estimator(self.joint.draft, dict(itertools.islice(self.joint.parameters.items(), named)))
            moved, before = chains.draws.reshape(named, -1), followed.values[:named, chains.sources.ravel()]
            draws = with_ties_restored(shown, self.model.column_bounds, moved, before, index).reshape(
                chains.draws.shape
            )
            chains = dataclasses.replace(chains, draws=draws)
        pool = Pool(values[:size], np.zeros(values.shape[1]), weighting.log_m, self.model.bounds)
        warn_of_doubts(found, pool, chains, self.estimator.names, index)
        warn_of_failed_tilts(followed)
        diagnostics = self.stream.report() | {"moved_share": found.moved, "beyond_curve": found.product.beyond}
        predictions = self.extras.predictions(followed.values, chains.sources.ravel())
        return Sampled(
            chains,
            ALONG_THE_CURVE,
            weighting,
            pool,
            values[:named],
            diagnostics,
            predictions,
            followed.tilted,
            binomial,
        )

    def sample(self, weighting: Weighting | None) -> Sampled:
        request = self.request
        sampler = self.sampler
        size = len(self.estimator.names)
        values = self._take(request.total)
        named = size + len(self.extras.names)
        every = np.arange(request.total)
        if weighting is None:
            self.stream.warn_of_failures()
            chains = Chains.independent(values[:named], request.chains)
            predictions = self.extras.predictions(values, every)
            return Sampled(chains, "direct", None, None, values[:named], self.stream.report(), predictions)
        is_searched = False
        if sampler == "auto":
            weighting, first = self._first_look(values[:size], weighting)
            plain = PlainWeights(weighting.prior, first)
            if not plain.suffice and (sampled := self._along_the_curve(values, weighting, plain)):
                return sampled
            is_searched = plain.suffice and len(weighting.indices) == 1
            refuse_point_masses(weighting.prior, "a parameter whose draws have a smooth density")
            values, weighting, pool, sampler = self._choose(values, weighting, first or weighting.weigh(values[:size]))
        else:
            weighting, pool = weighting.refined_on(values[:size], request.seed, math.inf if sampler == "smc" else 0)
        self.stream.warn_of_failures()
        if sampler == "smc":
            chains, weighting, diagnostics = self._temper(weighting)
            if np.isnan(chains.draws).any():
                raise TajaxError("A further functional has no value in some of the draws. Leave it out of also.")
            warn_of_disagreement(pool, chains, self.estimator.names, weighting.indices)
            predictions = self.extras.predictions(chains.draws.reshape(len(values), -1), every)
            chains = chains.first(named)
        else:
            chains = resample(pool, sampler, request)
            diagnostics = {}
            predictions = {}
            if len(values) > size:
                sources = chains.sources
                counted = effective_draws(values[size:named], np.bincount(sources.ravel(), minlength=values.shape[1]))
                chains = chains.with_rows(values[size:named, sources], np.minimum(counted, chains.effective.max()))
                predictions = self.extras.predictions(values, sources.ravel())
        diagnostics = self.stream.report() | diagnostics
        binomial = self._binomial(weighting)
        return Sampled(
            chains, sampler, weighting, pool, values[:named], diagnostics, predictions, None, binomial, is_searched
        )

    def _first_look(self, theta: np.ndarray, weighting: Weighting) -> tuple[Weighting, Pool | None]:
        """There is no pool if the prior has no mass at any draw."""
        try:
            return weighting.refined_on(theta, self.request.seed, _LEAST_EFFECTIVE_SHARE / _MOST_OVERSAMPLING)
        except NoMass:
            return weighting, None

    def _choose(self, values: np.ndarray, weighting: Weighting, pool: Pool) -> tuple[np.ndarray, Weighting, Pool, str]:
        """`auto`: importance resampling, from more draws if need be, and tempering where that fails."""
        request, size = self.request, len(self.estimator.names)

        def serves(pool: Pool, growth: int) -> bool:
            is_enough = growth * pool.effective >= _LEAST_EFFECTIVE_SHARE * request.total
            return is_enough and not looks_unbounded(pool.weights, pool.pareto_k)

        most = max(min(_MOST_OVERSAMPLING, request.most_draws(len(values)) // request.total), 1)
        # So many times the draws that half of those asked for are effective.
        if serves(pool, most) and (factor := min(math.ceil(request.total / 2 / pool.effective), most)) > 1:
            values = np.concatenate([values, self._take((factor - 1) * request.total)], axis=1)
            weighting, pool = weighting.refined_on(values[:size], request.seed)
        return values, weighting, pool, "importance" if serves(pool, 1) or self.stream.python else "smc"
