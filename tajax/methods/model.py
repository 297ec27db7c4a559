"""A functional together with a proposal whose defaults are filled in: all that q depends on."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals.interface import Bounds, Estimator, Functional
from tajax.methods.default_proposal import default_base, default_concentration
from tajax.methods.priors import Prior
from tajax.methods.stream import DrawStream
from tajax.numerics import models, random
from tajax.numerics.runtime import same_tree
from tajax.proposals.dirichlet import DirichletProcess, StickBreaking, round_table
from tajax.proposals.interface import Base
from tajax.proposals.model_base import ModelBase, build_base
from tajax.proposals.scaled_base import ScaledBase

ATOMS_TO_COMPARE = 64


def _check_atoms(base: Base, estimator: Estimator) -> None:
    if isinstance(base, ModelBase):  # the default is right by construction
        estimator.check_atoms(base.pilot())


def _rounded(functional: Functional, table: Table, grid: Mapping[str, float]) -> Table:
    """Rounding makes new ties, which a functional may want in another order."""
    return functional.prepare(round_table(table, grid)) if any(grid.values()) else table


@dataclasses.dataclass(frozen=True)
class Model:
    functional: Functional
    proposal: Any
    process: Any
    reference: Table  # the data that set the functional's scales
    estimator: Estimator  # bound to the reference
    traced: Estimator  # as the user's function was when the model was made

    @classmethod
    def of(cls, functional: Functional, proposal: Any, table: Table) -> "Model":
        """Fill in the proposal for prepared data, which become the `reference` once they are rounded."""
        if not isinstance(proposal, DirichletProcess):
            raise TajaxError(
                f"proposal must be a tajax.DirichletProcess or DirichletProcessMixture, not {proposal!r:.60}."
            )
        base = proposal.base
        if base is None:
            base = default_base(table, functional)
            proposal = dataclasses.replace(proposal, base=base)
        elif not isinstance(base, Base):
            base = build_base(base, table, functional.derived_columns)
        grid = proposal.grid_widths(base)
        table = _rounded(functional, table, grid)
        estimator = functional.bind(table, table)
        base.check_can_produce(table, grid)
        _check_atoms(base, estimator)
        if proposal.concentration is None:
            proposal = dataclasses.replace(proposal, concentration=default_concentration(table, functional, estimator))
        widths = {name: np.float64(width) for name, width in grid.items()}
        process = StickBreaking(np.float64(proposal.concentration), base, widths, counts=None, sticks=0)
        return cls(functional, proposal, process, table, estimator, estimator.for_atoms(ATOMS_TO_COMPARE))

    def suited_to(self, prior: Prior | None) -> "Model":
        """With a discrete prior on a quantile of whole numbers, the default base is rounded to them too."""
        base, values = self.dirichlet and self.dirichlet.base, self.reference.columns.values()
        if prior is None or not prior.discrete or not isinstance(base, ScaledBase) or self.proposal.grid is not None:
            return self
        if self.estimator.is_smooth or any(np.any(column % 1 > 0) for column in values):
            return self
        return Model.of(self.functional, dataclasses.replace(self.proposal, grid=1.0), self.reference)

    def is_for(self, functional: Functional, proposal: DirichletProcess | None) -> bool:
        """Whether a new request means this same model, by what its functions compute. No proposal means this one."""
        if functional.describe() != self.functional.describe():
            return False
        if proposal is not None and type(proposal) is not type(self.proposal):
            return False
        other = self.of(functional, proposal or self.proposal, self.reference)
        return same_tree((other.process, other.traced), (self.process, self.traced))

    def adapt(self, table: Table) -> tuple[Table, Estimator]:
        """Round and check other prepared data, and bind the same functional of F to them."""
        if table.levels != self.reference.levels:
            raise TajaxError("These data have other labels than those that q was made for. Leave log_q out.")
        table = _rounded(self.functional, table, self.process.grid)
        self.process.base.check_can_produce(table, self.process.grid)
        return table, self.functional.bind(table, self.reference)

    @property
    def dirichlet(self) -> StickBreaking | None:
        return self.process if isinstance(self.process, StickBreaking) else None

    def column_bounds(self, name: str) -> Bounds:
        return self.process.base.bounds(name)

    def check_atoms(self, estimator: Estimator) -> None:
        _check_atoms(self.process.base, estimator)

    def is_continuous(self, name: str) -> bool:
        return self.process.base.is_continuous(name)

    @property
    def bounds(self) -> np.ndarray:
        return np.array(self.estimator.bounds(self.column_bounds), float)

    def prior_stream(self, seed: int) -> DrawStream:
        estimator = self.estimator
        process = self.process.before_data(self.proposal.tolerance * estimator.lightest_weight, estimator.unknowns + 1)
        return DrawStream(estimator, process, None, random.stream(seed, "prior"))

    def posterior_stream(self, rows: Table, estimator: Estimator, seed: int) -> DrawStream:
        process = self.process.after_data(self.proposal.tolerance, rows.counts)
        return DrawStream(estimator, process, rows, random.stream(seed, "posterior"))

    def describe(self) -> dict[str, Any]:
        base = self.proposal.base
        if isinstance(base, ScaledBase):
            words = base.describe()
        elif isinstance(base, Mapping):
            words = {str(name): models.describe(distribution) for name, distribution in base.items()}
        else:
            words = getattr(base, "texts", None) or {", ".join(self.process.base.names): models.describe(base)}
        return {
            "kind": "dirichlet_process",
            "concentration": float(self.process.concentration),
            "base": words,
            "default_base": isinstance(base, ScaledBase),
            "grid": {name: float(width) for name, width in self.process.grid.items() if width},
            "tolerance": float(self.proposal.tolerance),
        }
