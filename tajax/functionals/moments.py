"""Variance, skewness and correlation."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.table import Needs
from tajax.errors import TajaxError
from tajax.functionals.interface import Functional, column_name
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue
from tajax.stages.moments import mean_and_variance, standardised_product


@dataclasses.dataclass(frozen=True)
class MeanVariance(Functional):
    """`mean` = E[y] and `variance` = E[(y − mean)²].

    >>> import tajax
    >>> tajax.plug_in({"y": [1, 5]}, MeanVariance("y"))
    {'mean': 3.0, 'variance': 4.0}
    """

    kind: ClassVar[str] = "mean_variance"
    takes_batches: ClassVar[bool] = True
    column: str

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=(column_name(self.column),))

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        mean, variance = mean_and_variance(sample, column_name(self.column))
        return {"mean": mean, "variance": variance}


class _Shape(Functional):
    def needs(self, available: Sequence[str]) -> Needs:
        names = tuple(column_name(getattr(self, field.name), field.name) for field in dataclasses.fields(self))
        if len(set(names)) < len(names):
            raise TajaxError("A correlation needs two different columns.")
        return Needs(numbers=names)

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        for name in (names := self.needs(()).columns):
            if sample.table.shows(np.ptp(sample.table.columns[name], axis=-1) == 0):
                raise TajaxError(
                    f"Column {name!r} has the same value in every row{sample.words}, so it has no {self.kind}. Check "
                    "the column."
                )
        return {self.kind: standardised_product(sample, names)}


@dataclasses.dataclass(frozen=True)
class Skewness(_Shape):
    """`skewness` = E[(y − mean)³] / sd³.

    >>> import tajax
    >>> round(tajax.plug_in({"y": [0, 0, 3]}, Skewness("y"))["skewness"], 4)  # 1/√2
    0.7071
    """

    kind: ClassVar[str] = "skewness"
    column: str


@dataclasses.dataclass(frozen=True)
class Correlation(_Shape):
    """Pearson's `correlation`.

    Args:
        x: The first column.
        y: The second column.

    >>> import tajax
    >>> round(tajax.plug_in({"x": [0, 1, 2], "y": [0, 2, 1]}, Correlation("x", "y"))["correlation"], 6)
    0.5
    """

    kind: ClassVar[str] = "correlation"
    takes_batches: ClassVar[bool] = True
    x: str
    y: str
