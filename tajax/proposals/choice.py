"""From what the user asked for to a model, and from a model to its posterior."""

import dataclasses
from collections.abc import Collection

import numpy as np

from tajax.augmentation.model import Model
from tajax.data.table import Table, refuse_a_design
from tajax.draws.request import Request
from tajax.errors import TajaxError, unknown
from tajax.functionals.interface import Functional
from tajax.proposals.dirichlet.made_up_rows import default_base, needs_unseen_rows
from tajax.proposals.dirichlet.model import DirichletModel
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.dirichlet.rows_posterior import MadeUpRowsPosterior
from tajax.proposals.extra_outputs import ExtraOutputs
from tajax.proposals.mixture.model import MixtureModel
from tajax.proposals.mixture.posterior import MixturePosterior
from tajax.proposals.mixture.process import DirichletProcessMixture
from tajax.proposals.posterior import SAMPLERS, ProposalPosterior
from tajax.proposals.pseudo_values.base import PseudoValueBase
from tajax.proposals.pseudo_values.model import Probed, PseudoValueModel
from tajax.proposals.pseudo_values.posterior import PseudoValuePosterior
from tajax.proposals.pseudo_values.rule import CONCENTRATION
from tajax.recipes.estimator import Estimator
from tajax.samplers import grid


def model_for(
    table: Table,
    functional: Functional,
    proposal: object = None,
    also: Collection[Functional] = (),
    predict: bool = False,
) -> Model:
    if isinstance(proposal, DirichletProcessMixture):
        refuse_a_design(table, "A mixture")
        return MixtureModel.of(functional, proposal, table, [name for each in also for name in each.needs(()).factors])
    if not isinstance(proposal := DirichletProcess() if proposal is None else proposal, DirichletProcess):
        raise TajaxError(f"proposal must be a tajax.DirichletProcess or DirichletProcessMixture, not {proposal!r:.60}.")
    wants_rows = bool(predict) or proposal.grid is not None
    if isinstance(base := proposal.base, PseudoValueBase):
        if not wants_rows and base.is_for(functional.describe(), functional.functions):
            estimator = functional.bind(table, may_be_separated=True)
            if estimator.names == base.names and not needs_unseen_rows(estimator):
                return PseudoValueModel.of(functional, proposal, estimator, None)
        # Pseudo-values of one functional say nothing of another, so the default is chosen again.
        concentration = None if proposal.concentration == CONCENTRATION else proposal.concentration
        proposal = dataclasses.replace(proposal, concentration=concentration, base=None)
    if proposal.base is not None:
        return DirichletModel.of(functional, proposal, table)
    return _default_model(table, functional, proposal, wants_rows, is_alone=not also)


def _default_model(
    table: Table, functional: Functional, proposal: DirichletProcess, wants_rows: bool, is_alone: bool
) -> Model:
    """Pseudo-values, unless rows are wanted, or the weights cannot show what is missing."""
    estimator = functional.bind(table, may_be_separated=True)
    is_wide = needs_unseen_rows(estimator)
    if not is_wide and not wants_rows:
        probed = Probed.of(estimator, is_for_drawing=is_alone)
        is_plain = np.array([value.expression.plain_name is not None for value in estimator.parameters.values()])
        is_still = ~np.asarray(probed.law.root).any(axis=1)
        # A derived parameter may be a step function of others that move.
        is_unseen = bool(is_still.all() or np.any(is_still & is_plain))
        has_a_census = table.layout is not None and table.layout.has_a_census  # where nothing is unseen
        is_wide = estimator.takes_made_up_rows and is_unseen and not has_a_census
        if not is_wide:
            return PseudoValueModel.of(functional, proposal, estimator, probed)
    estimator.check_takes_made_up_rows("predict or a grid")
    return DirichletModel.of(
        functional, dataclasses.replace(proposal, base=default_base(estimator, is_wide)), table, estimator
    )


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
