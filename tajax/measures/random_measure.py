"""What every base and every random measure offers."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Protocol

import numpy as np

from tajax.data.inputs import Input, Program
from tajax.data.table import Table
from tajax.engine.arrays import Array, Bounds, Columns, DType, Marginal, Scalar
from tajax.engine.atoms import F, Featurise, Inputs, Measure, SharedRows
from tajax.engine.runtime import pytree


class AtomSource(Protocol):
    """A base as a kernel takes it: a pytree that knows no column's name."""

    @property
    def width(self) -> int:
        """How many standard normals go into one atom."""

    def __call__(self, normals: Array, states: Array) -> Inputs:
        """From `normals` (width, atoms, draws), and further bits in `states` (atoms, draws)."""


class AtomWeights(Protocol):
    """Under a design: a pytree that gives each atom its sampling weight, where a unit weighs 1 on average."""

    def __call__(self, states: Array) -> Array: ...


@pytree
class Computed:
    """Atoms whose inputs are computed from their columns."""

    columns: AtomSource  # its one input is all of them
    program: Program

    @property
    def width(self) -> int:
        return self.columns.width

    def __call__(self, normals: Array, states: Array) -> Inputs:
        return self.program(self.columns(normals, states)[0])


def to_grid(values: Array, width: Scalar | float, xp: ModuleType) -> Array:
    # A grid finer than float64's own changes nothing, and dividing by it could overflow.
    coarse = width > xp.abs(values) * 2.0**-52
    return xp.where(coarse, xp.round(xp.where(coarse, values, 0) * (1 / xp.where(width > 0, width, 1))) * width, values)


class Base:
    """The distribution of an atom that is not a row of the data."""

    columns: tuple[str, ...]

    def source(self, inputs: Sequence[Input], grid: Mapping[str, float]) -> AtomSource:
        """What gives these inputs of atoms whose columns are rounded to the grid."""
        raise NotImplementedError

    def atom_weights(self) -> AtomWeights | None:
        """None if each weighs as an average unit."""
        return None

    def pilot(self) -> Columns | None:
        """Some thousands of atoms to check, always the same ones; None if they are right by construction."""
        return None

    def is_continuous(self, name: str) -> bool:
        """Whether a column is one that a grid rounds."""
        raise NotImplementedError

    def bounds(self, name: str) -> Bounds:
        raise NotImplementedError

    def is_folded(self) -> bool:
        """Whether it rules out negative values only because the data have none."""
        return False

    def marginal(self, name: str) -> Marginal | None:
        """A column's distribution, if it is independent of the others and its formulas can be trusted."""
        raise NotImplementedError

    def cauchy(self, name: str) -> tuple[float, float] | None:
        """The location and scale of a column that is Cauchy and independent of the others."""
        return None

    def finite_support(self) -> tuple[Columns, np.ndarray] | None:
        """All possible atoms and their probabilities, if they are few."""
        raise NotImplementedError

    def check_can_produce(self, table: Table, grid: Mapping[str, float]) -> None:
        raise NotImplementedError


class RandomMeasure:
    """A distribution of measures from which independent draws can be made. Subclasses are pytrees."""

    @property
    def own_atoms(self) -> int:
        """In each draw, with the padding."""
        return 0

    @property
    def unpadded_atom_count(self) -> int:
        """Without it."""
        return self.own_atoms

    def block(self, states: Array, rows: SharedRows[F] | None, featurise: Featurise[F], dtype: DType) -> Measure[F]:
        """One measure for each of the `states`, with weights of the given type."""
        raise NotImplementedError
