"""Means, and the difference and the ratio of two groups' means."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from tajax.data.labels import level_labels
from tajax.data.table import Needs, moments
from tajax.errors import TajaxError, listed
from tajax.expressions.expression import Expression
from tajax.formula.formula import Variable
from tajax.functionals.interface import Functional, column_name
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue, RowValue
from tajax.stages.moments import means


@dataclasses.dataclass(frozen=True)
class Mean(Functional):
    """E[y]. One column gives the parameter `mean`; a list gives `mean[a]`, `mean[b]` and so on.

    Args:
        column: The column.

    >>> import tajax
    >>> tajax.plug_in({"y": [1, 2, 6]}, Mean("y"))
    {'mean': 3.0}
    """

    kind: ClassVar[str] = "mean"
    takes_batches: ClassVar[bool] = True
    column: str | Sequence[str]

    def __post_init__(self) -> None:
        if not self._columns or len(set(self._columns)) < len(self._columns):
            raise TajaxError(f"Mean needs a column, or a list of different columns, not {self.column!r}.")

    @property
    def _columns(self) -> tuple[str, ...]:
        several = isinstance(self.column, Sequence) and not isinstance(self.column, str)
        return tuple(map(column_name, self.column if several else [self.column]))

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=self._columns)

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        names = ["mean"] if isinstance(self.column, str) else [f"mean[{name}]" for name in self._columns]
        return dict(zip(names, means(sample, self._columns), strict=True))


class Groups(NamedTuple):
    first: Sample
    second: Sample
    is_second: RowValue


def two_groups(sample: Sample, name: str, compared_by: str) -> Groups:
    """By the two values of a column, in sorted or declared order."""
    table = sample.table
    codes = table.distinct(table.columns[name])
    if len(labels := level_labels(f"The group {name!r}", codes, table.levels.get(name))) != 2:
        raise TajaxError(
            f"The group {name!r} must have two values, but has {len(labels):,}: {listed(labels)}. Keep or make two "
            "groups."
        )
    sample.require(
        lambda atoms: np.array_equal(np.unique(atoms[name]), codes),
        f"The base must give {name!r} just its two values, {listed(list(codes))}. Use a Bernoulli or a Categorical.",
    )
    sample.record(lambda: {"comparison": f"{name} = {labels[1]} {compared_by} {name} = {labels[0]}"})
    is_second = Expression("equal", (Expression.name(name), Expression.number(codes[1])))
    second = sample.indicator(dataclasses.replace(Variable.column(name), expression=is_second), "group")
    return Groups(sample.among(~second, f"rows of {labels[0]}"), sample.among(second, f"rows of {labels[1]}"), second)


@dataclasses.dataclass(frozen=True)
class _TwoGroups(Functional):
    column: str
    group: str

    def needs(self, available: Sequence[str]) -> Needs:
        if column_name(self.column) == column_name(self.group, "group"):
            raise TajaxError("column and group must be different columns.")
        return Needs(numbers=(column_name(self.column),), factors=(column_name(self.group),))

    def _mean(self, group: Sample) -> DrawValue:
        return Mean(self.column).recipe(group)["mean"]


@dataclasses.dataclass(frozen=True)
class MeanDifference(_TwoGroups):
    """`difference` = E[y | second group] − E[y | first], the groups being in sorted or declared order.

    Args:
        column: The column y.
        group: The column with the two groups to compare.

    >>> import tajax
    >>> tajax.plug_in({"y": [1, 3, 7], "arm": ["a", "a", "b"]}, MeanDifference("y", "arm"))
    {'difference': 5.0}
    """

    kind: ClassVar[str] = "mean_difference"
    takes_batches: ClassVar[bool] = True

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        first, second, _ = two_groups(sample, column_name(self.group), "minus")
        return {"difference": self._mean(second) - self._mean(first)}


@dataclasses.dataclass(frozen=True)
class MeanRatio(_TwoGroups):
    """`ratio` = E[y | second group] / E[y | first]. For a 0/1 column, it is the risk ratio.

    >>> import tajax
    >>> tajax.plug_in({"y": [1, 3, 7], "arm": [0, 0, 1]}, MeanRatio("y", "arm"))
    {'ratio': 3.5}
    """

    kind: ClassVar[str] = "mean_ratio"
    takes_batches: ClassVar[bool] = True

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        first, second, _ = two_groups(sample, column_name(self.group), "over")
        name = column_name(self.column)
        if sample.table.shows(moments(first.table.columns[name], first.table.shares)[0] == 0):
            raise TajaxError(
                f"The mean of {name!r} is 0 in the reference group, so there is no ratio. Use MeanDifference."
            )
        return {"ratio": self._mean(second) / self._mean(first)}
