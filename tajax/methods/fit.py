"""θ-augmented inference."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tajax.data.table import Table
from tajax.errors import TajaxError, unknown, whole_number
from tajax.functionals.interface import Estimator, Functional
from tajax.methods.analysis import Request, assemble, fitting, read_data, warn_of_failures, warn_of_few_draws
from tajax.methods.induced import InducedDensity
from tajax.methods.model import Model
from tajax.methods.priors import Prior, build_prior, trace_log_function
from tajax.methods.stream import DrawStream
from tajax.methods.weighting import PriorRatio, Weighting, build_weighting, check_pairing
from tajax.numerics import models
from tajax.proposals.dirichlet import DirichletProcess
from tajax.results.posterior import Posterior
from tajax.samplers import grid, importance, metropolis
from tajax.samplers.interface import Chains, Pool

SAMPLERS = {"mh": metropolis.sample, "importance": importance.sample, "grid": grid.sample}
_MOST_OVERSAMPLING = 8
_CONFLICT = (
    "The prior is much narrower than the data's information, or disagrees with the data. Check the prior and its "
    "units, or raise draws."
)


def fit(
    data: Any,
    functional: Functional,
    prior: Mapping[str, Any] | Callable[[], Any] | None = None,
    *,
    proposal: DirichletProcess | None = None,
    sampler: str = "auto",
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
    log_q: Callable[[Mapping[str, Any]], Any] | None = None,
    log_m: Callable[[Mapping[str, Any]], Any] | None = None,
    prior_draws: int | None = None,
) -> Posterior:
    """The posterior of a functional θ(F), under a prior on θ alone (Meng and Stephens, arXiv:2204.09862).

    A nonparametric proposal for F induces a density q on θ. Weighting each F by m = p/q makes the prior of θ
    exactly p, and the posterior is the proposal's posterior times m.

    Args:
        data: A pandas or Polars frame, a mapping of columns, the path of a file, or a `DataFile`.
        functional: One of `tajax.functionals`.
        prior: A NumPyro distribution for each of some parameters, or a NumPyro model whose sample sites are
            named after them. None leaves the proposal unweighted.
        proposal: By default one that is scaled to the data. The result records it.
        sampler: "auto", "mh", "importance" or "grid".
        draws: The draws in each chain.
        chains: The number of chains.
        seed: The same seed gives the same draws.
        missing: "error", or "drop" to leave out rows with a missing value.
        counts: A column that says how many times each row was observed.
        log_q: The `log_q` of an earlier result, to use it again; or a JAX function from a dict of the prior's
            parameters to log q.
        log_m: In place of a prior, a JAX function from a dict of all parameters to log m.
        prior_draws: How many draws estimate q. By default, as many as the posterior needs, within a budget.

    >>> import numpyro.distributions as dist
    >>> from tajax import functionals as fn
    >>> posterior = fit({"y": [1, 0, 0, 1, 1, 1]}, fn.Mean("y"), prior={"mean": dist.Beta(2, 2)})
    >>> round(posterior.mean()["mean"], 2)  # Beta(6, 4)
    0.6
    """
    request = Request.of(draws, chains, seed)
    if sampler not in ("auto", *SAMPLERS):
        raise unknown("sampler", sampler, ["auto", *SAMPLERS])
    if log_m is not None and (prior is not None or log_q is not None):
        raise TajaxError("log_m replaces both the prior and log_q. Pass either log_m or those.")
    if log_q is not None and prior is None:
        raise TajaxError("log_q is used only to divide a prior by. Pass a prior too.")
    with fitting() as messages:
        table = read_data(data, functional, missing, counts)
        model, table, estimator = _model_for(table, functional, proposal, log_q)
        request.check_memory(len(estimator.names))
        if sampler == "grid":
            grid.check_size(len(estimator.names))
        traced = None if prior is None else build_prior(prior, estimator.names)
        model = model.suited_to(traced)
        weighting = _weighting_for(model, traced, log_q, log_m, prior_draws, seed)
        stream = model.posterior_stream(table, estimator, seed)
        result, used = _sample(stream, weighting, sampler, request)
        warn_of_failures(stream)
        warn_of_few_draws(result, request, _CONFLICT)
        settings = {
            "prior": traced and traced.description,
            "log_q": None
            if log_q is None
            else "reused"
            if isinstance(log_q, InducedDensity)
            else models.describe(log_q),
            "log_m": None if log_m is None else models.describe(log_m),
            "proposal": model.describe(),
            "sampler": used,
        }
        diagnostics = stream.report() | (weighting.report(table) if weighting else {})
        attachments = {"proposal": model.proposal, "log_q": weighting.q if weighting else None}
        return assemble(
            "tab", functional, estimator, table, request, result, settings, diagnostics, messages, **attachments
        )


def _model_for(table: Table, functional: Functional, proposal: Any, log_q: Any) -> tuple[Model, Table, Estimator]:
    if isinstance(log_q, InducedDensity):
        model = log_q.model
        if not model.is_for(functional, proposal):
            raise TajaxError(
                "This log_q was made for another functional or proposal. Pass the same ones, or leave log_q out."
            )
        return model, *model.adapt(table)
    if log_q is not None and (proposal is None or proposal.base is None or proposal.concentration is None):
        raise TajaxError(
            "q depends on the proposal, so your own log_q needs a proposal with a base and a concentration."
        )
    model = Model.of(functional, DirichletProcess() if proposal is None else proposal, table)
    return model, model.reference, model.estimator


def _weighting_for(
    model: Model, prior: Prior | None, log_q: Any, log_m: Any, prior_draws: int | None, seed: int
) -> Weighting | None:
    names = model.estimator.names
    if prior_draws is not None:
        Request(whole_number("prior_draws", prior_draws, 1000), 1, seed).check_memory(len(names))
    if log_m is not None:
        return Weighting(model, trace_log_function(log_m, names, "log_m"))
    if prior is None:
        return None
    check_pairing(model, prior)
    if log_q is None or isinstance(log_q, InducedDensity):
        return build_weighting(model, prior, seed, log_q, prior_draws)
    theirs = trace_log_function(log_q, [names[place] for place in prior.places], "log_q")
    return Weighting(model, PriorRatio.of(prior, theirs, model), prior)


def _sample(stream: DrawStream, weighting: Weighting | None, sampler: str, request: Request) -> tuple[Chains, str]:
    """The posterior draws, and the name of the sampler that made them."""
    theta = stream.take(request.total)
    if weighting is None:
        return Chains(
            theta.reshape(-1, request.chains, request.draws), np.full(len(theta), float(request.total))
        ), "direct"
    pool = weighting.pool(theta, request.seed)
    if sampler == "auto":
        sampler = "importance"
        pool = _oversampled(pool, stream, weighting, request)
    return SAMPLERS[sampler](pool, request.chains, request.draws, request.seed), sampler


def _oversampled(pool: Pool, stream: DrawStream, weighting: Weighting, request: Request) -> Pool:
    """Draw more proposals if the weights are so uneven that under half of the draws would be effective."""
    affordable = request.most_draws(len(pool.theta)) // request.total
    factor = min(math.ceil(request.total / 2 / pool.effective), _MOST_OVERSAMPLING, affordable)
    if factor <= 1:
        return pool
    return weighting.pool(np.concatenate([pool.theta, stream.take((factor - 1) * request.total)], axis=1), request.seed)
