"""From whatever the user passed to a checked `Table`."""

import dataclasses
import decimal
import logging
import numbers
import os
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tajax.data import limits
from tajax.data.cells import choose_decimal, plain_numbers, tidy, to_number
from tajax.data.expressions import normal_name
from tajax.data.files import DataFile, open_file
from tajax.data.source import Cells, MemorySource, Source
from tajax.data.table import Needs, Table, name_rows
from tajax.errors import TajaxError, quoted, unknown, warn

_LARGEST_VALUE = 1e150  # its square is still a float64


def open_source(data: Any, expected: Sequence[str]) -> Source:
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    source = open_file(data, expected) if isinstance(data, DataFile) else MemorySource(data)
    if len(source.names) > limits.COLUMNS:
        raise TajaxError(
            f"The data have {len(source.names):,} columns, and the limit is {limits.COLUMNS:,}. "
            "Keep only those that the analysis needs."
        )
    return source


def load_table(source: Source, needs: Needs, missing: str = "error", counts: str | None = None) -> Table:
    """Read the needed columns. `counts` names a column of frequencies."""
    if missing not in ("error", "drop"):
        raise unknown("value of missing:", missing, ["error", "drop"])
    if counts is not None:
        counts = normal_name(counts)
        if counts in needs.columns:
            raise TajaxError(f"Column {counts!r} cannot be both the counts and a variable. Copy it first.")
        needs |= Needs(numbers=(counts,))
    for name in needs.columns:
        if name not in source.names:
            raise TajaxError(f"{unknown('column', name, filter(None, source.names))}{source.hint}")
        if source.names.count(name) > 1:
            raise TajaxError(f"The data have {source.names.count(name)} columns named {name!r}. Rename them.")
    cells = source.read(needs.columns)
    codes_for_missing = [code for text in cells.missing_values if (code := to_number(tidy(text), ".")) is not None]
    columns, levels = {}, {}
    for name in needs.columns:
        columns[name], labels = _convert(name, cells, needs)
        if labels is not None:
            levels[name] = labels
        elif codes_for_missing:
            columns[name] = np.where(np.isin(columns[name], codes_for_missing), np.nan, columns[name])
    table = Table(columns, levels, positions=cells.positions, position_word=cells.position_word)
    if not len(table):
        raise TajaxError("The data have no rows.")
    if counts is not None:
        table = _take_counts(table, counts)
    return _drop_unused_levels(_check_values(table, needs, missing), needs)


def _convert(name: str, cells: Cells, needs: Needs) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """One column as numbers, or as codes with their labels."""
    values = cells.columns[name]
    if values.dtype != object:
        return values, None
    declared = name in cells.categories and name not in needs.numbers + needs.binary
    if not declared and (cells.decimal or cells.likely_decimal) == "." and (plain := plain_numbers(values)) is not None:
        return plain, None
    try:
        codes, distinct = pd.factorize(values)  # a null gets the code -1
    except TypeError:
        raise TajaxError(f"Column {name!r} must hold one number or label in each row.") from None
    absent = {spelling.lower() for spelling in cells.missing_values}
    items = [cell if isinstance(cell, numbers.Real | np.bool_ | decimal.Decimal) else tidy(cell) for cell in distinct]
    present = [index for index, item in enumerate(items) if _label(item).lower() not in absent]
    texts = [item for index in present if isinstance(item := items[index], str)]
    mark = cells.decimal or choose_decimal(name, texts, cells.likely_decimal, cells.decimal_is_proven)
    parsed = {index: to_number(items[index], mark) for index in present}
    words = [index for index in present if parsed[index] is None]
    lookup = np.full(len(items) + 1, np.nan)
    if not words and not declared:
        lookup[present] = [parsed[index] for index in present]
        return lookup[codes], None
    if name in needs.binary and (len(words) == len(present) or name in cells.categories):
        labels = _two_labels(name, {_label(items[index]) for index in present}, cells.categories.get(name, []))
        lookup[present] = [labels.index(_label(items[index])) for index in present]
        return lookup[codes], labels if name in needs.factors + needs.either else None
    is_number = name in needs.numbers + needs.binary
    if is_number or (name not in needs.factors and not declared and len(words) < len(present)):
        rows = np.flatnonzero(np.isin(codes, words))
        where = name_rows(rows if cells.positions is None else cells.positions[rows], cells.position_word)
        other = "" if is_number else f", or write C({name}) if the column is a factor"
        raise TajaxError(
            f"Column {name!r} must hold numbers, but has {quoted((_label(items[i])[:40] for i in words), 3)} "
            f"in {where}. Mend those cells, or list them in missing_values if they mean 'no value'{other}."
        )
    labels = _ordered_labels(name, {_label(items[index]) for index in present}, cells.categories.get(name, []))
    lookup[present] = [labels.index(_label(items[index])) for index in present]
    return lookup[codes], labels


def _label(item: Any) -> str:
    return f"{item:.15g}" if isinstance(item, float) else tidy(item)


def _ordered_labels(name: str, labels: set[str], declared: Sequence[Any]) -> tuple[str, ...]:
    check_level_count(name, len(labels))
    rank = {_label(label): place for place, label in enumerate(declared)}
    ordered = tuple(sorted(labels, key=lambda label: (rank.get(label, 0), label)))
    if (
        len({unicodedata.normalize("NFKC", label).casefold().rstrip(".,;") for label in labels}) < len(labels)
        and not declared
    ):
        warn(
            f"Column {name!r} has labels that differ only in case or style: {quoted(ordered)}. They count as different."
        )
    return ordered


def _two_labels(name: str, labels: set[str], declared: Sequence[Any]) -> tuple[str, ...]:
    """The labels that stand for 0 and 1. The alphabet must not decide which is the treatment."""
    order = tuple(map(_label, declared))
    if len(order := order if len(order) == 2 else tuple(label for label in order if label in labels)) == 2:
        return order
    column = name if name.isidentifier() else f"`{name}`"
    choices = " or ".join(f"I({column} == {label!r})" for label in sorted(labels)[:2])
    raise TajaxError(
        f"Column {name!r} must be 0 or 1, but has the labels {quoted(sorted(labels), 5)}. "
        f"Say which one means 1, by writing {choices} in its place."
    )


def check_level_count(name: str, count: int) -> None:
    if count > limits.FACTOR_LEVELS:
        raise TajaxError(
            f"The factor {name!r} has {count:,} levels, and the limit is {limits.FACTOR_LEVELS}. "
            "Merge rare levels, or use the column as a number."
        )


def _take_counts(table: Table, name: str) -> Table:
    counts = table.columns[name]
    if np.any(bad := ~((counts >= 0) & (counts == np.floor(counts)) & (counts < 1e12))):
        raise TajaxError(
            f"The counts in {name!r} must be whole numbers from 0, unlike {counts[bad][0]:g} in {table.where(bad)}. "
            "A count says how many times a row was observed, and so sets the width of the posterior; "
            "a survey weight or a share does not."
        )
    if not counts.any():
        raise TajaxError(f"The data have no rows: every count in {name!r} is 0.")
    others = {key: values for key, values in table.columns.items() if key != name}
    return dataclasses.replace(table, columns=others, counts=counts).take(counts > 0)


def _check_values(table: Table, needs: Needs, missing: str) -> Table:
    incomplete = np.zeros(len(table), bool)
    culprits = []
    for name, values in table.columns.items():
        if np.any(huge := np.abs(values) > _LARGEST_VALUE):
            raise TajaxError(
                f"Column {name!r} is infinite, or too large to square, in {table.where(huge)}. "
                "Mend or remove those rows, or change the column's unit."
            )
        if name not in needs.may_be_empty and np.any(empty := np.isnan(values)):
            if missing == "error":
                raise TajaxError(
                    f"Column {name!r} is empty or NaN in {table.where(empty)}. "
                    'Fill in the values, or set missing="drop" to leave those rows out.'
                )
            incomplete |= empty
            culprits.append(name)
    if not culprits:
        return table
    if incomplete.all():
        raise TajaxError(f"No rows are left: every one lacks a value in {quoted(culprits)}.")
    kept = table.take(~incomplete)
    dropped = table.observations - kept.observations
    # The user asked for this, so it is no doubt about the result; but it must never pass unseen.
    logging.getLogger("tajax").warning("Dropped %s row(s) with missing values in %s.", f"{dropped:,}", quoted(culprits))
    return dataclasses.replace(kept, dropped=dropped)


def _drop_unused_levels(table: Table, needs: Needs) -> Table:
    columns, levels = {}, dict(table.levels)
    for name, labels in table.levels.items():
        if name in needs.binary:  # 1 must stay 1, even if no row has 0
            continue
        used, codes = np.unique(table.columns[name], return_inverse=True)
        columns[name], levels[name] = codes.astype(np.float64), tuple(labels[int(code)] for code in used)
    return dataclasses.replace(table.with_columns(columns), levels=levels)
