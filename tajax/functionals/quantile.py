"""Quantiles."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.labels import level_labels
from tajax.data.table import Needs
from tajax.errors import TajaxError, number_between
from tajax.functionals.interface import Functional, column_name
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue
from tajax.stages.quantile import quantile


@dataclasses.dataclass(frozen=True)
class Quantile(Functional):
    """`quantile` = inf{t: F(t) ≥ level}. A list of levels gives `quantile[0.25]`, `quantile[0.75]` and so on.

    Args:
        column: The column.
        level: The quantile's level, between 0 and 1.

    >>> import tajax
    >>> tajax.plug_in({"y": [7, 1, 3, 9]}, Quantile("y", 0.5))
    {'quantile': 3.0}
    """

    kind: ClassVar[str] = "quantile"
    column: str
    level: float | Sequence[float] = 0.5

    def __post_init__(self) -> None:
        levels = [number_between("The quantile's level", level, 0, 1) for level in self._levels]
        if not levels or len(set(levels)) < len(levels):
            raise TajaxError(f"Quantile needs a level, or a list of different levels, not {self.level!r:.60}.")

    @property
    def _levels(self) -> list[float]:
        return np.array(self.level, object).reshape(-1).tolist()

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=(column_name(self.column),))

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        labels = level_labels("The list of levels", self._levels)
        names = [f"quantile[{label}]" for label in labels] if np.ndim(self.level) else ["quantile"]
        values = (quantile(sample, column_name(self.column), float(level)) for level in self._levels)
        return dict(zip(names, values, strict=True))
