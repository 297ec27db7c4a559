"""The data as one pandas frame, for a function that takes them whole.

A table then has each row's number in the frame as a column, so that `where`, groups and designs act on it as on any.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import narwhals as nw
import numpy as np
import pandas as pd

from tajax.data.table import ANY_NAME, Needs
from tajax.errors import TajaxError, collecting_warnings, one_line
from tajax.io.columns import read_column
from tajax.io.groups import GroupSource
from tajax.io.memory import MemorySource
from tajax.io.source import Cells, Source

ROW_NUMBER = "(row)"


def _typed(name: str, cells: Cells) -> pd.Series:
    """A file's column, with numbers and missing values read as for any other functional."""
    raw = pd.Series(cells.columns[name])
    if cells.columns[name].dtype != object:  # the series may have a type of its own for text
        return raw.mask(np.isnan(read_column(name, name, cells, Needs(either=(name,)))[0]))
    try:
        values, labels = read_column(name, name, cells, Needs(either=(name,)))
    except TajaxError:  # the function may have no use for it
        return raw
    if labels is None:
        is_whole = np.all(np.abs(values) < 2**53) and not np.any(values % 1)
        return pd.Series(values.astype(np.int64) if is_whole else values)
    factor = pd.Series(pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), labels))
    return factor if name in cells.categories else factor.astype(object)


def whole_frame(data: object, source: Source) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, GroupSource):
        if (whole := data.whole).frame is None:
            whole.frame = whole_frame(whole.data, whole.source)
        return whole.frame.iloc[data.rows]
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame(dict(data))
        if isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame):
            return (frame.collect() if isinstance(frame, nw.LazyFrame) else frame).to_pandas()
    except (ValueError, TypeError, ImportError) as error:
        raise TajaxError(f"The data cannot be made a pandas frame ({one_line(error)}). Pass one.") from None
    if isinstance(source, MemorySource) and source.names == [ANY_NAME]:
        raise TajaxError('A PythonEstimator needs named columns. Pass a frame, or a mapping such as {"y": values}.')
    cells = source.read([name for name in dict.fromkeys(source.names) if name])
    with collecting_warnings(quiet=True):
        return pd.DataFrame({name: _typed(name, cells) for name in cells.columns})


class NumberedSource(Source):
    """Another source, with the rows' numbers as one more column."""

    def __init__(self, source: Source, rows: int) -> None:
        self.source, self.rows, self.hint = source, rows, source.hint
        self.is_one_of_many = source.is_one_of_many
        self.names = source.names
        self.index_names = [*source.index_names, ROW_NUMBER]

    def read(self, names: Sequence[str]) -> Cells:
        # Some column is read in any case, as a file's cells bring their line numbers.
        cells = self.source.read([name for name in names if name != ROW_NUMBER] or [next(filter(None, self.names))])
        if len(next(iter(cells.columns.values()))) != self.rows:
            raise TajaxError("The columns have different indexes. Put them in one pandas frame.")
        # Halves cannot be taken for a code such as 999 that the user has listed as missing.
        return dataclasses.replace(cells, columns=cells.columns | {ROW_NUMBER: np.arange(self.rows) + 0.5})

    def domain(self) -> np.ndarray | None:
        return self.source.domain()

    def value_labels(self, name: str) -> dict[float, str]:
        return self.source.value_labels(name)
