"""Where data come from, before any column is checked. A source finds cells, and leaves their meaning to `columns`."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from tajax.data.table import Known
from tajax.io.cells import MISSING_VALUES

ROW_NUMBER = "(row)"  # the name of a column of the rows' places in a frame that a Python function is to see


class Ranking(list[object]):
    """A factor's labels, if it declares that they run from the lowest to the highest."""


@dataclasses.dataclass
class Cells:
    """Columns as they were found. Each is an array of numbers, of times, or of objects such as text."""

    columns: dict[str, np.ndarray]
    categories: dict[str, list[object]] = dataclasses.field(default_factory=dict)  # of declared factors, in order
    positions: np.ndarray | None = None
    position_word: str = "row"
    decimal: str | None = None  # as the user set it
    likely_decimal: str | None = "."
    decimal_is_proven: bool = False  # by some cell, and not merely usual for this kind of file
    missing_values: Sequence[str] = MISSING_VALUES
    hint: str = ""  # added to the error for a missing value
    whole: "Cells | None" = None  # if these are a group's
    known: dict[Hashable, Known | str] = dataclasses.field(default_factory=dict)  # for each analysis, or why none

    def with_declared_labels(self, header: str) -> "Cells":
        """A factor has nulls of its own, so its label "NA" is a label, unless the user says what means no value."""
        is_usual = {"", *self.missing_values} == set(MISSING_VALUES)
        return dataclasses.replace(self, missing_values=("",)) if is_usual and header in self.categories else self


class Source:
    """Named columns that can be read on demand."""

    names: list[str]
    index_names: Sequence[str] = ()  # read when asked for by name, but not among "all the columns"
    decimal: str | None = None
    missing_values: Sequence[str] = MISSING_VALUES
    hint: str = ""  # added to the error for an unknown column
    is_one_of_many: bool = False  # then whoever reads them all says how many rows were left out

    def read(self, names: Sequence[str]) -> Cells:
        raise NotImplementedError

    def typed_frame(self) -> pd.DataFrame | None:
        """All of a file that declares its columns' types, with its labels and dates as pandas reads them."""
        return None

    def domain(self) -> np.ndarray | None:
        """Which rows to analyse, if the others count only in the design."""
        return None

    def value_labels(self, name: str) -> dict[float, str]:
        """The labels that the source attaches to a column's numbers."""
        return {}
