"""θ-augmented inference."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from tajax.data.table import Table
from tajax.errors import TajaxError, unknown, whole_number
from tajax.functionals.interface import Estimator, Functional
from tajax.functionals.joint import check_further
from tajax.methods.analysis import FEWEST_EFFECTIVE, Request, assemble, fitting, read_inputs, warn_of_few_draws
from tajax.methods.artefacts import warn_of_an_unseen_mode
from tajax.methods.further import Further
from tajax.methods.induced import InducedDensity
from tajax.methods.mixture_model import MixtureModel
from tajax.methods.mixture_sampling import sample_mixture
from tajax.methods.model import Model
from tajax.methods.priors import Prior, build_prior, trace_log_function
from tajax.methods.reweighting import gather_evidence
from tajax.methods.sampling import RESAMPLERS, SAMPLERS, sample_dirichlet
from tajax.methods.weighting import PriorRatio, Weighting, build_weighting, check_pairing
from tajax.numerics import models
from tajax.proposals.dirichlet import DirichletProcess
from tajax.proposals.mixture import DirichletProcessMixture
from tajax.results.posterior import Posterior
from tajax.samplers import grid

_CONFLICT = (
    "The prior is much narrower than the data's information, or disagrees with the data. Check the prior and its "
    'units, and use sampler="auto" or "smc".'
)
_SLOW_MIXING = "The sampler moves slowly under this prior. Raise draws, or widen the prior."


def fit(
    data: Any,
    functional: Functional,
    prior: Mapping[str, Any] | Callable[[], Any] | None = None,
    *,
    proposal: DirichletProcess | DirichletProcessMixture | None = None,
    sampler: str = "auto",
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
    also: Mapping[str, Functional] | None = None,
    predict: bool = False,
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
        sampler: "mh", "importance", "grid" or "smc". "auto" resamples, or tempers if too few draws are effective.
        draws: The draws in each chain.
        chains: The number of chains.
        seed: The same seed gives the same draws.
        missing: "error", or "drop" to leave out rows with a missing value.
        counts: A column that says how many times each row was observed.
        also: Further functionals of the same F, by name. They come out jointly with θ, and take no prior.
        predict: Whether to draw new rows and bands for F, which the result gives as `predictive`.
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
    request, also = Request.of(draws, chains, seed), check_further(also)
    if sampler not in SAMPLERS:
        raise unknown("sampler", sampler, SAMPLERS)
    if log_m is not None and (prior is not None or log_q is not None):
        raise TajaxError("log_m replaces both the prior and log_q. Pass either log_m or those.")
    if log_q is not None and prior is None:
        raise TajaxError("log_q is used only to divide a prior by. Pass a prior too.")
    with fitting() as messages:
        table, functional, also = read_inputs(data, functional, missing, counts, also)
        model, table, estimator = _model_for(table, functional, proposal, log_q, also)
        request.check_memory(len(estimator.names))
        if sampler == "grid":
            grid.check_size(len(estimator.names))
        traced = None if prior is None else build_prior(prior, estimator.names)
        model, further = model.suited_to(traced), Further.of(also, predict, functional, estimator, table)
        for other, _, _ in further.functionals:
            model.check_atoms(other)
        weigh = functools.cache(lambda: _weighting_for(model, traced, log_q, log_m, prior_draws, seed))
        if model.dirichlet is None:
            sampled = sample_mixture(model, table, estimator, further, weigh(), sampler, request)
        else:
            sampled = sample_dirichlet(model, table, estimator, further, weigh, sampler, request)
        weighting = weigh()
        warn_of_few_draws(sampled.result, request, _CONFLICT if sampled.sampler in RESAMPLERS else _SLOW_MIXING)
        settings = {
            "prior": traced and traced.description,
            "discrete_prior": bool(traced and traced.discrete),
            "log_q": log_q and ("reused" if isinstance(log_q, InducedDensity) else models.describe(log_q)),
            "log_m": log_m and models.describe(log_m),
            "proposal": model.describe(),
            "also": {name: other.describe() for name, other in also.items()},
            "predict": {name: list(table.levels.get(name, ())) for name in table.columns} if predict else None,
            "sampler": sampled.sampler,
        }
        diagnostics = sampled.diagnostics | (weighting.report(table) if weighting else {})
        if weighting is not None and sampled.result.effective.min() >= FEWEST_EFFECTIVE:
            warn_of_an_unseen_mode(weighting.prior, sampled.pool, sampled.result.draws, estimator.names)
        arrays = gather_evidence(weighting, sampled.pool, sampled.proposal, sampled.result.draws)
        posterior = assemble(
            "tab", functional, estimator, table, request, sampled.result, settings, diagnostics, messages, further.names
        )
    arrays |= sampled.predictions | further.context(table)
    return dataclasses.replace(posterior, proposal=model.proposal, log_q=weighting and weighting.q, _arrays=arrays)


def _model_for(
    table: Table, functional: Functional, proposal: Any, log_q: Any, also: Mapping[str, Functional]
) -> tuple[Model, Table, Estimator]:
    if isinstance(log_q, InducedDensity):
        model = log_q.model
        if not model.is_for(functional, proposal):
            raise TajaxError(
                "This log_q was made for another functional or proposal. Pass the same ones, or leave log_q out."
            )
        return model, *model.adapt(table)
    if log_q is not None and None in (getattr(proposal, "base", None), getattr(proposal, "concentration", None)):
        raise TajaxError(
            "q depends on the proposal, so your own log_q needs a proposal with a base and a concentration."
        )
    if isinstance(proposal, DirichletProcessMixture):
        model = MixtureModel.of(
            functional, proposal, table, [name for other in also.values() for name in other.needs(()).factors]
        )
    else:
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
