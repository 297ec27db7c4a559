"""A functional with a proposal whose defaults are filled in: all that q depends on."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from tajax.data.table import Table
from tajax.density.interface import Density
from tajax.draws.stream import DrawStream
from tajax.engine.arrays import Bounds
from tajax.engine.runtime import same_tree
from tajax.errors import TajaxError, quoted
from tajax.functionals.interface import Functional
from tajax.measures.random_measure import Base, RandomMeasure
from tajax.recipes.estimator import Estimator
from tajax.recipes.recipe import Recipe

_ATOMS_TO_COMPARE = 64


@dataclasses.dataclass(frozen=True)
class Proposal:
    """A nonparametric prior for F: a `DirichletProcess` or a `DirichletProcessMixture`."""

    concentration: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    draws_rows: ClassVar[bool] = True

    functional: Functional
    proposal: Proposal
    estimator: Estimator  # its data are the reference, which sets the functional's scales
    base: Base | None  # of a Dirichlet process; for one, more is known of q
    grid: Mapping[str, float]  # the width to which each of the base's columns is rounded, or 0
    traced: Recipe = dataclasses.field(init=False)  # a user's function as it was when the model was made

    def __post_init__(self) -> None:
        object.__setattr__(self, "traced", self.trace(self.estimator))

    @staticmethod
    def trace(estimator: Estimator) -> Recipe:
        return estimator.prepared(None, _ATOMS_TO_COMPARE)

    def refitted(self, functional: Functional, proposal: Proposal) -> Self:
        """For the same data."""
        raise NotImplementedError

    def bind(self, table: Table) -> Estimator:
        """Check other data, and fit the same functional of F to them."""
        raise NotImplementedError

    def prior_process(self) -> RandomMeasure:
        raise NotImplementedError

    def column_bounds(self, name: str) -> Bounds:
        raise NotImplementedError

    def is_continuous(self, name: str) -> bool:
        raise NotImplementedError

    def check_atoms(self, estimator: Estimator) -> None:
        """Refuse an estimator that has no value on this proposal's atoms."""
        raise NotImplementedError

    def describe(self) -> dict[str, object]:
        raise NotImplementedError

    def closed_form(self, indices: tuple[int, ...]) -> Density | None:
        """q for these parameters, if there is a formula for it."""
        return None

    def serves(self, table: Table) -> bool:
        """Whether other data can be fitted under this proposal."""
        return True

    def check_same_columns(self, table: Table) -> None:
        if table.levels != self.reference.levels:
            raise TajaxError("These data have other labels than those that q was made for. Leave log_q out.")
        if table.columns.keys() != self.reference.columns.keys():
            raise TajaxError(f"q was made for the columns {quoted(self.reference.columns)}. Leave log_q out.")
        if self.describe().get("default_base") and table.unit_word != self.reference.unit_word:
            raise TajaxError(
                f"q was made for {self.reference.unit_word}, and these are {table.unit_word}. Leave log_q out."
            )

    @property
    def reference(self) -> Table:
        return self.estimator.table

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        return self.estimator.bounds(self.column_bounds)

    def prior_stream(self, seed: int) -> DrawStream:
        return DrawStream(self.estimator, self.prior_process(), seed, is_prior=True)

    def is_for(self, functional: Functional, proposal: Proposal | None) -> bool:
        """Whether a new request means this same model, by what its functions compute. No proposal means this one."""
        proposal = proposal or self.proposal
        if functional.describe() != self.functional.describe() or type(proposal) is not type(self.proposal):
            return False
        other = self.refitted(functional, proposal)
        return same_tree((other.prior_process(), other.traced), (self.prior_process(), self.traced))
