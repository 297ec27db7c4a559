"""A functional together with a Dirichlet process."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from tajax.augmentation.model import Model, Proposal
from tajax.data.table import Table
from tajax.density.interface import Density
from tajax.distributions import models
from tajax.draws.stream import DrawStream
from tajax.engine.arrays import Bounds
from tajax.functionals.interface import Functional
from tajax.measures.random_measure import AtomSource, Base
from tajax.proposals.dirichlet.closed_forms import closed_form, share_density
from tajax.proposals.dirichlet.made_up_rows import default_base, default_concentration
from tajax.proposals.dirichlet.process import DirichletProcess, ParameterBase, StickBreaking, round_table
from tajax.proposals.dirichlet.scaled_base import ScaledBase
from tajax.proposals.dirichlet.user_base import build_base
from tajax.recipes.estimator import Estimator

_LIGHTEST_AT_FIRST = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class DirichletModel(Model):
    proposal: DirichletProcess
    base: Base
    concentration: float

    @classmethod
    def of(
        cls, functional: Functional, proposal: DirichletProcess, table: Table, estimator: Estimator | None = None
    ) -> "DirichletModel":
        """Fill in the proposal. The data become the reference once they are rounded."""
        is_default = proposal.base is None or isinstance(proposal.base, ScaledBase)
        estimator = estimator or functional.bind(table, may_be_separated=is_default)
        estimator.check_takes_made_up_rows("a base or a discrete prior")
        if (base := proposal.base) is None:
            base = default_base(estimator, is_wide=True)
            proposal = dataclasses.replace(proposal, base=base)
        elif not isinstance(base, Base):
            assert not isinstance(base, ParameterBase)
            base = build_base(base, table, _implied_columns(functional, estimator))
        grid = proposal.grid_widths(base)
        if (rounded := round_table(table, grid)) is not table:
            estimator = functional.bind(rounded, may_be_separated=is_default)
        base.check_can_produce(rounded, grid)
        proposal = dataclasses.replace(
            proposal, concentration=proposal.concentration or default_concentration(estimator, is_default)
        )
        model = cls(functional, proposal, estimator, base, grid, float(proposal.concentration or 0))
        model.check_atoms(estimator)
        return model

    def is_for(self, functional: Functional, proposal: Proposal | None) -> bool:
        return not isinstance(getattr(proposal, "base", None), ParameterBase) and super().is_for(functional, proposal)

    def refitted(self, functional: Functional, proposal: Proposal) -> "DirichletModel":
        assert isinstance(proposal, DirichletProcess)
        if proposal.base is None and isinstance(self.base, ScaledBase):
            proposal = dataclasses.replace(proposal, base=self.base)
        return self.of(functional, proposal, self.reference)

    def closed_form(self, indices: tuple[int, ...]) -> Density | None:
        first = list(self.estimator.parameters.values())[indices[0]]
        if len(indices) == 1 and (share := self.estimator.draft.shares.get(first.expression)):
            return share_density(self.base, self.concentration, share)
        summaries = [summary for index in indices if (summary := self.estimator.summaries[index])]
        return (
            None if len(summaries) < len(indices) else closed_form(self.base, self.concentration, self.grid, summaries)
        )

    def bind(self, table: Table) -> Estimator:
        self.check_same_columns(table)
        table = round_table(table, self.grid)
        self.base.check_can_produce(table, self.grid)
        return self.functional.bind(table, self.reference, may_be_separated=isinstance(self.base, ScaledBase))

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

    def _process(self, atoms: AtomSource, tolerance: float, at_least: int | None, is_padded: bool) -> StickBreaking:
        process = StickBreaking.of(self.concentration, atoms, tolerance, at_least, is_padded)
        return dataclasses.replace(process, atom_weights=self.base.atom_weights())

    def prior_process(self) -> StickBreaking:
        estimator = self.estimator
        tolerance = self.proposal.tolerance * estimator.lightest_weight
        return self._process(self._atoms, tolerance, estimator.atoms_needed, estimator.allows_padding)

    def prior_stream(self, seed: int) -> DrawStream:
        """The lightest atoms matter only to draws that float32 cannot solve, so a first attempt leaves them out."""
        estimator, whole, heavy = self.estimator, self.prior_process(), None
        if estimator.suits_float32_before_the_data(self.concentration):
            tolerance = self.proposal.tolerance * max(estimator.lightest_weight, _LIGHTEST_AT_FIRST)
            heavy = self._process(self._atoms, tolerance, estimator.atoms_needed, True)
        return DrawStream(estimator, whole, seed, True, heavy, self._conditions_on_ranges)

    def posterior_process(self, estimator: Estimator, finer_by: float = 1, is_padded: bool = True) -> StickBreaking:
        """The estimator may have further stages after the model's own."""
        inputs = estimator.draft.inputs
        atoms = self._atoms if len(inputs) == len(self.estimator.draft.inputs) else self.base.source(inputs, self.grid)
        return self._process(atoms, self.proposal.tolerance / finer_by, None, is_padded and estimator.allows_padding)

    def posterior_stream(self, estimator: Estimator, seed: int) -> DrawStream:
        return DrawStream(estimator, self.posterior_process(estimator), seed, in_ranges=self._conditions_on_ranges)

    @property
    def _conditions_on_ranges(self) -> bool:
        """The default's rows know nothing of the ranges that a user vouches for, so draws outside are left out."""
        return isinstance(self.base, ScaledBase)

    def describe(self) -> dict[str, object]:
        base = self.proposal.base
        if isinstance(base, ScaledBase):
            words = base.describe()
        elif isinstance(base, Mapping):
            words = {str(name): models.describe(distribution) for name, distribution in base.items()}
        else:
            words = getattr(base, "texts", None) or {", ".join(self.base.columns): models.describe(base)}
        return self.proposal.describe(words, isinstance(base, ScaledBase), self.grid)


def _implied_columns(functional: Functional, estimator: Estimator) -> list[str]:
    """Those that the functional adds to the data, which a base may leave out."""
    return [name for name in estimator.draft.observed_by.values() if name not in functional.needs(()).columns]
