"""Further quantities of the same F, computed together with θ."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Needs, Table
from tajax.errors import TajaxError
from tajax.functionals.interface import Estimator, Functional, Solution, solution
from tajax.numerics.atoms import Atoms, Columns, GivenWeights, Measure, SharedRows
from tajax.numerics.fusion import joined
from tajax.numerics.runtime import pytree, static


@pytree
class JointEstimator(Estimator):
    """Several estimators on one set of weights."""

    quick_dtype: ClassVar[Any] = None
    holds_all_rows: ClassVar[bool] = True
    members: tuple[Estimator, ...]
    orders: tuple[Any, ...]  # the order in which each member wants the rows
    labels: tuple[str, ...] = static()

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @property
    def unknowns(self) -> int:
        return max(member.unknowns for member in self.members)

    def for_atoms(self, count: int) -> Estimator:
        return dataclasses.replace(self, members=tuple(member.for_atoms(count) for member in self.members))

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Columns:
        return columns

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        weights = None if measure.rows is None else measure.parts()[0].weights

        def solve(member: Estimator, order: Array) -> Solution:
            rows = row_weights = own = None
            if measure.rows is not None and weights is not None:
                columns = {name: values[order] for name, values in measure.rows.columns.items()}
                rows = SharedRows.of(columns, lambda part: member.features(part, float, True), measure.rows.tile)
                row_weights = GivenWeights(weights[order])
            if measure.own is not None:
                own = Atoms(member.features(measure.own.features, float, False), measure.own.weights, shared=False)
            return member.evaluate(Measure(measure.states, rows, row_weights, own), careful=True)

        thetas, statuses, clipped = zip(*map(solve, self.members, self.orders), strict=True)
        return solution(joined(thetas), jnp.max(jnp.stack(statuses), axis=0), clipped[0])


def check_further(also: Any) -> dict[str, Functional]:
    if also is None:
        return {}
    if not isinstance(also, Mapping) or not all(
        isinstance(key, str) and isinstance(value, Functional) for key, value in also.items()
    ):
        raise TajaxError('also must name its functionals, as in {"q90": fn.Quantile("y", 0.9)}.')
    return dict(also)


def further_needs(functionals: Sequence[Functional], available: Sequence[str]) -> Needs:
    """The columns of all. Only the first functional may have empty cells, and only in columns of its own."""
    needs, *others = (functional.needs(available) for functional in functionals)
    for other in others:
        if other.may_be_empty or set(other.columns) & set(needs.may_be_empty):
            raise TajaxError("A further functional cannot read an outcome with missing values. Fit it by itself.")
        needs |= other
    return needs


def further_estimators(
    also: Mapping[str, Functional], table: Table, taken: Sequence[str]
) -> list[tuple[Estimator, np.ndarray, tuple[str, ...]]]:
    """For each functional its estimator, the order in which it wants the rows, and its parameters' names."""
    found, used = [], set(taken)
    for label, functional in also.items():
        own = dataclasses.replace(
            table, columns={name: table.columns[name] for name in functional.needs(list(table.columns)).columns}
        )
        functional.prepare(own)  # for its checks, which name the user's rows
        ordered = functional.prepare(dataclasses.replace(own, positions=np.arange(len(table))))
        estimator = functional.bind(ordered, ordered)
        names = (label,) if len(estimator.names) == 1 else tuple(f"{label}[{name}]" for name in estimator.names)
        if used & set(names):
            raise TajaxError(f"The name {label!r} in also is that of another parameter. Choose a different one.")
        used |= set(names)
        found.append((estimator, np.asarray(ordered.positions), names))
    return found
