"""Any JAX function of atoms and weights."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals.interface import Bounds, Equations, Estimator, Solution, on_data, solution
from tajax.functionals.user_function import Layout, Row, UserFunctional, call
from tajax.numerics.atoms import Columns, Measure
from tajax.numerics.runtime import precise, pytree, static
from tajax.numerics.staging import Staged, stage


@pytree
class _TracedStatistic(Estimator):
    quick_dtype: ClassVar[Any] = None
    function: Staged
    columns: tuple[str, ...] = static()
    labels: tuple[str, ...] = static()

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Columns:
        return {name: columns[name] for name in self.columns}

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        parts = measure.parts()
        weights = jnp.concatenate([part.weights for part in parts])
        atoms = jax.tree.map(
            lambda *pieces: jnp.concatenate([jnp.broadcast_to(x, (len(x), measure.draws)) for x in pieces]),
            *(part.features for part in parts),
        )
        theta, status = jax.vmap(self.function, in_axes=1, out_axes=-1)(atoms, weights / jnp.sum(weights, axis=0))
        return solution(theta, status)


@dataclasses.dataclass(frozen=True)
class WholeMeasureEstimator(Estimator):
    """An estimator that sees one draw's atoms all at once. It is traced for each number of atoms."""

    quick_dtype: ClassVar[Any] = None
    holds_all_rows: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = False
    compiles_quickly: ClassVar[bool] = False
    function: Callable[[Columns, Array], tuple[Array, Any]]  # (atoms, weights) to (θ, status)
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    limits: np.ndarray
    as_equations: Equations | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @property
    def unknowns(self) -> int:
        return max(len(self.labels), len(self.columns))

    @property
    def lightest_weight(self) -> float:
        return 1e-3  # nothing is known of the function, so be generous

    def equations(self) -> Equations | None:
        return self.as_equations

    def for_atoms(self, count: int) -> Estimator:
        vector = jax.ShapeDtypeStruct((count,), np.float64)
        return _TracedStatistic(
            stage(self.function, dict.fromkeys(self.columns, vector), vector)[0], self.columns, self.labels
        )

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        return [(low, high) for low, high in self.limits]


@dataclasses.dataclass(frozen=True)
class Statistic(UserFunctional):
    """θ = function(atoms, weights), for any function that JAX can trace.

    Args:
        function: Takes a mapping from column names to vectors, and weights that add up to 1. Returns a
            number, a vector, or a dict of them. The atoms come in no particular order.
        names: The name of the number or vector, or one name for each entry. A dict brings its own.
        columns: The columns to read. By default, those that the function asks for.
        bounds: (lower, upper) for the parameters that have a bounded range.
        may_be_missing: Columns whose missing values reach the function as NaN, for it to deal with.

    >>> import tajax
    >>> square = Statistic(lambda atoms, weights: weights @ atoms["y"] ** 2, "square")
    >>> tajax.plug_in({"y": [1, 3]}, square)
    {'square': 5.0}
    """

    kind: ClassVar[str] = "statistic"
    function: Callable[[Mapping[str, Array], Array], Any]
    names: str | Sequence[str] = "statistic"
    _: dataclasses.KW_ONLY
    columns: Sequence[str] | None = None
    bounds: Mapping[str, Bounds] | None = None
    may_be_missing: str | Sequence[str] | None = None

    def _named(self, atoms: Mapping[str, Array], weights: Array) -> Mapping[str, Any]:
        result = call(self.function, atoms, weights)
        if isinstance(result, Mapping):
            return result
        result = call(jnp.asarray, result)
        if isinstance(self.names, str):
            return {self.names: result}
        if result.size != len(set(self.names)) or result.ndim > 1:
            raise TajaxError(
                f"The statistic has the shape {result.shape}, but {len(set(self.names))} different name(s). "
                "Give one name for each number."
            )
        return dict(zip(self.names, result.reshape(-1), strict=True))

    def try_function(self, row: Row) -> Any:
        vectors = Row({name: jnp.full(64, row._values[name]) for name in row})
        self._named(vectors, jnp.full(64, 1 / 64))
        row.read |= vectors.read

    def bind(self, table: Table, reference: Table) -> WholeMeasureEstimator:
        layouts, columns = [], self.own_columns(table)
        with precise():
            jax.eval_shape(
                lambda atoms, weights: layouts.append(Layout.of(self._named(Row(atoms), weights), "The statistic")),
                {name: table.columns[name] for name in columns},
                table.shares,
            )
        layout = layouts[0]

        def function(atoms: Columns, weights: Array) -> tuple[Array, Any]:
            result = self._named(Row(atoms), weights)
            if Layout.of(result, "The statistic") != layout:
                raise TajaxError(
                    "The statistic's shape depends on the number of atoms. Reduce over them with the weights."
                )
            return layout.flatten(result), jnp.int8(0)

        estimator = WholeMeasureEstimator(function, columns, layout.names, layout.bounds(self.bounds))
        on_data(estimator, table)
        return estimator
