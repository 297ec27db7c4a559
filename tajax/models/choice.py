"""From what the user asked for to a model."""

from collections.abc import Iterable

from tajax.data.table import Table, refuse_a_design
from tajax.errors import TajaxError
from tajax.functionals.interface import Functional
from tajax.models.dirichlet import DirichletModel
from tajax.models.interface import Model
from tajax.models.mixture import MixtureModel
from tajax.proposals.dirichlet import DirichletProcess
from tajax.proposals.mixture import DirichletProcessMixture


def model_for(table: Table, functional: Functional, proposal: object = None, also: Iterable[Functional] = ()) -> Model:
    if isinstance(proposal, DirichletProcessMixture):
        refuse_a_design(table, "A mixture")
        return MixtureModel.of(functional, proposal, table, [name for each in also for name in each.needs(()).factors])
    if proposal is None or isinstance(proposal, DirichletProcess):
        return DirichletModel.of(functional, proposal or DirichletProcess(), table)
    raise TajaxError(f"proposal must be a tajax.DirichletProcess or DirichletProcessMixture, not {proposal!r:.60}.")
