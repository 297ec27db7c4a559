"""Open a data file by its kind."""

import contextlib
import dataclasses
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd
from narwhals.typing import IntoFrame, IntoSeries
from numpy.typing import ArrayLike

from tajax.data import limits
from tajax.data.cells import MISSING_VALUES
from tajax.data.expressions import normal_name
from tajax.data.memory import MemorySource, lacks_order
from tajax.data.source import Cells, Source
from tajax.data.text import open_text
from tajax.data.workbooks import open_workbook
from tajax.errors import TajaxError, one_line


@dataclasses.dataclass(frozen=True)
class DataFile:
    """A file, with the options that settle whatever it leaves open. Usually its path alone is enough.

    Args:
        path: A CSV, TSV, Excel, Parquet or Stata file.
        separator: The character between the cells of a text file.
        decimal: "." or ",".
        encoding: A name that Python knows, such as "cp1250".
        sheet: The name of a workbook's sheet.
        missing_values: The cells that mean "no value", in any case, in place of the usual spellings.
    """

    path: str | os.PathLike[str]
    _: dataclasses.KW_ONLY
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing_values: Sequence[str] = MISSING_VALUES

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise TajaxError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise TajaxError(f'separator must be one character, such as ";" or a tab, not {self.separator!r}.')
        if isinstance(self.missing_values, str):
            raise TajaxError(f"missing_values must be a list, such as [{self.missing_values!r}].")


# A frame, a mapping of columns, one bare column, or a file.
Data: TypeAlias = IntoFrame | IntoSeries | Mapping[str, object] | ArrayLike | str | os.PathLike[str] | DataFile


def open_file(file: DataFile, expected: Sequence[str]) -> Source:
    """Open a file. The `expected` column names help to find its header."""
    path = Path(file.path).expanduser()
    try:
        _check_size(path, path.stat().st_size)
        with path.open("rb") as stream:
            start = stream.read(16)
    except OSError as error:
        raise TajaxError(f"Cannot open the data file {str(path)!r}: {error.strerror}. Check its path.") from None
    source: Source
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _reading(path, "Excel"):
            if zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    _check_size(path, sum(member.file_size for member in archive.infolist()))
            source = open_workbook(path, file.sheet, expected)
    elif start.startswith(b"PAR1"):
        source = _ParquetSource(path)
    elif start.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        source = _StataSource(path)
    else:
        source = open_text(path, file.encoding, file.separator, expected)
    source.decimal, source.missing_values = file.decimal, ("", *file.missing_values)
    return source


def _check_size(path: Path, size: int) -> None:
    if size > limits.FILE_BYTES:
        raise TajaxError(
            f"{path.name} holds {size / 2**30:.1f} GiB, and the limit is {limits.FILE_BYTES / 2**30:.0f} GiB. "
            "Keep only the columns that the analysis needs, or pass them as a frame."
        )


@contextlib.contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except TajaxError:
        raise
    except ImportError:
        raise TajaxError(f"Reading {kind} files needs the `files` extra: pip install '.[files]'.") from None
    except Exception as error:  # each reader has its own exceptions for a damaged file
        raise TajaxError(f"Cannot read {path.name} as {kind} ({one_line(error)}). Save it again.") from None


class _ParquetSource(Source):
    """Converts only the columns that are asked for, so that no other can fail."""

    def __init__(self, path: Path) -> None:
        with _reading(path, "Parquet"):
            import pyarrow.parquet

            schema = pyarrow.parquet.read_schema(path)
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        levels = (level["name"] if isinstance(level, dict) else level for level in index)  # a range is only described
        self.index_names = [normal_name(key) for key in levels if key is not None and "__index_level_" not in str(key)]
        self.path, self.fields = path, {normal_name(field.name): field for field in schema if field.name not in index}
        self.names = [normal_name(key) for key in schema.names if key not in index]

    def read(self, names: Sequence[str]) -> Cells:
        fields = {name: self.fields[name] for name in names if name in self.fields}
        with _reading(self.path, "Parquet"):
            frame = pd.read_parquet(self.path, columns=[field.name for field in fields.values()])
        cells = MemorySource(frame.set_axis(list(fields), axis="columns")).read(names)
        cells.categories |= {name: [] for name, field in fields.items() if lacks_order(field.type)}
        return dataclasses.replace(cells, decimal=self.decimal, missing_values=self.missing_values)


class _StataSource(MemorySource):
    """As in Stata itself, a date or a labelled column is its numbers."""

    def __init__(self, path: Path) -> None:
        with _reading(path, "Stata"):
            self.path, self.frame = path, pd.read_stata(path, convert_dates=False, convert_categoricals=False)
        super().__init__(self.frame)

    def value_labels(self, name: str) -> dict[float, str]:
        key = self.frame.columns[self.names.index(name)]
        with _reading(self.path, "Stata"):
            labels = pd.read_stata(self.path, convert_dates=False, columns=[key])[key]
        if not isinstance(labels.dtype, pd.CategoricalDtype):
            return {}
        return dict(zip(self.frame[key].dropna(), labels.dropna(), strict=True))
