"""A functional together with a Dirichlet process."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from tajax.data.table import Table
from tajax.draws.stream import DrawStream
from tajax.errors import TajaxError, quoted
from tajax.functionals.interface import Functional
from tajax.models.defaults import default_base, default_concentration
from tajax.models.interface import Model, Proposal
from tajax.models.unit_defaults import base_for_units
from tajax.numerics import models
from tajax.numerics.arrays import Bounds
from tajax.proposals.cluster_base import ClusterBase
from tajax.proposals.dirichlet import DirichletProcess, StickBreaking, round_table
from tajax.proposals.interface import AtomSource, Base
from tajax.proposals.model_base import build_base
from tajax.proposals.scaled_base import ScaledBase
from tajax.stages.estimator import Estimator
from tajax.stages.roles import roles_of

_LIGHTEST_AT_FIRST = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class DirichletModel(Model):
    proposal: DirichletProcess
    base: Base
    concentration: float

    @classmethod
    def of(cls, functional: Functional, proposal: DirichletProcess, table: Table) -> "DirichletModel":
        """Fill in the proposal. The data become the reference once they are rounded."""
        estimator = functional.bind(table)
        roles = functools.cache(lambda: roles_of(estimator))
        if (base := proposal.base) is None:
            base = default_base(estimator, roles()) if table.layout is None else base_for_units(estimator, roles())
            proposal = dataclasses.replace(proposal, base=base)
        elif not isinstance(base, Base):
            base = build_base(base, table, _implied_columns(functional, estimator))
        grid = proposal.grid_widths(base)
        if (rounded := round_table(table, grid)) is not table:
            estimator = functional.bind(rounded)
        base.check_can_produce(rounded, grid)
        suited = base.concentration if isinstance(base, ClusterBase) else None
        concentration = float(proposal.concentration or suited or default_concentration(estimator, roles()))
        proposal = dataclasses.replace(proposal, concentration=proposal.concentration or concentration)
        model = cls(functional, proposal, estimator, base, grid, concentration)
        model.check_atoms(estimator)
        return model

    def refitted(self, functional: Functional, proposal: Proposal) -> "DirichletModel":
        assert isinstance(proposal, DirichletProcess)
        return self.of(functional, proposal, self.reference)

    def for_a_discrete_prior(self) -> "DirichletModel":
        """For a quantile of whole numbers, the default base is rounded to them too."""
        if not isinstance(self.base, ScaledBase) or self.proposal.grid is not None or self.estimator.is_smooth:
            return self
        if any(np.any(column % 1 > 0) for column in self.reference.columns.values()):
            return self
        return self.refitted(self.functional, dataclasses.replace(self.proposal, grid=1.0))

    def bind(self, table: Table) -> Estimator:
        if table.levels != self.reference.levels:
            raise TajaxError("These data have other labels than those that q was made for. Leave log_q out.")
        if table.columns.keys() != self.reference.columns.keys():
            raise TajaxError(f"q was made for the columns {quoted(self.reference.columns)}. Leave log_q out.")
        if isinstance(self.base, ScaledBase) and table.unit_word != self.reference.unit_word:
            raise TajaxError(
                f"q was made for {self.reference.unit_word}, and these are {table.unit_word}. Leave log_q out."
            )
        table = round_table(table, self.grid)
        self.base.check_can_produce(table, self.grid)
        return self.functional.bind(table, self.reference)

    def column_bounds(self, name: str) -> Bounds:
        return self.base.bounds(name)

    def is_continuous(self, name: str) -> bool:
        return self.base.is_continuous(name)

    def check_atoms(self, estimator: Estimator) -> None:
        if (atoms := self.base.pilot()) is not None:
            ones = np.ones_like(atoms[self.base.columns[0]])
            estimator.check_atoms(dict.fromkeys(self.reference.columns, ones) | dict(atoms))

    @functools.cached_property
    def _atoms(self) -> AtomSource:
        return self.base.source(self.estimator.draft.inputs, self.grid)

    def prior_process(self) -> StickBreaking:
        estimator = self.estimator
        tolerance = self.proposal.tolerance * estimator.lightest_weight
        return StickBreaking.of(
            self.concentration, self._atoms, tolerance, estimator.atoms_needed, estimator.allows_padding
        )

    def prior_stream(self, seed: int) -> DrawStream:
        """The lightest atoms matter only to draws that float32 cannot solve, so a first attempt leaves them out."""
        estimator, whole, heavy = self.estimator, self.prior_process(), None
        if estimator.suits_float32_before_the_data(self.concentration):
            tolerance = self.proposal.tolerance * max(estimator.lightest_weight, _LIGHTEST_AT_FIRST)
            heavy = StickBreaking.of(self.concentration, self._atoms, tolerance, estimator.atoms_needed, True)
        return DrawStream(estimator, whole, seed, is_prior=True, heavy_atoms=heavy)

    def posterior_process(self, estimator: Estimator, finer_by: float = 1, is_padded: bool = True) -> StickBreaking:
        """The estimator may have further stages after the model's own."""
        inputs = estimator.draft.inputs
        atoms = self._atoms if len(inputs) == len(self.estimator.draft.inputs) else self.base.source(inputs, self.grid)
        return StickBreaking.of(
            self.concentration, atoms, self.proposal.tolerance / finer_by, None, is_padded and estimator.allows_padding
        )

    def posterior_stream(self, estimator: Estimator, seed: int) -> DrawStream:
        return DrawStream(estimator, self.posterior_process(estimator), seed)

    def describe(self) -> dict[str, object]:
        base = self.proposal.base
        if isinstance(base, ScaledBase):
            words = base.describe()
        elif isinstance(base, Mapping):
            words = {str(name): models.describe(distribution) for name, distribution in base.items()}
        else:
            words = getattr(base, "texts", None) or {", ".join(self.base.columns): models.describe(base)}
        return {
            "kind": "dirichlet_process",
            "concentration": self.concentration,
            "base": words,
            "default_base": isinstance(base, ScaledBase),
            "grid": {name: float(width) for name, width in self.grid.items() if width},
            "tolerance": float(self.proposal.tolerance),
        }


def _implied_columns(functional: Functional, estimator: Estimator) -> list[str]:
    """Those that the functional adds to the data, which a base may leave out."""
    return [name for name in estimator.draft.observed_by.values() if name not in functional.needs(()).columns]
