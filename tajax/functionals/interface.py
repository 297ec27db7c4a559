"""What every functional offers.

A `Functional` is what the user writes. Bound to data it becomes an `Estimator`, a pytree that maps a block
of measures to θ inside a kernel.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.expressions import normal_name
from tajax.data.table import Needs, Table
from tajax.errors import TajaxError
from tajax.numerics import models
from tajax.numerics.atoms import Columns, Measure, empirical_measure
from tajax.numerics.fusion import joined
from tajax.numerics.runtime import Kernel
from tajax.numerics.status import Status, failing

Bounds = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)
# float32 carries seven digits. A solve that loses more than three is done again in float64.
MOST_LOST_IN_FLOAT32 = 1e3
STABILISER = 1e-6  # a ridge up to this size is there to keep θ defined, not to shrink it


class Solution(NamedTuple):
    theta: Any  # (parameters, draws), float64
    status: Any  # (draws,)
    clipped: Any  # (draws,): the share of the weight on atoms whose propensity was clipped


def solution(theta: Array, status: Any = Status.OK.value, clipped: Any = 0) -> Solution:
    """Fill in what an estimator left out. A value that is not a number never passes as solved."""
    broken = (status == Status.OK.value) & ~jnp.all(jnp.isfinite(theta), axis=0)
    clipped = jnp.broadcast_to(clipped, broken.shape).astype(jnp.float32)
    return Solution(theta.astype(jnp.float64), failing(broken, Status.NOT_FINITE, status), clipped)


class Equations:
    """θ and its nuisance parameters as the root of E[g(row, unknowns)], for the methods that need that form.

    Subclasses are pytrees. Columns are (rows, 1) and unknowns (p, draws), of which θ is a linear function.
    """

    @property
    def has_loss(self) -> bool:
        return False

    @property
    def is_smooth(self) -> bool:
        """If not, the unknowns must be the functional's own parameters."""
        return True

    @property
    def start(self) -> Any:
        """The full-data solution. What enters the equations linearly may be left at 0."""
        raise NotImplementedError

    def values(self, columns: Columns, unknowns: Array) -> Array:
        """g as (p, rows, draws). Where there is a loss, this is its gradient."""
        raise NotImplementedError

    def loss(self, columns: Columns, unknowns: Array) -> Array:
        """(rows, draws)."""
        raise NotImplementedError

    def theta(self, unknowns: Array) -> Array:
        return unknowns


class Estimator:
    """A functional with the scales and starting values that it takes from the data."""

    # If set, posterior draws get a quick attempt in this type, and only failures get the careful one.
    quick_dtype: ClassVar[Any] = np.float32
    # Whether a draw needs the weights of all rows in memory at once.
    holds_all_rows: ClassVar[bool] = False
    # Whether solving is iterative, so that a block waits for its slowest draw.
    iterates: ClassVar[bool] = False
    # False for one that only searches the rows' running total.
    reads_row_weights: ClassVar[bool] = True
    # Whether θ is known to vary continuously with the weights, and so cannot be discrete.
    is_smooth: ClassVar[bool] = True
    # False for one that needs the compiler's full effort: a user's code, or a loop that updates arrays in place.
    compiles_quickly: ClassVar[bool] = True

    @property
    def names(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def unknowns(self) -> int:
        """The size of the largest system solved, which is also how many atoms it takes to determine θ."""
        return len(self.names)

    @property
    def lightest_weight(self) -> float:
        """Atoms much lighter than this share of the total cannot move θ."""
        return 1.0

    @property
    def is_cubic(self) -> bool:
        """Whether θ needs only moments of the columns up to the third, which a mixture gives exactly."""
        return False

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Any:
        """What `evaluate` needs to know of each atom. Columns are float64, and are centred before any cast."""
        raise NotImplementedError

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        """θ for a block. The careful attempt is in float64."""
        raise NotImplementedError

    def for_atoms(self, count: int) -> "Estimator":
        """The pytree to run on measures with `count` atoms."""
        return self

    def for_bootstrap(self, rows: Table) -> "Estimator":
        """The estimator for Dirichlet weights on these rows alone, under which θ's law may be known."""
        return self

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        """The range of each parameter, given that of each column."""
        return [UNBOUNDED] * len(self.names)

    def equations(self) -> Equations | None:
        return None

    def check_atoms(self, atoms: dict[str, np.ndarray]) -> None:
        """Refuse a base whose atoms, of which these are a sample, make no sense to this functional."""


class MomentEstimator(Estimator):
    """An estimator that depends on F only through E[moment_terms], and so costs one matrix product."""

    def moment_terms(self, columns: Columns, dtype: Any) -> Array:
        raise NotImplementedError

    def from_moments(self, moments: Array, careful: bool) -> Solution:
        raise NotImplementedError

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Array:
        terms = self.moment_terms(columns, dtype)
        return joined([jnp.ones_like(terms[:1]), terms])

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        sums = measure.integrate(lambda atoms: atoms.sum(atoms.features, atoms.weights))
        return self.from_moments(sums[1:] / sums[0], careful)


@dataclasses.dataclass(frozen=True)
class Roles:
    """What a default base needs to know: which columns are outcomes, and what explains them."""

    outcomes: tuple[str, ...]
    explained_by: np.ndarray | None = None  # (terms, rows)
    on_log_scale: tuple[str, ...] = ()
    relative_spread: np.ndarray | None = None  # of the outcome in each row, where it is known to differ
    positive_means: np.ndarray | None = None  # of an outcome that is a count, in each row
    is_scale_free: bool = False  # θ ignores the spread of the outcomes, so a far atom would rule it
    rests_on_tails: bool = False  # θ of one column, much of which may come from values rarer than any in the sample
    may_be_shares: bool = False  # 0/1 columns that are never 1 together are the levels of one factor


class Functional:
    """A map from a distribution to a few named numbers. Subclasses are frozen dataclasses."""

    kind: ClassVar[str]

    def needs(self, available: Sequence[str]) -> Needs:
        """The columns to read, out of those `available`."""
        raise NotImplementedError

    def with_columns(self, available: Sequence[str]) -> "Functional":
        """The functional with each dot in its formulas written out, from the columns `available`."""
        return self

    def own_columns(self, table: Table) -> tuple[str, ...]:
        """The columns that it reads from a table that may have more, for further functionals."""
        return self.needs(list(table.columns)).columns if len(table.columns) > 1 else tuple(table.columns)

    def prepare(self, table: Table) -> Table:
        """Check the data, and put them in the form and order that the estimator expects."""
        return table

    def bind(self, table: Table, reference: Table) -> Estimator:
        """Make the estimator for `table`.

        Whatever changes θ as a function of F, such as the scale of a ridge, comes from `reference`. Fits
        that share a reference therefore share q.
        """
        raise NotImplementedError

    def roles(self, table: Table) -> Roles | None:
        """None if the functional cannot tell its outcomes from its covariates."""
        return Roles(self.needs(()).columns)

    @property
    def derived_columns(self) -> tuple[str, ...]:
        """Columns that `prepare` adds, and that a base may leave out."""
        return ()

    @property
    def responses(self) -> tuple[str, ...]:
        """The columns that the functional regresses on others, each after those that may explain it."""
        return ()

    @property
    def indicators(self) -> tuple[tuple[str, str], ...]:
        """Pairs of an outcome that may be missing and the column that says whether it is there."""
        return ()

    def facts(self, table: Table, estimator: Any) -> dict[str, Any]:
        """Diagnostics of the full-data fit, for the record."""
        return {}

    def describe(self) -> dict[str, Any]:
        fields: Any = self
        return {"kind": self.kind} | {
            field.name: _plain(getattr(self, field.name)) for field in dataclasses.fields(fields)
        }


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool | int):
        return value
    if callable(value) or (hasattr(value, "update") and not isinstance(value, dict)):
        return models.describe(value)
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if np.ndim(value):
        return [_plain(item) for item in value]
    return float(value) if np.isfinite(value) else str(value)


def column_name(value: Any, argument: str = "column") -> str:
    if not isinstance(value, str):
        raise TajaxError(f'{argument} must be the name of a column, such as "y", not {value!r:.60}.')
    return normal_name(value)


@Kernel
def _on_data(estimator: Estimator, columns: Columns, shares: Array) -> Solution:
    measure = empirical_measure(columns, shares, lambda part: estimator.features(part, np.float64, True))
    return estimator.evaluate(measure, careful=True)


def on_data(estimator: Estimator, table: Table) -> np.ndarray:
    """θ of the empirical distribution."""
    theta, status, _ = _on_data(estimator.for_atoms(len(table)), table.columns, table.shares)
    if status[0] != Status.OK:
        raise TajaxError(
            f"The functional has no value on the data themselves: {Status(status[0]).message}. "
            "Check its definition and its starting values."
        )
    return theta[:, 0]
