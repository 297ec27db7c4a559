"""The posterior under a Dirichlet process proposal, and the choice of a sampler for it."""

import dataclasses
import math
from typing import Generic, TypeVar

import numpy as np

from tajax.augmentation.model import Model
from tajax.augmentation.weighting import Weighting
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.errors import TajaxError
from tajax.proposals.dirichlet.tempering import warn_of_disagreement
from tajax.proposals.extra_outputs import ExtraOutputs
from tajax.proposals.posterior import ProposalPosterior, Sampled, resample
from tajax.recipes.estimator import Estimator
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

    def sample(self, weighting: Weighting | None) -> Sampled:
        request, sampler, size = self.request, self.sampler, len(self.estimator.names)
        values, named, every = self._take(request.total), size + len(self.extras.names), np.arange(request.total)
        if weighting is None:
            self.stream.warn_of_failures()
            chains, predictions = (
                Chains.independent(values[:named], request.chains),
                self.extras.predictions(values, every),
            )
            return Sampled(chains, "direct", None, None, values[:named], self.stream.report(), predictions)
        if sampler == "auto":
            values, weighting, pool, sampler = self._choose(values, weighting)
        else:
            weighting, pool = weighting.refined_on(values[:size], request.seed, math.inf if sampler == "smc" else 0)
        self.stream.warn_of_failures()
        if sampler == "smc":
            chains, weighting, diagnostics = self._temper(weighting)
            if np.isnan(chains.draws).any():
                raise TajaxError("A further functional has no value in some of the draws. Leave it out of also.")
            warn_of_disagreement(pool, chains, self.estimator.names, weighting.indices)
            predictions, chains = (
                self.extras.predictions(chains.draws.reshape(len(values), -1), every),
                chains.first(named),
            )
        else:
            chains, diagnostics, predictions = resample(pool, sampler, request), {}, {}
            if len(values) > size:
                sources = chains.sources
                counted = effective_draws(values[size:named], np.bincount(sources.ravel(), minlength=values.shape[1]))
                chains = chains.with_rows(values[size:named, sources], np.minimum(counted, chains.effective.max()))
                predictions = self.extras.predictions(values, sources.ravel())
        return Sampled(
            chains, sampler, weighting, pool, values[:named], self.stream.report() | diagnostics, predictions
        )

    def _choose(self, values: np.ndarray, weighting: Weighting) -> tuple[np.ndarray, Weighting, Pool, str]:
        """`auto`: importance resampling, from more draws if need be, and tempering where that fails."""
        request, size = self.request, len(self.estimator.names)

        def serves(pool: Pool, growth: int) -> bool:
            is_enough = growth * pool.effective >= _LEAST_EFFECTIVE_SHARE * request.total
            return is_enough and not looks_unbounded(pool.weights, pool.pareto_k)

        most = max(min(_MOST_OVERSAMPLING, request.most_draws(len(values)) // request.total), 1)
        weighting, pool = weighting.refined_on(values[:size], request.seed, _LEAST_EFFECTIVE_SHARE / _MOST_OVERSAMPLING)
        # So many times the draws that half of those asked for are effective.
        if serves(pool, most) and (factor := min(math.ceil(request.total / 2 / pool.effective), most)) > 1:
            values = np.concatenate([values, self._take((factor - 1) * request.total)], axis=1)
            weighting, pool = weighting.refined_on(values[:size], request.seed)
        return values, weighting, pool, "importance" if serves(pool, 1) or self.stream.python else "smc"
