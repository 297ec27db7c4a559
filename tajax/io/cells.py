"""Cells of text to numbers or labels, without ever guessing where a cell could mean two things."""

import datetime
import functools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from tajax.data.labels import number_label
from tajax.errors import TajaxError
from tajax.expressions.expression import normal_name
from tajax.io import dates

MISSING_VALUES = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "NULL", ".")
_ERROR_CELLS = ("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#N/A", "#SPILL!", "#CALC!")
TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’\u202f\u2009][0-9]{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(cell: object) -> str:
    """One text for a cell, whichever type its source gave it."""
    if isinstance(cell, float | np.floating):
        return number_label(float(str(cell)))
    if isinstance(cell, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return dates.as_text(cell)
    return normal_name(cell).replace("\u2212", "-")


@functools.lru_cache(maxsize=16)
def missing_marks(missing_values: tuple[str, ...]) -> tuple[frozenset[str], tuple[float, ...]]:
    """The spellings, in lower case, and the numbers that mean "no value"."""
    texts = [tidy(value).lower() for value in missing_values + _ERROR_CELLS]
    codes = (to_number(text, "," if decimal_marks([text]) == {","} else ".") for text in texts if text not in TRUTH)
    return frozenset(texts), tuple(code for code in codes if code is not None)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell proves to be decimal: 1,5 and 1,234.5 do; 1,234 proves nothing."""
    proven = set()
    for cell in cells:
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            proven.add(fitting[0])
    return proven


def choose_decimal(name: str, cells: Sequence[str], likely: str | None, is_proven: bool) -> str:
    """The decimal mark of one column. `likely` is what the rest of its file suggests, if anything."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if likely == "." and not any("," in cell for cell in marked):
        return "."
    proven = decimal_marks(marked)
    if len(proven) == 2:
        raise TajaxError(
            f"Column {name!r} has both decimal points and decimal commas. Make them the same, "
            'or set decimal="." or decimal="," to see which cells disagree.'
        )
    if proven:
        return proven.pop()
    doubtful = [cell for cell in marked if _NUMBER["."].fullmatch(cell)]
    if doubtful and (likely is None or not is_proven):
        raise TajaxError(
            f"In column {name!r}, {doubtful[0]!r} could have a decimal mark or a thousands separator. "
            'Set decimal="." or decimal=",".'
        )
    return likely or "."


def to_number(cell: str, decimal: str) -> float | None:
    """The value of a tidy cell, or None if it is not a number."""
    if _NUMBER[decimal].fullmatch(cell):
        return float(re.sub(rf"[^0-9eE+\-{decimal}]", "", cell).replace(",", "."))
    return float(cell) if _INFINITY.fullmatch(cell) else TRUTH.get(cell.lower())


def plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The quick way, for a column in which every cell is a number with at most a decimal point."""
    try:
        if re.search(r"[^0-9eE.+\- ]", "".join(cells)):
            return None
        return cells.astype(np.float64)
    except (TypeError, ValueError):
        return None
