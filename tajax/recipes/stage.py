"""What a stage offers: one statistical step on a block of measures, inside a kernel.

A stage has unknowns. `features` says what it needs of each atom, and `solve` finds the unknowns. The sums that stages
want first are taken in one pass for all. A stage within a group sees the measure restricted to it, and need not know.
"""

import dataclasses
import enum
from collections.abc import Sequence
from types import ModuleType
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array, DType
from tajax.engine.atoms import Inputs, Measure, Rows
from tajax.engine.fusion import materialise
from tajax.engine.status import Status
from tajax.expressions.expression import Expression
from tajax.recipes.value_parts import Given, Varying, fixed_part, varying_part
from tajax.recipes.values import Leaf

K = TypeVar("K")
# float32 carries seven digits. A solve that loses more than three is done again in float64.
MOST_INFLATION_IN_FLOAT32 = 1e3
STABILISER = 1e-6  # a ridge up to this size is there to keep θ defined, not to shrink it


def assert_shape(array: Array, shape: Sequence[int | None]) -> None:
    """While a kernel is traced. Chex is imported only then, which a fit whose kernels are on disk never does."""
    import chex

    chex.assert_shape(array, shape)


class Features(NamedTuple, Generic[K]):
    kept: K  # for the stage's own passes over the atoms
    summands: Array | None = None  # (k, atoms, ·): the first pass gives their means
    terms: Array | None = None  # and the mean of their outer product


class FirstPass(NamedTuple):
    total: Array  # (draws,): the weight of all atoms
    means: Array
    gram: Array  # packed like `pair_products`
    earlier: Sequence[Array]  # the unknowns of the stages before this one


class Solution(NamedTuple):
    values: Array  # (k, draws)
    status: Array = np.asarray(Status.OK.value, np.int8)
    clipped: Array = np.zeros((), np.float32)  # the share of the weight on atoms whose propensity was clipped


class Reads(enum.Enum):
    """How much of the rows a stage's solve takes."""

    SUMS = enum.auto()  # those of the first pass, and no more
    TILES = enum.auto()  # further passes, over a tile of rows at a time
    ALL_ROWS = enum.auto()  # in memory at once, for each draw
    TOTALS = enum.auto()  # running totals of the weights: if it is alone no weight is drawn, and otherwise all are


class Stage(Generic[K]):
    """Subclasses are pytrees. No static field may hold a column's name, or a size that is not padded."""

    fast_dtype: ClassVar[DType | None] = np.float32  # None if the safeguarded solve, in float64, is the only one
    supports_float32_prior_draws: ClassVar[bool] = False  # or fails on them with a status
    iterates: ClassVar[bool] = False  # so that a block waits for its slowest draw
    compiles_quickly: ClassVar[bool] = True  # False for a user's code, or a loop that updates arrays in place

    @property
    def reads(self) -> Reads:
        return Reads.TILES

    @property
    def suits_fast_solve(self) -> bool:
        """On the host: whether that is to be trusted with these data."""
        return True

    def features(self, atoms: "AtomValues") -> Features[K]:
        raise NotImplementedError

    def solve(self, measure: Measure[K], first: FirstPass, safeguarded: bool) -> Solution:
        """The unknowns. A draw whose fast solve fails is solved again, safeguarded."""
        raise NotImplementedError

    def estimates(self, unknowns: Array) -> Array:
        """What a recipe may report, in float64: a linear function of the unknowns."""
        return unknowns

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "Stage[K]":
        """On the host, before the kernel: for a stage that sorts the rows or is traced for each number of atoms."""
        return self


class EstimatingStage(Stage[K]):
    """One whose unknowns solve estimating equations. Only the competitors ask for those."""

    def equations(self, kept: K, unknowns: Array, given: Given) -> Array:
        """(unknowns, rows, draws), with mean 0 at the solution. Where there is a loss, this is its gradient."""
        raise NotImplementedError

    def loss(self, kept: K, unknowns: Array) -> Array:
        """(rows, draws)."""
        raise NotImplementedError


class PredictingStage(Stage[K]):
    """One that gives each atom a value, for later stages."""

    link: ClassVar[str | None] = None  # of a regression whose fitted mean they may use

    def fixed_prediction(self, kind: str, inputs: Inputs, xp: ModuleType) -> Array | None:
        """The part of that value that is the same in every draw, if there is one."""
        return None

    def prediction(self, kind: str, kept: K, unknowns: Array, given: Given) -> Array:
        """The rest of that value."""
        raise NotImplementedError


def _predicting(stage: Stage) -> PredictingStage:
    assert isinstance(stage, PredictingStage)
    return stage


def fixed_value(expression: Expression, inputs: Inputs, stages: Sequence[Stage], xp: ModuleType) -> Array | None:
    def of_leaf(leaf: Leaf) -> Array | None:
        kind, number, _ = leaf
        return inputs[number][0] if kind == "input" else _predicting(stages[number]).fixed_prediction(kind, inputs, xp)

    return fixed_part(expression, of_leaf, xp)


@dataclasses.dataclass(frozen=True)
class AtomValues:
    """Computes a recipe's values on some atoms."""

    inputs: Inputs
    dtype: DType
    shared: bool
    safeguarded: bool
    stages: Sequence[Stage]
    kept: list[object]  # by the stages so far

    def input(self, number: int, size: int | None = None) -> Array:
        """(size, atoms, draws or 1). A wrong size could broadcast, and give a wrong number with no error."""
        assert_shape(self.inputs[number], (size, self.inputs[0].shape[1], None))
        return self.inputs[number]

    def __getitem__(self, expression: Expression) -> Array:
        """The fixed part, as (atoms, ·) in float64."""
        fixed = fixed_value(expression, self.inputs, self.stages, jnp)
        return jnp.broadcast_to(0.0 if fixed is None else fixed, self.inputs[0].shape[1:])

    def varying(self, expression: Expression) -> Varying:
        def of_leaf(leaf: Leaf) -> Varying:
            kind, number, _ = leaf
            stage = _predicting(self.stages[number])
            return lambda given: stage.prediction(kind, self.kept[number], given.unknowns[number], given)

        def rounded(part: Expression) -> Array | None:
            fixed = fixed_value(part, self.inputs, self.stages, jnp)
            return None if fixed is None else materialise(jnp.asarray(fixed, self.dtype))

        return varying_part(expression, of_leaf, rounded)
