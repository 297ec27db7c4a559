"""Quantiles."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from tajax.data.table import Needs
from tajax.errors import number_between
from tajax.functionals.interface import Functional, column_name
from tajax.stages.quantile import quantile
from tajax.stages.sample import Sample
from tajax.stages.values import Value


@dataclasses.dataclass(frozen=True)
class Quantile(Functional):
    """`quantile` = inf{t: F(t) ≥ level}.

    Args:
        column: The column.
        level: The quantile's level, between 0 and 1.

    >>> import tajax
    >>> tajax.plug_in({"y": [7, 1, 3, 9]}, Quantile("y", 0.5))
    {'quantile': 3.0}
    """

    kind: ClassVar[str] = "quantile"
    column: str
    level: float = 0.5

    def __post_init__(self) -> None:
        number_between("The quantile's level", self.level, 0, 1)

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=(column_name(self.column),))

    def recipe(self, sample: Sample) -> dict[str, Value]:
        return {"quantile": quantile(sample, column_name(self.column), float(self.level))}
