"""The user's own estimating equations and losses."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.errors import TajaxError, listed, whole_number
from tajax.functionals.equation_solver import EquationEstimator, check_start, solved_on
from tajax.functionals.gradient_descent import descent_estimator
from tajax.functionals.interface import Bounds, Estimator
from tajax.functionals.user_function import Layout, Row, UserFunctional, call
from tajax.numerics.staging import ForwardDifferentiated, scalar, stage


@dataclasses.dataclass(frozen=True)
class _RowFunctional(UserFunctional):
    is_loss: ClassVar[bool]
    function: Callable[[Mapping[str, Array], dict[str, Array]], Any]
    start: Mapping[str, Any]
    _: dataclasses.KW_ONLY
    targets: str | Sequence[str] | None = None
    columns: Sequence[str] | None = None
    bounds: Mapping[str, Bounds] | None = None
    max_steps: int = 100
    may_be_missing: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) or not isinstance(self.start, Mapping):
            raise TajaxError('Pass a function of (row, theta), then starting values such as {"mu": 0.0}.')
        self.layout.select(self.targets)
        whole_number("max_steps", self.max_steps, 1)
        try:
            self.layout.flatten(self.start, np)
        except (TypeError, ValueError):
            raise TajaxError(f"The starting values must be numbers, not {self.start!r:.80}.") from None

    @property
    def layout(self) -> Layout:
        return Layout.of(self.start, "start")

    def _flat(self, row: Row, theta: Array) -> Array:
        result = call(self.function, row, self.layout.unflatten(theta))
        parts = list(result.values()) if isinstance(result, Mapping) else result
        parts = [call(jnp.asarray, part) for part in (parts if isinstance(parts, list | tuple) else [parts])]
        count, names = sum(part.size for part in parts), self.layout.names
        if self.is_loss and count != 1:
            raise TajaxError(f"The loss has the wrong shape: it must give one number for a row, not {count}.")
        if not self.is_loss and count != len(names):
            raise TajaxError(
                f"The estimating equation has the wrong shape: it gives {count} number(s) for a row, but there are "
                f"{len(names)} parameter(s) ({listed(names)}). Return one number for each."
            )
        flat = jnp.concatenate([part.astype(float).reshape(-1) for part in parts])
        return flat[0] if self.is_loss else flat

    def try_function(self, row: Row) -> Any:
        return self._flat(row, self.layout.flatten(self.start))

    def unsolved(self, table: Table) -> EquationEstimator:
        start, columns = self.layout.flatten(self.start, np), self.own_columns(table)
        function, _ = stage(
            lambda row, theta: self._flat(Row(row), theta),
            dict.fromkeys(columns, scalar()),
            jax.ShapeDtypeStruct(start.shape, np.float64),
        )
        gappy_loss = self.is_loss and self.may_be_missing is not None
        return EquationEstimator(
            function=ForwardDifferentiated(function.numbers, function.program) if gappy_loss else function,
            start=start,
            scale=np.ones_like(start),
            # Until the slope is known, a flat loss follows its gradient, and a flat equation fails.
            inverse_jacobian=np.eye(len(start)) * (1.0 if self.is_loss else np.nan),
            root=np.eye(len(start)),
            whiten=np.eye(len(start)),
            observations=np.float64(table.observations),
            limits=self.layout.bounds(self.bounds),
            is_loss=self.is_loss,
            columns=columns,
            labels=self.layout.names,
            targets=self.layout.select(self.targets),
            max_steps=self.max_steps,
        )

    def bind(self, table: Table, reference: Table) -> Estimator:
        return solved_on(self.unsolved(table), table)


@dataclasses.dataclass(frozen=True)
class EstimatingEquation(_RowFunctional):
    """The θ that solves E[function(row, θ)] = 0, by Newton's method from the full-data solution.

    Args:
        function: Takes one row, as a mapping from column names to numbers, and a dict like `start`. Returns
            one number for each parameter, as an array or a list of numbers and arrays.
        start: A starting value, a number or a vector, for each parameter. Nuisance parameters stack here.
        targets: The parameters to report. By default, all.
        columns: The columns to read. By default, those that the function asks for.
        bounds: (lower, upper) for the parameters that have a bounded range.
        max_steps: The most Newton steps for one draw.
        may_be_missing: Columns whose missing values reach the function as NaN, for it to set aside with `jnp.where`.

    >>> import tajax
    >>> ratio = EstimatingEquation(lambda row, theta: row["y"] - theta["ratio"] * row["x"], {"ratio": 1.0})
    >>> tajax.plug_in({"x": [1, 3], "y": [4, 6]}, ratio)
    {'ratio': 2.5}
    """

    kind: ClassVar[str] = "estimating_equation"
    is_loss: ClassVar[bool] = False


@dataclasses.dataclass(frozen=True)
class LossMinimizer(_RowFunctional):
    """The θ that minimises E[function(row, θ)]. The other arguments are those of `EstimatingEquation`.

    Args:
        optimizer: An Optax optimizer, for a loss with no useful second derivative. By default, Newton's method.
        steps: How many steps the optimizer takes for each draw. The last tenth are averaged.

    >>> import tajax
    >>> centre = LossMinimizer(lambda row, theta: (row["y"] - theta["centre"]) ** 2, {"centre": 0.0})
    >>> round(tajax.plug_in({"y": [1, 5]}, centre)["centre"], 9)
    3.0
    """

    kind: ClassVar[str] = "loss_minimizer"
    is_loss: ClassVar[bool] = True
    _: dataclasses.KW_ONLY
    optimizer: Any = None
    steps: int = 500

    def bind(self, table: Table, reference: Table) -> Estimator:
        if self.optimizer is None:
            return super().bind(table, reference)
        if not all(callable(getattr(self.optimizer, part, None)) for part in ("init", "update")):
            raise TajaxError(
                f"optimizer must be an Optax optimizer such as optax.adam(0.05), not {self.optimizer!r:.60}."
            )
        problem = self.unsolved(table)
        check_start(problem, table)
        return descent_estimator(problem, self.optimizer, whole_number("steps", self.steps, 10), table)
