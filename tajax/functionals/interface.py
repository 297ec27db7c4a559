"""What a functional is: its arguments, the columns that it needs, and a recipe of stages."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from tajax.data import codings
from tajax.data.table import Needs, Table
from tajax.distributions import models
from tajax.errors import TajaxError
from tajax.expressions.expression import normal_name
from tajax.recipes.estimator import Estimator
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue

RIDGE = 1e-8


def omitted_if_default(default: str) -> str:
    """A field that a description leaves out at its default, so that older checkpoints still match."""
    return dataclasses.field(default=default, metadata={"omitted_if_default": True})


@dataclasses.dataclass(frozen=True)
class Functional:
    """A map from a distribution to a few named numbers. Its fields are its keys in a config, and its flags."""

    kind: ClassVar[str]
    # Whether its recipe and stages are written for a batch of data sets too. If not, each is bound by itself.
    takes_batches: ClassVar[bool] = False

    def needs(self, available: Sequence[str]) -> Needs:
        """The columns to read, out of those `available`."""
        raise NotImplementedError

    def recipe(self, sample: Sample) -> Mapping[str, DrawValue]:
        """The parameters, from stages fitted to the sample."""
        raise NotImplementedError

    @property
    def parts(self) -> list["Functional"]:
        """The functionals that it is made of."""
        return []

    @property
    def binds_batches(self) -> bool:
        return vars(type(self)).get("takes_batches", False) and all(part.binds_batches for part in self.parts)

    def with_columns(self, available: Sequence[str]) -> "Functional":
        """The functional with each dot in its formulas written out, from the columns `available`."""
        return self

    def gaps_read(self, frame: pd.DataFrame) -> list[str]:
        """For a functional that takes the data as a whole frame: the columns with missing values that it needs."""
        return [name for part in self.parts for name in part.gaps_read(frame)]

    @property
    def learns_from_rows(self) -> bool:
        """Whether the columns that `prepare` adds for one row rest on the other rows."""
        return any(part.learns_from_rows for part in self.parts)

    def prepare(self, table: Table) -> Table:
        """Add any column that a base must be able to give, but that the data only imply."""
        return functools.reduce(lambda table, part: part.prepare(table), self.parts, table)

    def bind(
        self, table: Table, reference: Table | None = None, is_resampled: bool = True, may_be_separated: bool = False
    ) -> Estimator:
        sample = Sample.of(table, table if reference is None else reference, is_resampled, may_be_separated)
        sample.record(functools.partial(codings.described, table.codings))
        return Estimator(sample.draft, self.recipe(sample))

    def describe(self) -> dict[str, object]:
        values = {field: getattr(self, field.name) for field in dataclasses.fields(self)}
        kept = {field.name: x for field, x in values.items() if not (field.metadata and x == field.default)}
        return {"kind": self.kind} | {name: _plain(value) for name, value in kept.items()}

    @classmethod
    def takes_a_function(cls) -> bool:
        """Then a config cannot hold it, and its description does not say all that it computes."""
        return any(field.name == "function" for field in dataclasses.fields(cls))

    @property
    def functions(self) -> tuple[object, ...]:
        """The user's functions that it and its parts hold."""
        own = (vars(self)["function"],) if self.takes_a_function() else ()
        return own + tuple(function for part in self.parts for function in part.functions)


def _plain(value: object) -> object:
    if isinstance(value, Functional):
        return value.describe()
    if value is None or isinstance(value, str | bool | int):
        return value
    if callable(value) or (hasattr(value, "update") and not isinstance(value, dict)):
        return models.describe(value)
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) or (array := np.asarray(value)).ndim:
        return [_plain(item) for item in (value if isinstance(value, Sequence) else array)]
    return float(array) if np.isfinite(array) else str(value)


def column_name(value: object, argument: str = "column") -> str:
    if not isinstance(value, str):
        raise TajaxError(f'{argument} must be the name of a column, such as "y", not {value!r:.60}.')
    return normal_name(value)
