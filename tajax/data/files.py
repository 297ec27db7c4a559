"""Open a data file by its kind."""

import dataclasses
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tajax.data import limits
from tajax.data.cells import MISSING_VALUES
from tajax.data.sheets import SheetSource, find_header
from tajax.data.source import MemorySource, Source
from tajax.data.text import open_text
from tajax.errors import TajaxError, one_line, quoted, unknown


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
        source = _open_workbook(path, file.sheet, expected)
    elif start.startswith(b"PAR1"):
        source = MemorySource(_with_reader(path, "Parquet", pd.read_parquet))
    elif start.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        # As in Stata itself, a labelled column is its numbers.
        source = MemorySource(_with_reader(path, "Stata", pd.read_stata, convert_categoricals=False))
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


def _with_reader(path: Path, kind: str, reader: Any, **options: Any) -> Any:
    try:
        return reader(path, **options)
    except ImportError:
        raise TajaxError(f"Reading {kind} files needs the `files` extra: pip install '.[files]'.") from None
    except Exception as error:  # each reader has its own exceptions for a damaged file
        raise TajaxError(f"Cannot read {path.name} as {kind} ({one_line(error)}). Save it again.") from None


def _open_workbook(path: Path, sheet: str | None, expected: Sequence[str]) -> SheetSource:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
    options = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False, "engine": "calamine"}
    frames = _with_reader(path, "Excel", pd.read_excel, **options)
    sheets = {name: frame.to_numpy().tolist() for name, frame in frames.items() if frame.size}
    if not sheets:
        raise TajaxError(f"{path.name} has no rows.")
    if sheet is None:
        found = {name: find_header(rows, expected)[1] for name, rows in sheets.items()}
        fitting = [name for name in sheets if found[name] == max(found.values())]
        if len(fitting) > 1:
            raise TajaxError(f"The data could be on any of the sheets {quoted(fitting)}. Set sheet to one of them.")
        sheet = fitting[0]
    if sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    return SheetSource(path.name, lambda: enumerate(sheets[sheet], start=1), expected, "sheet row")
