"""The user's own estimating equations and losses."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from tajax.data.inputs import rows_of
from tajax.data.table import Table
from tajax.engine.arrays import Array, Bounds
from tajax.engine.blocking import map_draws
from tajax.engine.padding import pad, padded_rows
from tajax.engine.tracing import ForwardDifferentiated, scalar, trace
from tajax.errors import TajaxError, listed, whole_number
from tajax.functionals.user_function import Layout, Row, UserFunctional, call, other_starts, undefined_rows
from tajax.recipes.sample import DependsOn, Sample
from tajax.recipes.stage import Stage
from tajax.recipes.values import DrawValue
from tajax.stages.root import Root, finite_at_start
from tajax.stages.unseen_outcomes import check_jax_function
from tajax.stages.whole_measure import WholeMeasure, descent, evaluate

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class _RowFunctional(UserFunctional):
    is_loss: ClassVar[bool]
    function: Callable[[Mapping[str, jax.Array], dict[str, jax.Array]], object]
    start: Mapping[str, ArrayLike | Sequence[float]]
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
        arrays = [call(jnp.asarray, part) for part in (parts if isinstance(parts, list | tuple) else [parts])]
        count, names = sum(part.size for part in arrays), self.layout.names
        if self.is_loss and count != 1:
            raise TajaxError(f"The loss has the wrong shape: it must give one number for a row, not {count}.")
        if not self.is_loss and count != len(names):
            raise TajaxError(
                f"The estimating equation has the wrong shape: it gives {count} number(s) for a row, but there are "
                f"{len(names)} parameter(s) ({listed(names)}). Return one number for each."
            )
        flat = jnp.concatenate([part.astype(float).reshape(-1) for part in arrays])
        return flat[0] if self.is_loss else flat

    def try_function(self, row: Row) -> None:
        self._flat(row, self.layout.flatten(self.start, jnp))

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        layout, names = self.layout, self.columns_in(sample.table)
        start = np.asarray(layout.flatten(self.start, np))
        function, _ = trace(
            lambda values, theta: self._flat(Row(dict(zip(names, values, strict=True))), theta),
            [scalar()] * len(names),
            jax.ShapeDtypeStruct(start.shape, np.float64),
        )
        if self.is_loss and self.may_be_missing is not None:
            function = ForwardDifferentiated(function.numbers, function.program)
        columns = sample.columns(names)
        problem = Root.unsolved(function, start, sample.table.observations, columns, self.is_loss, self.max_steps)
        self._check_start(problem, sample.table, names)
        solver, solution = self._solved(problem, sample)
        depends_on = DependsOn.WEIGHTS if solver.fast_dtype else DependsOn.UNKNOWN
        traits = self.traits(len(start), len(start) if solver.fast_dtype else max(len(start), len(names)))
        number = sample.add(
            solver, dataclasses.replace(traits, start=solution, has_loss=self.is_loss, depends_on=depends_on)
        )
        bounds = layout.bounds(self.bounds)
        found = {layout.names[j]: sample.estimate(number, j, bounds[j]) for j in layout.select(self.targets)}
        check_jax_function(sample, names, found)
        return found

    def _solved(self, problem: Root, sample: Sample) -> tuple[Stage, np.ndarray]:
        rows = rows_of([sample.draft.inputs[problem.columns]], sample.table, padded_rows(len(sample.table)))
        solved = problem.solved_on(rows, pad(sample.table.shares, rows.size))
        return solved, np.asarray(solved.start)

    def _check_start(self, problem: Root, table: Table, names: Sequence[str]) -> None:
        """Refuse a function that has no value in some row. The row is to blame if no other start gives it one."""
        values = np.stack([table.columns[name] for name in names])
        if not np.any(bad := ~map_draws(finite_at_start, problem, values)):
            return
        what = "loss, or its gradient," if self.is_loss else "estimating equation"
        hopeless = bad.copy()
        for start in other_starts(np.asarray(problem.start), values[:, bad]):
            if hopeless.any():
                moved = dataclasses.replace(problem, start=start)
                hopeless[hopeless] = ~map_draws(finite_at_start, moved, values[:, hopeless])
        if hopeless.any():
            raise undefined_rows(what, table, names, hopeless)
        raise TajaxError(
            f"The {what} is NaN or infinite at its start, in {table.where(bad)}. Choose starting values inside "
            "its domain."
        )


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
    optimizer: "optax.GradientTransformation | None" = None
    steps: int = 500

    def _solved(self, problem: Root, sample: Sample) -> tuple[Stage, np.ndarray]:
        if self.optimizer is None:
            return super()._solved(problem, sample)
        if not all(callable(getattr(self.optimizer, part, None)) for part in ("init", "update")):
            raise TajaxError(
                f"optimizer must be an Optax optimizer such as optax.adam(0.05), not {self.optimizer!r:.60}."
            )
        steps = whole_number("steps", self.steps, 10)
        size = padded_rows(len(sample.table))
        atoms = np.asarray(rows_of([sample.draft.inputs[problem.columns]], sample.table, size).inputs[0])
        ((solution,),) = evaluate(descent(problem, self.optimizer, steps), [(atoms, pad(sample.table.shares, size))])
        if not np.isfinite(solution).all():
            raise TajaxError(
                f"The optimizer did not settle on the data themselves in {steps} steps. Raise steps, change its "
                "learning rate, or start nearer to the minimum."
            )
        problem = dataclasses.replace(problem, start=solution)
        return WholeMeasure(descent(problem, self.optimizer, steps), problem, problem.columns, len(atoms)), solution
