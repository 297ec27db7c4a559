"""A functional together with a mixture proposal."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.expressions import normal_name
from tajax.data.table import Table, is_binary
from tajax.errors import TajaxError, unknown
from tajax.functionals.interface import UNBOUNDED, Bounds, Estimator, Functional
from tajax.methods.model import ATOMS_TO_COMPARE, Model
from tajax.methods.stream import DrawStream
from tajax.numerics import random
from tajax.numerics.runtime import Kernel
from tajax.proposals.mixture import DirichletProcessMixture, Mixture


def rule_for(estimator: Estimator) -> str:
    return "cubic" if estimator.is_cubic else "smooth" if estimator.is_smooth else "rough"


@Kernel
def _pilot(mixture: Mixture) -> dict[str, Array]:
    states = random.word(random.stream("pilot"), jnp.arange(64))
    rows = jax.vmap(lambda state: mixture.new_rows(mixture.prior.draw(state), random.words(state, 64)))(states)
    return {name: values.reshape(-1) for name, values in rows.items()}


def _check_atoms(mixture: Mixture, estimator: Estimator) -> None:
    try:
        if not estimator.is_cubic:
            estimator.check_atoms(_pilot(mixture))
    except TajaxError as error:
        raise TajaxError(
            "A mixture's normal components reach every real number, which this functional cannot take. Transform the "
            "column in the data, or use a DirichletProcess. "
            f"({str(error).partition('. ')[0].replace('The base', 'The mixture')}.)"
        ) from None


@dataclasses.dataclass(frozen=True)
class MixtureModel(Model):
    @classmethod
    def of(cls, functional: Functional, proposal: Any, table: Table, factors: Sequence[str] = ()) -> "MixtureModel":
        settings: DirichletProcessMixture = proposal
        estimator = functional.bind(table, table)
        factors = (*factors, *functional.needs(list(table.columns)).factors)
        discrete = [
            name
            for name, values in table.columns.items()
            if name in factors or name in table.levels or is_binary(values)
        ]
        if settings.responses is None:
            responses = [
                name
                for name in functional.responses
                if discrete and (name not in discrete or is_binary(table.columns[name]))
            ]
        else:
            responses = list(dict.fromkeys(map(normal_name, settings.responses)))
        for name in set(responses) - table.columns.keys():
            raise unknown("column in responses:", name, table.columns)
        for name, values in table.columns.items():
            if name not in responses and np.isnan(values).any():
                raise TajaxError(
                    f"A mixture can skip the missing values of {name!r} only if it is one of the responses. Add it, "
                    "last."
                )
        mixture = Mixture.of(settings, table, discrete, responses, rule_for(estimator))
        _check_atoms(mixture, estimator)
        return cls(
            functional,
            dataclasses.replace(settings, responses=responses),
            mixture,
            table,
            estimator,
            estimator.for_atoms(ATOMS_TO_COMPARE),
        )

    def adapt(self, table: Table) -> tuple[Table, Estimator]:
        for name, values in table.columns.items():
            if table.levels != self.reference.levels or (
                name not in self.process.centres
                and not np.isin(values[~np.isnan(values)], self.process.values.get(name, (0, 1))).all()
            ):
                raise TajaxError(f"Column {name!r} has other values than those that q was made for. Leave log_q out.")
        return table, self.functional.bind(table, self.reference)

    def column_bounds(self, name: str) -> Bounds:
        if name in self.process.centres:
            return UNBOUNDED
        values = self.process.values.get(name, (0.0, 1.0))
        return float(values[0]), float(values[-1])

    def check_atoms(self, estimator: Estimator) -> None:
        _check_atoms(self.process, estimator)

    def is_continuous(self, name: str) -> bool:
        return name in self.process.centres

    def prior_stream(self, seed: int) -> DrawStream:
        return DrawStream(self.estimator, self.process, None, random.stream(seed, "prior"))

    def describe(self) -> dict[str, Any]:
        mixture = self.process
        scaling = {name: [float(mixture.centres[name]), float(mixture.scales[name])] for name in mixture.centres}
        settings = dataclasses.asdict(self.proposal) | {"concentration": float(self.proposal.concentration)}
        return {
            "kind": "dirichlet_process_mixture",
            **settings,
            "centre_and_scale": scaling,
            "atoms": mixture.own_atoms,
        }
