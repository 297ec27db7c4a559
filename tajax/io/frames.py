"""The data as one pandas frame, for a function that takes them whole.

The frame and the checked columns come from one reading. A table has each row's number in the frame as a column, so that
`where`, groups and designs act on it as on any.
"""

import contextlib
import copy
import dataclasses
import re
from collections.abc import Mapping, Sequence

import narwhals as nw
import numpy as np
import pandas as pd

from tajax.data.table import ANY_NAME, Needs
from tajax.errors import TajaxError, collecting_warnings, one_line
from tajax.expressions.expression import normal_name
from tajax.io import dates
from tajax.io.cells import MISSING_VALUES, missing_marks, tidy, to_number
from tajax.io.columns import read_column
from tajax.io.groups import GroupSource
from tajax.io.memory import MemorySource, aligned
from tajax.io.source import ROW_NUMBER, Cells, Source

# Cells that are numbers to other functionals, but would lose something as numbers: words, identifiers and dates.
_NO_PLAIN_NUMBER = re.compile(r"yes|no|true|false|0[0-9]+|-?[0-9]{16,}|[0-9]{4}[-/].*", re.IGNORECASE)


def _missing_cells(column: pd.Series, missing_values: Sequence[str]) -> np.ndarray:
    spellings, codes = missing_marks(tuple(missing_values))
    rows, distinct = pd.factorize(column)
    marks = [text.lower() in spellings or to_number(text, ".") in codes for text in map(tidy, distinct)]
    return np.array([*marks, True])[rows]


def _numbers(name: str, cells: Cells) -> pd.Series | None:
    try:
        with collecting_warnings(quiet=True):
            values, _ = read_column(name, name, cells, Needs(numbers=(name,)))
    except TajaxError:
        return None
    is_whole = np.all(np.abs(values) < 2**53) and not np.any(values % 1)
    return pd.Series(values.astype(np.int64) if is_whole else values)


def _from_text(name: str, cells: Cells) -> pd.Series:
    """A column of a text file or a sheet: numbers, truth values or dates if all its cells are, and else text."""
    rows, distinct = pd.factorize(cells.columns[name], use_na_sentinel=False)
    is_plain = not any(_NO_PLAIN_NUMBER.fullmatch(str(cell).strip()) for cell in distinct)
    if is_plain and (numbers := _numbers(name, cells)) is not None:
        return numbers
    column = pd.Series([tidy(cell) for cell in distinct])
    is_missing = _missing_cells(column, cells.missing_values)
    labels = column[~is_missing]
    if all(dates.to_days(label) is not None for label in labels):
        column = pd.Series(dates.to_moments(column))
    elif labels.str.lower().isin(("true", "false")).all():
        column = (column.str.lower() == "true").astype(float if is_missing.any() else bool)
    return column.mask(is_missing).take(rows).reset_index(drop=True)


class _ReadSheet(Source):
    """A text file or a sheet whose cells have all been read."""

    def __init__(self, sheet: Source) -> None:
        self.names, self.hint = sheet.names, sheet.hint
        self.cells = sheet.read([name for name in dict.fromkeys(sheet.names) if name])

    def read(self, names: Sequence[str]) -> Cells:
        return dataclasses.replace(self.cells, columns={name: self.cells.columns[name] for name in names})


def _without_missing_values(frame: pd.DataFrame, file: Source) -> pd.DataFrame:
    """A file that declares its types has nulls of its own, so any other cell is a value unless the user says not."""
    frame = frame.rename(columns=normal_name)
    if {"", *file.missing_values} != set(MISSING_VALUES):
        for name, cells in file.read(list(frame.columns)).columns.items():
            with contextlib.suppress(TypeError):  # its cells are lists, say
                frame[name] = frame[name].mask(_missing_cells(pd.Series(cells), file.missing_values))
    return frame


def _in_memory(source: MemorySource) -> tuple[pd.DataFrame, Source]:
    data = source.data
    if isinstance(data, pd.DataFrame):
        return data, source
    if source.names == [ANY_NAME]:
        raise TajaxError('A PythonEstimator needs named columns. Pass a frame, or a mapping such as {"y": values}.')
    if isinstance(data, Mapping) and len(source.columns) < len(data):
        raise TajaxError("Some columns have names that differ only in their spaces or their type. Rename them.")
    try:
        if isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame):
            return frame.to_pandas(), source
        assert isinstance(data, Mapping)
        source = copy.copy(source)
        source.columns = source.columns | aligned(source.columns)
        return pd.DataFrame({key: source.columns[normal_name(key)] for key in data}), source
    except TajaxError:
        raise
    except (ValueError, TypeError, ImportError) as error:
        raise TajaxError(f"The data cannot be made a pandas frame ({one_line(error)}). Pass one.") from None


def _read_whole(source: Source) -> tuple[pd.DataFrame, Source]:
    """The frame, and a source that has the same rows in the same order."""
    if isinstance(source, GroupSource):
        if (whole := source.whole).frame is None:
            whole.frame, fixed = _read_whole(whole.source)
            whole.read_from(fixed)
        return whole.frame.iloc[source.rows], source
    if (frame := source.typed_frame()) is not None:
        return _without_missing_values(frame, source), source
    if isinstance(source, MemorySource):
        return _in_memory(source)
    sheet = _ReadSheet(source)
    return pd.DataFrame({name: _from_text(name, sheet.cells) for name in sheet.cells.columns}), sheet


class FrameSource(Source):
    """Another source as a `frame`, and with the rows' numbers in that frame as one more column."""

    def __init__(self, source: Source) -> None:
        self.frame, self.source = _read_whole(source)
        self.hint, self.is_one_of_many = source.hint, source.is_one_of_many
        self.names = source.names
        self.index_names = [*source.index_names, ROW_NUMBER]

    def read(self, names: Sequence[str]) -> Cells:
        # Some column is read in any case, as a file's cells bring their line numbers.
        cells = self.source.read([name for name in names if name != ROW_NUMBER] or [next(filter(None, self.names))])
        if len(next(iter(cells.columns.values()))) != len(self.frame):
            raise TajaxError("The columns have different numbers of rows. Put them in one pandas frame.")
        # Halves cannot be taken for a code such as 999 that the user has listed as missing.
        return dataclasses.replace(cells, columns=cells.columns | {ROW_NUMBER: np.arange(len(self.frame)) + 0.5})

    def domain(self) -> np.ndarray | None:
        return self.source.domain()

    def value_labels(self, name: str) -> dict[float, str]:
        return self.source.value_labels(name)
