"""From a model to the way of sampling it."""

from tajax.draws.request import Request
from tajax.errors import unknown
from tajax.models.dirichlet import DirichletModel
from tajax.models.interface import Model
from tajax.models.mixture import MixtureModel
from tajax.models.pseudo_values import PseudoValueModel
from tajax.samplers import grid
from tajax.sampling.extra_outputs import ExtraOutputs
from tajax.sampling.interface import SAMPLERS, ProposalPosterior
from tajax.sampling.made_up_rows import MadeUpRowsPosterior
from tajax.sampling.mixture import MixturePosterior
from tajax.sampling.pseudo_values import PseudoValuePosterior
from tajax.stages.estimator import Estimator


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
