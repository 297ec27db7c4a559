"""A functional together with a mixture proposal."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from tajax.augmentation.model import Model, Proposal
from tajax.data.table import Table, is_binary, refuse_a_design
from tajax.engine import random
from tajax.engine.arrays import UNBOUNDED, Array, Bounds
from tajax.engine.kernel import Kernel
from tajax.errors import TajaxError, unknown
from tajax.expressions.expression import normal_name
from tajax.functionals.interface import Functional
from tajax.proposals.mixture.process import DirichletProcessMixture, Mixture
from tajax.recipes.estimator import Estimator


@Kernel
def _pilot(mixture: Mixture) -> Array:
    states = random.word(random.stream("pilot"), jnp.arange(64))
    rows = jax.vmap(lambda state: mixture.new_rows(mixture.prior.draw(state), random.words(state, 64)), out_axes=1)
    return rows(states).reshape(-1, 64 * 64)


@dataclasses.dataclass(frozen=True, eq=False)
class MixtureModel(Model):
    proposal: DirichletProcessMixture
    mixture: Mixture

    @classmethod
    def of(
        cls, functional: Functional, proposal: DirichletProcessMixture, table: Table, factors: Sequence[str] = ()
    ) -> "MixtureModel":
        estimator, columns = functional.bind(table), table.columns
        estimator.check_takes_made_up_rows("a mixture")
        factors = (*factors, *functional.needs(list(columns)).factors, *table.levels)
        discrete = [name for name, values in columns.items() if name in factors or is_binary(values)]
        if proposal.responses is None:
            responses = [name for name in estimator.responses if name not in discrete or is_binary(columns[name])]
            responses = responses if discrete else []
        else:
            responses = list(dict.fromkeys(map(normal_name, proposal.responses)))
        for name in set(responses) - columns.keys():
            raise unknown("column in responses:", name, columns)
        for name, values in columns.items():
            if name not in responses and np.isnan(values).any():
                raise TajaxError(
                    f"A mixture can skip the missing values of {name!r} only if it is one of the responses. Add it, "
                    "last."
                )
        mixture = Mixture.of(proposal, table, discrete, responses)
        model = cls(functional, dataclasses.replace(proposal, responses=responses), estimator, None, {}, mixture)
        model.check_atoms(estimator)
        return model

    def refitted(self, functional: Functional, proposal: Proposal) -> "MixtureModel":
        assert isinstance(proposal, DirichletProcessMixture)
        return self.of(functional, proposal, self.reference)

    def bind(self, table: Table) -> Estimator:
        refuse_a_design(table, "A mixture")
        for name, values in table.columns.items():
            if (
                table.levels != self.reference.levels
                or list(table.columns) != list(self.reference.columns)
                or not (self.is_continuous(name) or np.isin(values[~np.isnan(values)], self._values(name)).all())
            ):
                raise TajaxError(f"Column {name!r} has other values than those that q was made for. Leave log_q out.")
        return self.functional.bind(table, self.reference)

    def _index(self, name: str) -> int:
        return list(self.reference.columns).index(name)

    def _values(self, name: str) -> Array:
        return self.mixture.values.get(self._index(name), np.array([0.0, 1.0]))

    def is_continuous(self, name: str) -> bool:
        return self._index(name) in self.mixture.centres

    def column_bounds(self, name: str) -> Bounds:
        return UNBOUNDED if self.is_continuous(name) else (float(self._values(name)[0]), float(self._values(name)[-1]))

    def check_atoms(self, estimator: Estimator) -> None:
        try:
            if not estimator.needs_three_moments_only:
                estimator.check_atoms(dict(zip(self.reference.columns, _pilot(self.mixture), strict=True)))
        except TajaxError as error:
            raise TajaxError(
                "A mixture's normal components reach every real number, which this functional cannot take. Transform "
                "the column in the data, or use a DirichletProcess. "
                f"({str(error).partition('. ')[0].replace('The base', 'The mixture')}.)"
            ) from None

    def process_for(self, estimator: Estimator, finer_by: int = 1) -> Mixture:
        """With the nodes that suit this estimator; or, to check those, with many more."""
        rule = "cubic" if estimator.needs_three_moments_only else "smooth" if estimator.is_smooth else "rough"
        mixture = self.mixture.with_rule(rule if finer_by == 1 else "rough", finer_by * self.proposal.nodes)
        return mixture.with_inputs(estimator.draft.inputs, list(self.reference.columns))

    def prior_process(self) -> Mixture:
        return self.process_for(self.estimator)

    def describe(self) -> dict[str, object]:
        names = list(self.reference.columns)
        centres = self.mixture.centres
        scales = self.mixture.scales
        return {
            "kind": "dirichlet_process_mixture",
            **dataclasses.asdict(self.proposal),
            "concentration": float(self.proposal.concentration),
            "centre_and_scale": {names[j]: [float(centres[j]), float(scales[j])] for j in centres},
            "atoms": self.prior_process().own_atoms,
        }
