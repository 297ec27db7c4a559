"""The posterior under a Dirichlet process proposal, and the choice of a sampler for it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tajax.data.table import Table
from tajax.data.ties import collapse_ties
from tajax.errors import TajaxError, warn
from tajax.functionals.interface import Estimator
from tajax.methods.analysis import Request, warn_of_failures
from tajax.methods.further import Further
from tajax.methods.model import Model
from tajax.methods.stream import DrawStream
from tajax.methods.tempering import temper, warn_of_disagreement
from tajax.methods.weighting import Weighting
from tajax.samplers import grid, importance, metropolis
from tajax.samplers.interface import Chains, Pool, effective_draws
from tajax.samplers.pareto import looks_unbounded

RESAMPLERS = {"mh": metropolis.sample, "importance": importance.sample, "grid": grid.sample}
SAMPLERS = ("auto", *RESAMPLERS, "smc")
_MOST_OVERSAMPLING = 8
_LEAST_EFFECTIVE_SHARE = 0.1


@dataclasses.dataclass(frozen=True)
class Sampled:
    result: Chains  # θ, then any further functionals
    sampler: str
    pool: Pool | None
    proposal: np.ndarray  # the same quantities under the proposal's posterior
    diagnostics: dict[str, Any]
    predictions: dict[str, np.ndarray]


def resample(pool: Pool, sampler: str, request: Request) -> Chains:
    if looks_unbounded(pool.weights, pool.pareto_k):
        warn(
            f"The weights m = p/q look unbounded (Pareto k = {pool.pareto_k:.2f}), so the tails of the posterior are "
            'unreliable. Use sampler="smc", a prior with lighter tails, or a wider base.'
        )
    result = RESAMPLERS[sampler](pool, request.chains, request.draws, request.seed)
    return dataclasses.replace(result, effective=result.effective * pool.independent)


def _oversampling(pool: Pool, request: Request, quantities: int) -> int | None:
    """How many times the draws to propose so that half of them are effective; None if tempering would do better."""
    most = max(min(_MOST_OVERSAMPLING, request.most_draws(quantities) // request.total), 1)
    if most * pool.effective < _LEAST_EFFECTIVE_SHARE * request.total or looks_unbounded(pool.weights, pool.pareto_k):
        return None
    return min(math.ceil(request.total / 2 / pool.effective), most)


def _choose(
    stream: DrawStream, values: np.ndarray, weighting: Weighting, request: Request
) -> tuple[np.ndarray, Pool, str]:
    """`auto`: importance resampling, from more proposals if need be, and tempering where that fails."""
    size = len(weighting.model.estimator.names)
    pool = weighting.pool(values[:size], request.seed, _LEAST_EFFECTIVE_SHARE / _MOST_OVERSAMPLING)
    factor = _oversampling(pool, request, len(values))
    if factor is not None and factor > 1:
        values = np.concatenate([values, stream.take((factor - 1) * request.total)], axis=1)
        pool = weighting.pool(values[:size], request.seed)
        if pool.effective < _LEAST_EFFECTIVE_SHARE * request.total or looks_unbounded(pool.weights, pool.pareto_k):
            factor = None
    return values, pool, "smc" if factor is None else "importance"


def sample_dirichlet(
    model: Model,
    table: Table,
    estimator: Estimator,
    further: Further,
    weigh: Callable[[], Weighting | None],
    sampler: str,
    request: Request,
) -> Sampled:
    joint = further.with_main(estimator, table)
    # Further functionals each have their own order of the rows, which merging ties would upset.
    rows = table if joint else collapse_ties(table)
    request.check_memory(len((joint or estimator).names))
    stream = model.posterior_stream(rows, joint or estimator, request.seed)
    stream.compile_ahead()  # on another core, while this one estimates q
    weighting = weigh()
    values, size = stream.take(request.total), len(estimator.names)
    named, pool, diagnostics = size + len(further.names), None, dict[str, Any]()
    if weighting is None:
        sampler = "direct"
    elif sampler == "auto":
        values, pool, sampler = _choose(stream, values, weighting, request)
    else:
        pool = weighting.pool(values[:size], request.seed, math.inf if sampler == "smc" else 0)
    warn_of_failures(stream)
    if weighting is None or pool is None:
        result = Chains(values[:named].reshape(named, request.chains, -1), np.full(named, float(request.total)))
        predictions = further.predictions(values, np.arange(request.total))
    elif sampler == "smc":
        result, diagnostics = temper(model, rows, estimator, joint, weighting, stream.work, request)
        if np.isnan(result.draws).any():
            raise TajaxError("A further functional has no value in some of the draws. Leave it out of also.")
        warn_of_disagreement(pool, result, estimator.names, getattr(weighting.m, "places", range(size)))
        predictions = further.predictions(result.draws.reshape(len(values), -1), np.arange(request.total))
        result = dataclasses.replace(result, draws=result.draws[:named].copy(), effective=result.effective[:named])
    else:
        result, diagnostics = resample(pool, sampler, request), {"pareto_k": pool.pareto_k}
        predictions = {}
        if joint is not None:
            sources = result.sources
            counted = effective_draws(values[size:named], np.bincount(sources.ravel(), minlength=values.shape[1]))
            result = result.with_rows(values[size:named, sources], np.minimum(counted, result.effective.max()))
            predictions = further.predictions(values, sources.ravel())
    return Sampled(result, sampler, pool, values[:named], stream.report() | diagnostics, predictions)
