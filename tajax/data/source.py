"""Where data come from, before any column is checked; and the sources that are already in memory."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from tajax.data.cells import MISSING_VALUES
from tajax.data.expressions import normal_name
from tajax.errors import TajaxError


@dataclasses.dataclass
class Cells:
    """Columns as they were found. Each is a float array, or an object array of text and numbers."""

    columns: dict[str, np.ndarray]
    categories: dict[str, list[Any]] = dataclasses.field(default_factory=dict)  # of declared factors, in order
    positions: np.ndarray | None = None
    position_word: str = "row"
    decimal: str | None = None  # as the user set it
    likely_decimal: str | None = "."
    decimal_is_proven: bool = False  # by some cell, and not merely usual for this kind of file
    missing_values: Sequence[str] = MISSING_VALUES


class Source:
    """Named columns that can be read on demand."""

    names: list[str]
    decimal: str | None = None
    missing_values: Sequence[str] = MISSING_VALUES
    hint: str = ""  # added to the error for an unknown column

    def read(self, names: Sequence[str]) -> Cells:
        raise NotImplementedError


def _as_cells(name: str, values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()  # which turns what is masked into None
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise TajaxError(f"Column {name!r} must be a flat sequence with one value for each row.")
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind in "OUT":
        return np.asarray(values, dtype=object)
    raise TajaxError(f"Column {name!r} has the type {array.dtype}. Convert it to real numbers or labels.")


class MemorySource(Source):
    """A mapping of columns, or any frame that Narwhals knows."""

    data: Any

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            self.data, self.keys = data, list(data)
        elif nw.dependencies.is_pandas_dataframe(data):  # Narwhals refuses a repeated name, even if unused
            self.data, self.keys = data, list(data.columns)
        else:
            try:
                frame = nw.from_native(data)
            except TypeError:
                raise TajaxError(
                    f"Cannot read data of type {type(data).__name__}. Pass a pandas or Polars frame, "
                    'a mapping of columns such as {"y": values}, or the path of a file.'
                ) from None
            self.data = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
            self.keys = list(self.data.columns)
        self.names = [normal_name(key) for key in self.keys]

    def read(self, names: Sequence[str]) -> Cells:
        cells = Cells({}, decimal=self.decimal, missing_values=self.missing_values)
        for name in names:
            values = nw.from_native(self.data[self.keys[self.names.index(name)]], allow_series=True, pass_through=True)
            if isinstance(values, nw.Series):
                if isinstance(values.dtype, nw.Categorical | nw.Enum):
                    cells.categories[name] = _declared_order(values)
                values = _series_values(values)
            cells.columns[name] = _as_cells(name, values)
        if len({len(column) for column in cells.columns.values()}) > 1:
            lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in cells.columns.items())
            raise TajaxError(f"The columns must have the same number of rows, but {lengths}.")
        return cells


def _declared_order(series: Any) -> list[Any]:
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    # A Polars Categorical has no order of its own.
    return list(series.to_native().cat.categories) if series.implementation.is_pandas() else []


def _series_values(series: Any) -> np.ndarray:
    if series.dtype.is_numeric():
        return series.cast(nw.Float64).to_numpy()
    if series.dtype.is_temporal():
        return series.to_numpy()  # refused by its type, with a message
    values = np.empty(len(series), object)
    values[:] = series.to_list()
    return values
