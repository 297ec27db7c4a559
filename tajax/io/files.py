"""Open a data file by its kind."""

import contextlib
import dataclasses
import os
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd
from narwhals.typing import IntoFrame, IntoSeries
from numpy.typing import ArrayLike

from tajax import limits
from tajax.errors import TajaxError, one_line, quoted
from tajax.expressions.expression import normal_name
from tajax.io.cells import MISSING_VALUES
from tajax.io.memory import MemorySource, declared_factors
from tajax.io.source import Cells, Source
from tajax.io.text import open_text
from tajax.io.workbooks import open_workbook

# By the patterns of their first bytes.
_COMPRESSED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bzip2", rb"\xfd7zXZ": "xz", rb"\x28\xb5\x2f\xfd": "Zstandard"}
_OTHER_FORMATS = {
    rb"ARROW1\0|FEA1": ("a Feather (Arrow)", "read_feather"),
    rb"\$FL[23]@": ("an SPSS", "read_spss"),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": ("a SAS", "read_sas"),
}
_UNPACK = "Unpack it, or pass the frame from pandas.read_csv."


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
Data: TypeAlias = IntoFrame | IntoSeries | Mapping[str, object] | ArrayLike | str | os.PathLike[str] | DataFile | Source


def open_file(file: DataFile, expected: Sequence[str]) -> Source:
    """Open a file. The `expected` column names help to find its header."""
    path = Path(file.path).expanduser()
    try:
        _check_size(path, path.stat().st_size)
        with path.open("rb") as stream:
            start = stream.read(16)
    except OSError as error:
        raise TajaxError(f"Cannot open the data file {str(path)!r}: {error.strerror}. Check its path.") from None
    _refuse_other_kinds(path, start)
    source: Source
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _reading(path, "Excel"):
            if zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    _check_size(path, sum(member.file_size for member in archive.infolist()))
                    if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}.isdisjoint(archive.namelist()):
                        raise TajaxError(f"{path.name} is a zip archive of {quoted(archive.namelist(), 3)}. {_UNPACK}")
            source = open_workbook(path, file.sheet, expected)
    elif start.startswith(b"PAR1"):
        source = _ParquetSource(path)
    elif start.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        source = _StataSource(path)
    else:
        source = open_text(path, file.encoding, file.separator, expected)
    source.decimal = file.decimal
    source.missing_values = ("", *file.missing_values)
    return source


def _refuse_other_kinds(path: Path, start: bytes) -> None:
    if path.suffix.lower() in (".rds", ".rda", ".rdata"):  # which start as any compressed file does
        raise TajaxError(f"{path.name} is a file of R's own, which tajax does not read. Save it as CSV or Parquet.")
    for signature, kind in _COMPRESSED.items():
        if re.match(signature, start):
            raise TajaxError(f"{path.name} is compressed with {kind}. {_UNPACK}")
    for signature, (kind, reader) in _OTHER_FORMATS.items():
        if re.match(signature, start):
            raise TajaxError(
                f"{path.name} is {kind} file, which tajax does not read. Save it as CSV or Parquet, or pass the frame "
                f"from pandas.{reader}."
            )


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
        self.path = path
        self.fields = {normal_name(field.name): field for field in schema}
        self.names = [normal_name(key) for key in schema.names if key not in index]
        self.ranges = {  # such an index is only described
            normal_name(level["name"]): range(level["start"], level["stop"], level["step"])
            for level in index
            if isinstance(level, dict) and level["name"] is not None
        }
        stored = (normal_name(key) for key in index if isinstance(key, str) and "__index_level_" not in key)
        self.index_names = [*stored, *self.ranges]
        self.factors = set(map(normal_name, declared_factors(schema)))

    def read(self, names: Sequence[str]) -> Cells:
        from pyarrow import BaseExtensionType, parquet, types

        fields = {name: self.fields[name] for name in names if name in self.fields}
        with _reading(self.path, "Parquet"):
            table = parquet.read_table(self.path, columns=[field.name for field in fields.values()])
            source = MemorySource(table)
            source.columns = self.ranges | source.columns
            for name, field in fields.items():
                if isinstance(field.type, BaseExtensionType) or b"ARROW:extension:name" in (field.metadata or {}):
                    source.columns[name] = pd.read_parquet(self.path, columns=[field.name]).reset_index()[field.name]
                # pandas would give every dictionary an order, and round long integers if one is null.
                elif not (types.is_dictionary(field.type) or types.is_integer(field.type)):
                    source.columns[name] = table[field.name].to_pandas()
        cells = source.read(names)
        # Only a factor of text comes back as a dictionary. One of numbers has lost its order.
        cells.categories = {name: [] for name in names if name in self.factors} | cells.categories
        return dataclasses.replace(cells, decimal=self.decimal, missing_values=self.missing_values)

    def typed_frame(self) -> pd.DataFrame:
        with _reading(self.path, "Parquet"):
            frame = pd.read_parquet(self.path)
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return (frame.reset_index(levels) if levels else frame).reset_index(drop=True)


class _StataSource(MemorySource):
    """As in Stata itself, a date or a labelled column is its numbers."""

    def __init__(self, path: Path) -> None:
        with _reading(path, "Stata"):
            self.path = path
            self.frame = pd.read_stata(path, convert_dates=False, convert_categoricals=False)
        super().__init__(self.frame)

    def typed_frame(self) -> pd.DataFrame:
        with _reading(self.path, "Stata"):
            frame = pd.read_stata(self.path, convert_categoricals=False)
            try:
                labelled = dict(pd.read_stata(self.path).items())
            except ValueError:  # some values share a label
                labelled = {}
                for key in frame.columns:
                    with contextlib.suppress(ValueError):
                        labelled[key] = pd.read_stata(self.path, columns=[key])[key]
        for key, column in labelled.items():
            # An age whose only label is for "refused" stays a number.
            if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type == "string":
                frame[key] = column
        return frame

    def value_labels(self, name: str) -> dict[float, str]:
        key = self.frame.columns[self.names.index(name)]
        with _reading(self.path, "Stata"):
            try:
                labels = pd.read_stata(self.path, convert_dates=False, columns=[key])[key]
            except ValueError as error:
                if "not unique" not in str(error):
                    raise
                raise TajaxError(
                    f"In {self.path.name}, several values of {name!r} share one label, so it cannot be compared with "
                    f"labels. Compare its numbers, as in I({name} in [1, 2])."
                ) from None
        if not isinstance(labels.dtype, pd.CategoricalDtype):
            return {}
        return dict(zip(self.frame[key].dropna(), labels.dropna(), strict=True))
