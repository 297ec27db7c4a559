"""From whatever the user passed to a checked `Table`."""

import dataclasses
import functools
import logging
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tajax import limits
from tajax.data.design import Design
from tajax.data.gaps import needed_gaps
from tajax.data.table import ANY_NAME, SHARE, Known, Needs, Table, find_column, is_binary
from tajax.engine.arrays import Bounds
from tajax.errors import TajaxError, quoted, unknown
from tajax.expressions.expression import Expression, normal_name, parse_expression
from tajax.io.column_ranges import holds_truths, is_a_condition, range_over
from tajax.io.columns import read_column, warn_of_alike_labels
from tajax.io.design_columns import label_codes, normalise_design, with_design
from tajax.io.files import DataFile, open_file
from tajax.io.meanings import Reading
from tajax.io.memory import MemorySource
from tajax.io.source import Source

_CONDITION, _DOMAIN = "(where)", "(domain)"
_LARGEST_VALUE = 1e150  # its square is still a float64


def open_source(data: object, expected: Sequence[str]) -> Source:
    """Open data. The `expected` columns or expressions, which may be none as yet, help to find a file's header."""
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, Source):
        source = data
    elif isinstance(data, DataFile):
        inputs = (name for text in expected if isinstance(found := _parse(text), Expression) for name in found.names())
        source = open_file(data, [*expected, *inputs])
    else:
        # A Series named "log(y)" is that column, and not the y in it.
        name = getattr(data, "name", None)
        is_named = isinstance(name, str) and list(expected) == [name]
        source = MemorySource({name: data} if is_named else data)
    if len(source.names) > limits.COLUMNS:
        raise TajaxError(
            f"The data have {len(source.names):,} columns, and the limit is {limits.COLUMNS:,}. "
            "Keep only those that the analysis needs."
        )
    if not expected:  # a user's function can ask only for what is in `names`
        source.names = [*source.names, *source.index_names]
        source.index_names = ()
    return source


@dataclasses.dataclass(frozen=True)
class Selection:
    """Which rows an analysis uses, and what each stands for. The fields are as in `fit`."""

    missing: str = "error"
    counts: str | None = None
    design: Design | None = None
    where: str | None = None
    is_quiet: bool = False  # a study would count its rows thousands of times
    known: Known | None = None  # from a study's pilot, for data sets that may lack a value

    def __post_init__(self) -> None:
        if self.missing not in ("error", "drop"):
            raise unknown("value of missing:", self.missing, ["error", "drop"])
        if not isinstance(self.design, Design | None):
            raise TajaxError(f'design must be like tajax.Design(clusters="school"), not {self.design!r:.60}.')
        if not isinstance(self.where, str | None):
            raise TajaxError(f'where must be a condition in text, such as "age >= 65", not {self.where!r:.60}.')

    @property
    def design_columns(self) -> dict[str, str]:
        return {role: normal_name(name) for role, name in self.design.columns.items()} if self.design else {}

    @property
    def columns(self) -> list[str]:
        """Those that are no variables, so that a dot in a formula leaves them out."""
        return [*([] if self.counts is None else [normal_name(self.counts)]), *self.design_columns.values()]


def load_table(source: Source, needs: Needs, selection: Selection) -> Table:
    """Read the needed columns, each a name or an expression."""
    counts, roles = selection.counts, selection.design_columns
    variables = needs.columns
    if counts is not None:
        counts = normal_name(counts)
        needs |= Needs(numbers=(counts,))
    meanings = {name: _meaning(name, source) for name in needs.columns}
    about_rows = {role: _meaning(name, source) for role, name in roles.items()}
    about_rows |= {} if selection.where is None else {"where": _condition(selection.where, source)}
    every = (*meanings.values(), *about_rows.values())
    inputs = dict.fromkeys(column for meaning in every for column in meaning.names())
    headers = {name: _header(name, source) for name in inputs}
    if source.names == [ANY_NAME] and len(headers) > 1:
        raise TajaxError(
            f"The data are one column of values, but the analysis reads {quoted(headers)}. "
            'Pass a frame, or a mapping of columns such as {"y": values, "x": others}.'
        )
    plain = {name: headers[column] for name, meaning in meanings.items() if (column := meaning.plain_name) is not None}
    if counts in variables or (counts in plain and list(plain.values()).count(plain[counts]) > 1):
        raise TajaxError(f"Column {counts!r} cannot be both the counts and a variable. Copy it first.")
    cells = source.read(list(dict.fromkeys(headers.values())))
    reading = Reading(source, headers, cells, dict(selection.known or {}))
    reading.learn_from_the_whole({f"({role})": meaning for role, meaning in about_rows.items()} | meanings, needs)
    columns, levels, hint = {}, {}, cells.hint
    for name, meaning in meanings.items():
        columns[name], labels = reading.read(name, meaning, needs)
        if labels is not None:
            levels[name] = labels
            hint += _hint_at_a_label(name, cells.columns[plain[name]][np.isnan(columns[name])])
    table = Table(columns, levels, positions=cells.positions, position_word=cells.position_word)
    if not len(table):
        raise TajaxError("The data have no rows.")
    if (domain := source.domain()) is not None:
        table = table.with_columns({_DOMAIN: domain})
    given = {role: _about_rows(role, meaning, reading) for role, meaning in about_rows.items()}
    if reading.codings or reading.known:
        table = dataclasses.replace(table, codings=reading.codings, known=reading.known)
    if counts is not None:
        observed, table = table.columns[counts] > 0, _take_counts(table, counts)
        given = {role: values[observed] for role, values in given.items()}
    if selection.where is not None:
        table = table.with_columns({_CONDITION: given.pop("where")})
    if selection.design is not None and roles:
        table = with_design(table, selection.design, given)
        table = table if table.weights is None or table.weights.all() else table.take(table.weights > 0)
    if domain is not None:
        table = _keep_domain(table)
    if selection.where is not None:
        table = _keep_where(table, selection, selection.is_quiet or source.is_one_of_many)
    _check_size(table, [name for name in plain if name != counts])
    table = _drop_missing(table, needs, selection.missing, hint, source.is_one_of_many)
    _check_size(table, [name for name in variables if name not in plain], "undefined, infinite")
    table = _drop_unused_levels(table, needs)
    ranges = dict[str, Bounds]()
    for name in (name for name in variables if name not in needs.factors):
        meaning = meanings[name]
        if name in plain:
            is_logical = is_binary(table.columns[name][:64]) and holds_truths(cells.columns[plain[name]])
        else:
            is_logical = is_a_condition(meaning)
        if is_logical or name in needs.binary:
            ranges[name] = SHARE
        elif name not in plain and is_binary(table.columns[name]):
            ends = range_over(meaning, reading.inputs(meaning))
            ranges |= {} if ends == SHARE else {name: ends}
    table = dataclasses.replace(table, ranges=ranges) if ranges else table
    for name, labels in table.levels.items():
        limits.check_level_count(name, len(labels))
    return normalise_design(table, selection.design) if selection.design is not None and roles else table


def _condition(text: str, source: Source) -> Expression:
    name = normal_name(text)
    is_column = find_column(name, [*source.names, *source.index_names]) is not None
    if not is_column and isinstance(parsed := _parse(text), str):
        raise TajaxError(f"""where must be a condition such as "age >= 65 & sex == 'f'". {parsed}""")
    return Expression.name(name) if is_column else parse_expression(text)


def _about_rows(role: str, meaning: Expression, reading: Reading) -> np.ndarray:
    cells, headers = reading.cells, reading.headers
    if (name := meaning.plain_name) is None:
        values = reading.computed(meaning)
        cells, name = dataclasses.replace(cells, columns={role: values}), role
        return label_codes(name, cells) if role in ("clusters", "strata") else values
    if role in ("clusters", "strata"):
        header = headers[name]
        if cells.columns[header].dtype == object and header not in cells.categories:
            warn_of_alike_labels(name, (cell for cell in pd.unique(cells.columns[header]) if isinstance(cell, str)))
        return label_codes(header, cells.with_declared_labels(header))
    return read_column(name, headers[name], cells, Needs(numbers=(name,)))[0]


def _keep_domain(table: Table) -> Table:
    columns = dict(table.columns)
    if not np.any(is_member := columns.pop(_DOMAIN)):
        raise TajaxError("Every row of this group has a weight or a count of 0. Check those columns.")
    return dataclasses.replace(table, columns=columns).take(is_member)


def _keep_where(table: Table, selection: Selection, is_quiet: bool) -> Table:
    columns = dict(table.columns)
    text = selection.where
    missing = selection.missing
    holds = columns.pop(_CONDITION)
    if np.any(undefined := np.isinf(holds)):
        raise TajaxError(
            f"where={text!r} is undefined in {table.where(undefined)}, as the log of a negative number is. Rule those "
            'rows out in the condition, as in "x > 0 & log(x) < 2".'
        )
    if np.any(odd := ~np.isin(holds, (0, 1)) & ~np.isnan(holds)):
        raise TajaxError(f"where={text!r} is neither true nor false in {table.where(odd)}. Write a comparison.")
    if np.any(unknown_in := np.isnan(holds)) and missing == "error":
        raise TajaxError(
            f"where={text!r} reads a value that is empty in {table.where(unknown_in)}. Fill it in, or set "
            'missing="drop" to leave those rows out.'
        )
    if not np.any(holds == 1):
        raise TajaxError(f"No row meets where={text!r}. Check the condition.")
    kept = dataclasses.replace(table, columns=columns).take(holds == 1)
    dropped = table.take(unknown_in).observations
    if not is_quiet:
        counted = f"{kept.observations:,} of {table.observations:,}"
        logging.getLogger("tajax").warning("Kept %s row(s), where %s.", counted, text)
    return dataclasses.replace(kept, dropped=dropped, excluded=table.observations - kept.observations - dropped)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Expression | str:
    """The expression, or why the text is none."""
    try:
        return parse_expression(text)
    except TajaxError as error:
        return str(error)


def _meaning(text: str, source: Source) -> Expression:
    """What a needed name stands for: a column if there is one of that name, else an expression of columns."""
    available = [*source.names, *source.index_names]
    is_bare = available == [ANY_NAME]
    if not is_bare and find_column(text, available) is not None:
        return Expression.name(text)
    parsed = _parse(text)
    if isinstance(parsed, str):
        if "(" in text and not is_bare:
            raise TajaxError(f"{_unknown_column(text, source)} It is no expression either. {parsed}")
        return Expression.name(text)
    # The likes of "blood-presure" are misspelt names.
    is_meant = any(find_column(name, available) is not None or "(" in text for name in parsed.names())
    return parsed if is_meant else Expression.name(text)


def _header(name: str, source: Source) -> str:
    if (header := find_column(name, [*source.names, *source.index_names])) is None:
        raise _unknown_column(name, source)
    if (count := source.names.count(header)) > 1:
        raise TajaxError(f"The data have {count} columns named {header!r}. Rename them.")
    return header


def _unknown_column(name: str, source: Source) -> TajaxError:
    return TajaxError(f"{unknown('column', name, filter(None, [*source.names, *source.index_names]))}{source.hint}")


def _hint_at_a_label(name: str, missing_cells: np.ndarray) -> str:
    if not (words := [cell for cell in missing_cells[:100] if isinstance(cell, str) and cell.isalpha()]):
        return ""
    return f" If {words[0]!r} is a label of {name!r}, make that a pandas Categorical, or set a file's missing_values."


def _take_counts(table: Table, name: str) -> Table:
    counts = table.columns[name]
    if np.any(bad := ~((counts >= 0) & (counts == np.floor(counts)) & (counts < 1e12))):
        raise TajaxError(
            f"The counts in {name!r} must be whole numbers from 0, unlike {counts[bad][0]:g} in {table.where(bad)}. "
            "A count says how many times a row was observed, and so sets the width of the posterior; "
            f"a survey weight or a share does not. For those, use design=tajax.Design(weights={name!r}), or --weights."
        )
    if not counts.any():
        raise TajaxError(f"The data have no rows: every count in {name!r} is 0.")
    others = {key: values for key, values in table.columns.items() if key != name}
    return dataclasses.replace(table, columns=others, counts=counts).take(counts > 0)


def _check_size(table: Table, names: Sequence[str], fault: str = "infinite") -> None:
    for name in names:
        if np.any(huge := np.abs(table.columns[name]) > _LARGEST_VALUE):
            raise TajaxError(
                f"Column {name!r} is {fault}, or too large to square, in {table.where(huge)}. "
                "Mend or remove those rows, or change the column's unit."
            )


def _drop_missing(table: Table, needs: Needs, missing: str, hint: str, is_quiet: bool) -> Table:
    if not (culprits := needed_gaps(table, needs)):
        return table
    if missing == "error":
        name, empty = next(iter(culprits.items()))
        raise TajaxError(
            f"Column {name!r} is empty or NaN in {table.where(empty)}.{hint} "
            'Fill in the values, or set missing="drop" to leave those rows out. A function of your own that '
            f"deals with them takes may_be_missing=[{name!r}]."
        )
    incomplete = np.any(list(culprits.values()), axis=0)
    if incomplete.all():
        raise TajaxError(f"No rows are left: every one lacks a value in {quoted(culprits)}.{hint}")
    kept = table.take(~incomplete)
    dropped = table.observations - kept.observations
    if not is_quiet:  # the user asked for this, so it is no doubt about the result; but it must never pass unseen
        logging.getLogger("tajax").warning(
            "Dropped %s row(s) with missing values in %s.", f"{dropped:,}", quoted(culprits)
        )
    return dataclasses.replace(kept, dropped=table.dropped + dropped)


def _drop_unused_levels(table: Table, needs: Needs) -> Table:
    if not table.levels:
        return table
    columns, levels = {}, dict(table.levels)
    for name, labels in table.levels.items():
        if name in needs.binary or name in needs.numbers:  # 1 must stay 1, even if no row has 0
            continue
        values = table.columns[name]
        named = [labels.index(label) for label in needs.values_named(name) if label in labels]
        used = np.union1d(values[~np.isnan(values)], named)
        columns[name] = np.where(np.isnan(values), np.nan, np.searchsorted(used, values))
        levels[name] = tuple(labels[int(code)] for code in used)
    return dataclasses.replace(table.with_columns(columns), levels=levels)
