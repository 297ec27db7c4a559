"""From what the user asked for to a model, and from a model to its posterior."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import TypeAlias

import numpy as np

from tajax.augmentation.model import Model
from tajax.augmentation.priors import Prior, build_prior
from tajax.data.table import Table, refuse_a_design
from tajax.distributions import models
from tajax.draws.request import Request
from tajax.errors import TajaxError, unknown
from tajax.functionals.interface import Functional
from tajax.proposals.dirichlet.made_up_rows import default_base, needs_unseen_rows
from tajax.proposals.dirichlet.model import DirichletModel
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.dirichlet.rows_posterior import MadeUpRowsPosterior
from tajax.proposals.dirichlet.scaled_base import ScaledBase
from tajax.proposals.dirichlet.shares import ranges_under
from tajax.proposals.extra_outputs import ExtraOutputs
from tajax.proposals.mixture.model import MixtureModel
from tajax.proposals.mixture.posterior import MixturePosterior
from tajax.proposals.mixture.process import DirichletProcessMixture
from tajax.proposals.posterior import SAMPLERS, ProposalPosterior
from tajax.proposals.pseudo_values.base import PseudoValueBase
from tajax.proposals.pseudo_values.model import Probed, PseudoValueModel, wants_exact_shares
from tajax.proposals.pseudo_values.posterior import PseudoValuePosterior
from tajax.proposals.pseudo_values.rule import CONCENTRATION
from tajax.recipes.estimator import Estimator
from tajax.samplers import grid

PriorFor: TypeAlias = Callable[[tuple[str, ...]], Prior | None]  # given the parameters, which rest on the data


def no_prior(names: tuple[str, ...]) -> None:
    return None


def traced_once(prior: models.Distributions | None) -> PriorFor:
    return no_prior if prior is None else functools.cache(functools.partial(build_prior, prior, point_masses=True))


def model_for(
    table: Table,
    functional: Functional,
    proposal: object = None,
    also: Collection[Functional] = (),
    predict: bool = False,
    prior_for: PriorFor = no_prior,
) -> Model:
    if isinstance(proposal, DirichletProcessMixture):
        refuse_a_design(table, "A mixture")
        return MixtureModel.of(functional, proposal, table, [name for each in also for name in each.needs(()).factors])
    if not isinstance(proposal := DirichletProcess() if proposal is None else proposal, DirichletProcess):
        raise TajaxError(f"proposal must be a tajax.DirichletProcess or DirichletProcessMixture, not {proposal!r:.60}.")
    wants_rows = bool(predict) or proposal.grid is not None
    if not isinstance(base := proposal.base, PseudoValueBase | ScaledBase | None):
        return DirichletModel.of(functional, proposal, table)
    estimator = functional.bind(table, may_be_separated=True)
    prior = prior_for(estimator.names)
    if isinstance(base, ScaledBase):
        return _of_rows(functional, proposal, estimator, prior)
    if base is not None:
        is_its_own = base.is_for(functional.describe(), functional.functions) and estimator.names == base.names
        is_its_own = is_its_own and len(estimator.with_parts.names) == len(base.law.centre)
        if is_its_own and not (wants_rows or needs_unseen_rows(estimator) or _is_discrete(estimator, prior)):
            return PseudoValueModel.of(functional, proposal, estimator, None)
        # Pseudo-values of one functional say nothing of another, so the default is chosen again.
        concentration = None if proposal.concentration == CONCENTRATION else proposal.concentration
        proposal = dataclasses.replace(proposal, concentration=concentration, base=None)
    is_wide = needs_made_up_rows(estimator, prior)
    if not is_wide and not wants_rows:
        probed = Probed.of(estimator, is_for_drawing=not also)
        if not (is_wide := _hides_its_spread(estimator, probed)):
            return PseudoValueModel.of(functional, proposal, estimator, probed)
    estimator.check_takes_made_up_rows("predict or a grid" if wants_rows else "a discrete prior")
    if prior is not None and (ranges := ranges_under(prior, estimator)) != table.ranges:
        estimator = estimator.with_ranges(ranges)
    return _of_rows(functional, dataclasses.replace(proposal, base=default_base(estimator, is_wide)), estimator, prior)


def _is_discrete(estimator: Estimator, prior: Prior | None) -> bool:
    return prior is not None and prior.discrete and not estimator.is_smooth


def needs_made_up_rows(estimator: Estimator, prior: Prior | None) -> bool:
    """Only they show what the sample lacks, let a parameter be discrete, or give a share its binomial likelihood."""
    if needs_unseen_rows(estimator) or _is_discrete(estimator, prior):
        return True
    return prior is not None and wants_exact_shares(estimator, prior)


def _hides_its_spread(estimator: Estimator, probed: Probed) -> bool:
    """Whether a parameter does not move with the weights, though unseen rows would move it."""
    is_plain = np.array([value.expression.plain_name is not None for value in estimator.parameters.values()])
    is_still = ~np.asarray(probed.law.root)[: len(is_plain)].any(axis=1)
    layout = estimator.table.layout
    is_unseen = bool(is_still.all() or np.any(is_still & is_plain))  # a derived one may be a step function of others
    return is_unseen and estimator.takes_made_up_rows and not (layout is not None and layout.has_a_census)


def _of_rows(functional: Functional, proposal: DirichletProcess, estimator: Estimator, prior: Prior | None) -> Model:
    """With the default's made-up rows. For a discrete prior on whole numbers, they are rounded to whole numbers too."""
    table = estimator.table
    if _is_discrete(estimator, prior) and proposal.grid is None:
        is_whole = not any(np.any(column % 1 > 0) for column in table.columns.values())
        proposal = dataclasses.replace(proposal, grid=1.0 if is_whole else None)
    return DirichletModel.of(functional, proposal, table, estimator)


def check_sampler(sampler: str) -> None:
    if sampler not in SAMPLERS:
        raise unknown("sampler", sampler, SAMPLERS)


def proposal_posterior(
    model: Model, estimator: Estimator, sampler: str, request: Request, extras: ExtraOutputs | None = None
) -> ProposalPosterior:
    """Given the estimator's data. Nothing is drawn yet, but kernels start to compile."""
    request.check_memory(len(estimator.names))
    if sampler == "grid":
        grid.check_size(len(estimator.names))
    arguments = estimator, extras or ExtraOutputs(), sampler, request
    if isinstance(model, MixtureModel):
        return MixturePosterior(model, *arguments)
    if isinstance(model, PseudoValueModel):
        return PseudoValuePosterior(model, *arguments)
    assert isinstance(model, DirichletModel)
    return MadeUpRowsPosterior(model, *arguments)
