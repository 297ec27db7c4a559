"""One column, from whatever source, to numbers or to codes with their labels."""

import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from tajax.data.codings import comparison
from tajax.data.labels import has_long_integers
from tajax.data.table import Needs, name_rows
from tajax.errors import TajaxError, quoted, warn
from tajax.io import dates
from tajax.io.cells import choose_decimal, missing_marks, plain_numbers, tidy, to_number
from tajax.io.source import Cells

Labels = tuple[str, ...]
_LONG_INTEGER = re.compile(r"-?[0-9]{16,}")


def read_column(
    name: str, header: str, cells: Cells, needs: Needs, elsewhere: Sequence[str] = ()
) -> tuple[np.ndarray, Labels | None]:
    """The column under `header`, as `needs` asks for it by `name`. A missing value is NaN.

    The labels that it has `elsewhere` count as its own, though no row here may have them.
    """
    values, order = cells.columns[header], cells.categories.get(header)
    is_number = name in needs.numbers or name in needs.binary
    is_factor = not is_number and (order is not None or name in needs.factors)
    if order is not None and (is_factor or (name in needs.binary and (elsewhere or _has_words(values, cells)))):
        cells = cells.with_declared_labels(header)
    spellings, codes = missing_marks(tuple(cells.missing_values))
    if values.dtype.kind == "M" and not is_factor:
        return dates.array_to_days(values), None
    if values.dtype.kind in "mM":
        values = pd.Series(values).to_numpy(object)
    is_declared = order is not None and not is_number
    if values.dtype != object:
        if not (is_declared or (is_factor and values.dtype.kind in "iu" and has_long_integers(values))):
            return _as_float64(values, codes), None
        values = np.fromiter(values, object, len(values))
    has_points = (cells.decimal or cells.likely_decimal) == "."
    if has_points and not is_factor and (plain := plain_numbers(values)) is not None:
        return _as_float64(plain, codes), None

    try:
        rows, distinct = pd.factorize(values)  # a null gets the code -1
    except TypeError:
        raise TajaxError(f"Column {name!r} must hold one number or label in each row.") from None
    distinct = [*distinct, *elsewhere]
    labels = {index: label for index, cell in enumerate(distinct) if (label := tidy(cell)).lower() not in spellings}
    texts = {index: label for index, label in labels.items() if not _is_number(distinct[index])}
    mark = cells.decimal or choose_decimal(name, list(texts.values()), cells.likely_decimal, cells.decimal_is_proven)
    parsed = {index: to_number(texts[index], mark) if index in texts else _widen(distinct[index]) for index in labels}
    labels = {index: label for index, label in labels.items() if parsed[index] not in codes}
    words = [index for index in labels if parsed[index] is None]

    def in_rows(by_place: dict[int, float | None]) -> np.ndarray:
        return np.array([by_place[i] if i in labels else None for i in range(len(distinct) + 1)], float)[rows]

    def coded(levels: Labels) -> np.ndarray:
        code = {label: float(index) for index, label in enumerate(levels)}
        return in_rows({index: code[label] for index, label in labels.items()})

    def refusal(kind: str, wrong: list[int]) -> TajaxError:
        found = np.flatnonzero(np.isin(rows, wrong))
        where = name_rows(found if cells.positions is None else cells.positions[found], cells.position_word)
        other = "" if is_number else f", or write C({name}) if the column is a factor"
        return TajaxError(
            f"Column {name!r} must hold {kind}, but has {quoted((labels[i][:40] for i in wrong), 3)} "
            f"in {where}. Mend those cells, or list them in missing_values if they mean 'no value'{other}."
        )

    # As floats, long identifiers would run together.
    is_declared |= is_factor and any(map(_LONG_INTEGER.fullmatch, labels.values()))
    if not words and not is_declared:
        if is_factor:
            _warn_of_merged_codes(name, labels, parsed)
        return in_rows(parsed), _truth_labels(labels, parsed) if name in needs.compared else None
    declared = [tidy(label) for label in order or ()]
    if name in needs.binary and (len(words) == len(labels) or order is not None):
        levels = _two_labels(name, set(labels.values()), declared if len(declared) > 1 else [*elsewhere, *declared])
        return coded(levels), levels if name in needs.factors + needs.either else None
    if not is_factor:
        days = {index: dates.to_days(label) for index, label in labels.items()}
        if 2 * len(others := [index for index in labels if days[index] is None]) <= len(labels):
            if others:
                raise refusal("dates", others)
            return in_rows(days), None
        dates.refuse_other_times(name, [labels[index] for index in words])
        if is_number or len(words) < len(labels):
            raise refusal("numbers", words)
    sizes = {} if words else {label: parsed[index] or 0.0 for index, label in labels.items()}
    levels = _ordered_labels(name, set(labels.values()), declared, sizes)
    return coded(levels), levels


def _has_words(values: np.ndarray, cells: Cells) -> bool:
    """Whether a declared factor has a label that is neither a number nor a spelling of "no value"."""
    labels = {tidy(cell).lower() for cell in pd.factorize(values)[1]} - missing_marks(tuple(cells.missing_values))[0]
    return any(to_number(label, ".") is None for label in labels)


def _warn_of_merged_codes(name: str, labels: dict[int, str], parsed: dict[int, float | None]) -> None:
    firsts: dict[float | None, str] = {}
    for index, label in labels.items():
        if not label.isalpha() and (first := firsts.setdefault(parsed[index], label)) != label:
            warn(
                f"Column {name!r} has {first!r} and {label!r}, which are one number and so count as one level. If "
                "they are different codes, pass the column as a pandas Categorical."
            )
            return


def _is_number(cell: object) -> bool:
    return isinstance(cell, numbers.Real | np.bool_ | decimal.Decimal) and not isinstance(cell, np.timedelta64)


def _widen(cell: float | np.floating) -> float:
    """By way of its text, a float32 gains no digits, and a huge integer becomes infinity."""
    return float(str(cell) if type(cell) in (np.float32, int) else cell)


def _as_float64(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    is_narrow = values.dtype.kind == "f" and values.itemsize < 8
    # Decimals that were typed, unlike computed ones, have few digits. Restore them, or 0.1 would exceed 0.1.
    if is_narrow and all(value != value or values.dtype.type(f"{value:.7g}") == value for value in values[:20]):
        distinct, indices = np.unique(values, return_inverse=True)
        wide = distinct.astype(str).astype(np.float64)[indices]
    else:
        wide = values.astype(np.float64)
    if codes:
        with np.errstate(over="ignore"):
            wide[np.isin(values, np.array(codes, values.dtype if is_narrow else float))] = np.nan
    return wide


def _truth_labels(labels: dict[int, str], parsed: dict[int, float | None]) -> Labels | None:
    """The words of a yes/no column, so that it can be compared with them."""
    no, yes = ({label for index, label in labels.items() if parsed[index] == value} for value in (0, 1))
    if len(no) > 1 or len(yes) > 1 or no | yes != set(filter(str.isalpha, labels.values())):
        return None
    return min(no, default="0"), min(yes, default="1")


def _ordered_labels(name: str, labels: set[str], declared: Sequence[str], sizes: dict[str, float]) -> Labels:
    """In the declared order, else by their `sizes` if they are numbers, else by the alphabet."""
    rank = {label: index for index, label in enumerate(declared)}
    ordered = tuple(sorted(labels, key=lambda label: (rank.get(label, 0), sizes.get(label, 0), label)))
    if not declared:
        warn_of_alike_labels(name, ordered)
    return ordered


def warn_of_alike_labels(name: str, labels: Iterable[str]) -> None:
    """Such as "North" and "north.", or "7" and "007.0"."""
    firsts: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().strip().rstrip(".,;").removesuffix(".0").lstrip("0")
        if (first := firsts.setdefault(plain, label)) != label and tidy(first) != tidy(label):
            warn(
                f"Column {name!r} has labels that differ only in case or style, such as {first!r} and {label!r}. They "
                "count as different."
            )
            return


def _two_labels(name: str, labels: set[str], declared: Sequence[str]) -> Labels:
    """The labels that stand for 0 and 1. The alphabet must not decide which is the treatment."""
    order = tuple(label for label in dict.fromkeys(declared) if label in labels or len(declared) == 2)
    if len(order) == 2:
        return order
    choices = " or ".join(comparison(name, label) for label in sorted(labels)[:2])
    raise TajaxError(
        f"Column {name!r} must be 0 or 1, but has the labels {quoted(sorted(labels), 5)}. "
        f"Say which one means 1, by writing {choices} in its place."
    )
