"""θ-augmented inference."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from tajax.augmentation.induced import Effort, InducedDensity
from tajax.augmentation.model import Model, Proposal
from tajax.augmentation.priors import LogFunction, Prior, named_parameters, trace_log_function
from tajax.augmentation.weighting import Weighting
from tajax.data.design import Design
from tajax.data.table import Table
from tajax.distributions import models
from tajax.draws.request import Request
from tajax.errors import TajaxError, collecting_warnings, whole_number
from tajax.expressions.expression import matching_parameters
from tajax.functionals.derived import Together
from tajax.functionals.interface import Functional
from tajax.io.files import Data
from tajax.io.loading import Selection
from tajax.methods.analysis import assemble, fitting, read_data
from tajax.methods.checks import checked_fit
from tajax.methods.pooling.shared_rows import index_of, with_fingerprint
from tajax.methods.reweighting import reweighting_arrays
from tajax.proposals.choice import check_sampler, model_for, proposal_posterior, traced_once
from tajax.proposals.extra_outputs import ExtraOutputs
from tajax.proposals.posterior import ProposalPosterior
from tajax.proposals.pseudo_values.posterior import PseudoValuePosterior
from tajax.recipes.estimator import Estimator
from tajax.results.posterior import Posterior

_NO_EXTRAS = ExtraOutputs()


def fit(
    data: Data,
    functional: Functional,
    prior: models.Distributions | None = None,
    *,
    proposal: Proposal | None = None,
    sampler: str = "auto",
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
    design: Design | None = None,
    where: str | None = None,
    also: Mapping[str, Functional] | None = None,
    predict: bool = False,
    log_q: InducedDensity | LogFunction | None = None,
    log_m: LogFunction | None = None,
    prior_draws: int | None = None,
) -> Posterior:
    """The posterior of a functional θ(F), under a prior on θ alone (Meng and Stephens, arXiv:2204.09862).

    A nonparametric proposal for F induces a density q on θ. Weighting each F by m = p/q makes the prior of θ
    exactly p, and the posterior is the proposal's posterior times m.

    Args:
        data: A pandas or Polars frame, a mapping of columns, the path of a file, or a `DataFile`.
        functional: One of `tajax.functionals`.
        prior: A NumPyro distribution, or text such as "Normal(0, 5)", for each of some parameters; or a NumPyro
            model whose sample sites are named after them. None leaves the proposal unweighted.
        proposal: By default one that is scaled to the data, and so is empirical Bayes. The result records it.
        sampler: "mh", "importance", "grid" or "smc". "auto" resamples. If too few draws are effective, it tilts
            more towards a prior on one parameter, and otherwise tempers.
        draws: The draws in each chain.
        chains: The number of chains.
        seed: The same seed gives the same draws.
        missing: "error", or "drop" to leave out rows with a missing value.
        counts: A column that says how many times each row was observed.
        design: The clusters, strata and sampling weights, as a `Design`.
        where: A condition such as "age >= 65". Only rows that meet it are analysed; a design still counts the rest.
        also: Further functionals of the same F, by name. They come out jointly with θ, and the prior may name them.
        predict: Whether to draw new rows and bands for F, which the result gives as `predictive`.
        log_q: The `log_q` of an earlier result, to use it again; or a JAX function from a dict of the prior's
            parameters to log q.
        log_m: In place of a prior, a JAX function from a dict of all parameters to log m.
        prior_draws: How many draws estimate q, where it is not exact. By default, as many as the posterior needs.

    >>> import numpyro.distributions as dist
    >>> from tajax import functionals as fn
    >>> posterior = fit({"y": [1, 0, 0, 1, 1, 1]}, fn.Mean("y"), prior={"mean": dist.Beta(2, 2)})
    >>> round(posterior.mean()["mean"], 2)  # Beta(6, 4)
    0.6
    """
    request = Request.of(draws, chains, seed)
    selection = Selection(missing, counts, design, where)
    own_log_q = None if isinstance(log_q, InducedDensity) else log_q
    check_arguments(prior, proposal, sampler, log_q, log_m)
    with fitting() as messages:
        # 1. A functional maps a distribution F to θ.
        table, functional, also = read_data(data, functional, selection, also)
        functional, also = _promote_also_to_targets(functional, also, prior, table)
        # 2. A proposal for F induces a density q on θ.
        earlier_q = _reusable(log_q, functional, proposal, table)
        wants_rows = predict is True or predict is np.True_
        prior_for = traced_once(prior)
        model = (
            earlier_q.model
            if earlier_q
            else model_for(table, functional, proposal, also.values(), wants_rows, prior_for)
        )
        # 3. The user has a prior p on θ.
        p = prior_for(model.estimator.names)
        # 4. The posterior is the proposal's posterior times m = p/q.
        estimator = model.bind(table) if earlier_q else model.estimator
        estimator.check_separation(p.indices if p else ())
        extras = ExtraOutputs.of(also, predict, model, estimator)
        proposed = proposal_posterior(model, estimator, sampler, request, extras)
        m = _weighting(model, p, earlier_q, own_log_q, log_m, prior_draws, request)
        # 5. So: draw F, map it to θ, and correct by m.
        own = {
            "log_q": "reused" if earlier_q else own_log_q and models.describe(own_log_q),
            "log_m": log_m and models.describe(log_m),
        }
        posterior = finished(functional, model, estimator, proposed, p, m, request, selection, messages, extras, own)
        return with_fingerprint(posterior, table, index_of(data))


def finished(
    functional: Functional,
    model: Model,
    estimator: Estimator,
    proposed: ProposalPosterior,
    p: Prior | None,
    m: Weighting | None,
    request: Request,
    selection: Selection,
    messages: list[str],
    extras: ExtraOutputs = _NO_EXTRAS,
    own: Mapping[str, object] | None = None,
) -> Posterior:
    """Sample, check and record. `own` describes a `log_q` or a `log_m` that the user gave."""
    if request.draws_as_a_batch and isinstance(proposed, PseudoValuePosterior):
        proposed.draws_as_a_batch = True
    sampled, checked = checked_fit(model, proposed, p, m, request, extras.estimators)
    table = estimator.table
    settings = {
        "prior": p and p.description,
        "discrete_prior": bool(p and p.discrete),
        **(own or {"log_q": None, "log_m": None}),
        "proposal": model.describe(),
        "also": {name: other.describe() for name, other in extras.also.items()},
        "predict": {name: list(table.levels.get(name, ())) for name in table.columns} if extras.predictive else None,
        "sampler": sampled.sampler,
    }
    arrays = reweighting_arrays(sampled) | sampled.predictions | extras.context(table)
    posterior = assemble(
        "tab", functional, estimator, request, checked, settings, messages, selection, extras.estimators
    )
    q = sampled.weighting and sampled.weighting.q
    return dataclasses.replace(
        posterior, proposal=model.proposal, log_q=q, _arrays=arrays, _tails=proposed.tails(sampled)
    )


def check_arguments(prior: object, proposal: object, sampler: str, log_q: object, log_m: object) -> None:
    check_sampler(sampler)
    if log_m is not None and (prior is not None or log_q is not None):
        raise TajaxError("log_m replaces both the prior and log_q. Pass either log_m or those.")
    if log_q is not None and prior is None:
        raise TajaxError("log_q is used only to divide a prior by. Pass a prior too.")
    is_open = any(getattr(proposal, name, None) is None for name in ("base", "concentration"))
    if log_q is not None and not isinstance(log_q, InducedDensity) and is_open:
        raise TajaxError(
            "q depends on the proposal, so your own log_q needs a proposal with a base and a concentration."
        )


def _promote_also_to_targets(
    functional: Functional, also: dict[str, Functional], prior: object, table: Table
) -> tuple[Functional, dict[str, Functional]]:
    """The further functionals become part of θ if the prior needs them."""
    if also and prior is not None:
        with collecting_warnings(quiet=True):
            names = functional.bind(table, may_be_separated=True).names
        if not all(matching_parameters(name, names) for name in named_parameters(prior)):
            return Together(functional, also), {}
    return functional, also


def _reusable(log_q: object, functional: Functional, proposal: Proposal | None, table: Table) -> InducedDensity | None:
    """The q of an earlier fit. None if these data need another default, as when they have no events."""
    if not isinstance(log_q, InducedDensity):
        return None
    if not log_q.model.is_for(functional, proposal):
        raise TajaxError(
            "This log_q was made for another functional or proposal. Pass the same ones, or leave log_q out."
        )
    return log_q if log_q.model.serves(table) else None


def _weighting(
    model: Model,
    prior: Prior | None,
    earlier_q: InducedDensity | None,
    own_log_q: object,
    log_m: object,
    prior_draws: int | None,
    request: Request,
) -> Weighting | None:
    names, seed = model.estimator.names, request.seed
    if prior_draws is not None:
        Request(whole_number("prior_draws", prior_draws, 1000), 1, seed).check_memory(len(names))
    if log_m is not None:
        return Weighting(model, trace_log_function(log_m, names, "log_m"), tuple(range(len(names))))
    if prior is None:
        return None
    if own_log_q is None:
        return Weighting.of(model, prior, seed, earlier_q, Effort.for_draws(request.total, prior_draws))
    return Weighting.of(model, prior, seed, trace_log_function(own_log_q, [names[j] for j in prior.indices], "log_q"))
