"""What each name of an analysis comes to in some cells: a column, a column's ranks, or an expression of columns.

The values that a column is known to take are those of the whole data, and its declared categories. So a group, or a
study's data set, that lacks a value which the analysis names has none of it, and is no misspelling.
"""

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np

from tajax.data.codings import Coding
from tajax.data.table import Known, Needs, Table
from tajax.errors import TajaxError, collecting_warnings, quoted
from tajax.expressions.exact_arithmetic import evaluate_with_ties
from tajax.expressions.expression import Expression
from tajax.io.cells import missing_marks, tidy, to_number
from tajax.io.columns import Labels, read_column
from tajax.io.source import Cells, Ranking, Source

Column = tuple[np.ndarray, Labels | None]


@dataclasses.dataclass
class Reading:
    """One pass over the cells, which notes what it learns of their labels."""

    source: Source
    headers: Mapping[str, str]
    cells: Cells
    known: Known
    codings: dict[str, Coding] = dataclasses.field(default_factory=dict)

    def learn_from_the_whole(self, meanings: Mapping[str, Expression], needs: Needs) -> None:
        """If the cells are a group's. The whole is read once for all groups."""
        if (whole := self.cells.whole) is None:
            return
        if (key := (needs, *meanings.values())) not in whole.known:
            try:
                whole.known[key] = Reading(self.source, self.headers, whole, {})._all_known(meanings, needs)
            except TajaxError as error:
                whole.known[key] = str(error)
        if isinstance(found := whole.known[key], str):
            raise TajaxError(found)
        self.known = dict(found)

    def _all_known(self, meanings: Mapping[str, Expression], needs: Needs) -> Known:
        named = {name for name, _ in needs.named}
        with collecting_warnings(quiet=True):
            for name, meaning in meanings.items():
                if name in needs.binary and self.headers.get(meaning.plain_name or "") in self.cells.categories:
                    self.read(name, meaning, needs)  # all groups must have one case
                for column in meaning.label_names():
                    with contextlib.suppress(TajaxError):  # a bad cell fails only its own group
                        self._column(column, self.headers[column], Needs.of(meaning))
                if name in named:
                    with contextlib.suppress(TajaxError):
                        self.read(name, meaning, needs)
        return self.known

    def read(self, name: str, meaning: Expression, needs: Needs) -> Column:
        if name in needs.ranked and name not in needs.binary:
            return self._ranked(name, meaning), None
        if meaning.plain_name is None:
            values = self.computed(meaning, keeps_ties=name in needs.tied)
            self._note(name, (values, None), needs)
            return values, None
        header = self.headers[meaning.plain_name]
        if name not in needs.binary:
            return self._column(name, header, needs)
        values, labels = self._column(name, header, dataclasses.replace(needs, either=(name,)))
        if labels and any(to_number(label, ".") is None for label in labels):
            self.codings[name], self.known[name] = Coding(labels), labels
        return values, labels if name in needs.factors + needs.either else None

    def _column(self, name: str, header: str, needs: Needs) -> Column:
        cells = self.cells
        if name in needs.compared and (labels := self.source.value_labels(header)):
            codes = missing_marks(tuple(cells.missing_values))[1]
            labels = {number: labels[number] for number in sorted(labels) if number not in codes}
            values = np.array([labels.get(number) for number in cells.columns[header].tolist()], object)
            if name not in needs.numbers or name in needs.binary:
                cells = dataclasses.replace(cells, columns={header: values}, categories={header: list(labels.values())})
        elsewhere = [value for value in self.known.get(name, ()) if isinstance(value, str)]
        if named := needs.values_named(name):
            elsewhere += [label for label in map(tidy, cells.categories.get(header, ())) if label in named]
        column = read_column(name, header, cells, needs, elsewhere)
        self._note(name, column, needs)
        return column

    def _note(self, name: str, column: Column, needs: Needs) -> None:
        """Keep those of a column's values that the analysis names."""
        (values, labels), named = column, needs.values_named(name)
        found = list[str | float]()
        if labels is None:
            numbers = (to_number(label, ".") for label in named)
            found += [number for number in numbers if number is not None and np.any(values == number)]
        elif named:
            found += [label for label in named if label in labels]
            # With a word beside them, labels such as "1" and "yes" are not read as numbers.
            if not any(to_number(str(label), ".") is None for label in found):
                found += [label for label in labels if to_number(label, ".") is None][:1]
        if found:
            self.known[name] = tuple(dict.fromkeys([*self.known.get(name, ()), *found]))

    def inputs(self, expression: Expression, ranks: Mapping[str, np.ndarray] | None = None) -> Table:
        needs, columns, levels = Needs.of(expression), dict(ranks or {}), {}
        for name in [name for name in needs.columns if name not in columns]:
            columns[name], labels = self._column(name, self.headers[name], needs)
            if labels is not None:
                levels[name] = labels
        return Table(columns, levels)

    def computed(
        self, expression: Expression, keeps_ties: bool = False, ranks: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """In each row: NaN where it is unknown for want of an input, and infinity where it is undefined."""
        table = self.inputs(expression, ranks)
        inputs = table.columns
        values = table.evaluate(expression, f"The expression of {quoted(inputs)}", among=False)
        if keeps_ties:
            values = evaluate_with_ties(expression.with_codes(table.levels), inputs)
        return np.where(np.isnan(values) & ~np.isnan(list(inputs.values())).any(axis=0), np.inf, values)

    def _ranked(self, name: str, meaning: Expression) -> np.ndarray:
        """An ordered factor counts by its ranks where it is the value, as in `-grade` and `where(died, 0, grade)`."""
        ranks: dict[str, np.ndarray] = {}

        def with_ranks(part: Expression) -> Expression:
            if part.operation in ("negative", "where"):
                first = int(part.operation == "where")
                operands = (*part.operands[:first], *map(with_ranks, part.operands[first:]))
                return dataclasses.replace(part, operands=operands)
            if (column := part.plain_name) is None or (found := self._ranks(column)) is None:
                return part
            ranks[key := f"ranks of {column}"], self.codings[name] = found
            return Expression.name(key)

        try:
            return self.computed(with_ranks(meaning), keeps_ties=True, ranks=ranks)
        except TajaxError as error:
            if meaning.plain_name is None:
                raise
            raise TajaxError(f"{error} If its labels have an order, make it an ordered Categorical.") from None

    def _ranks(self, name: str) -> tuple[np.ndarray, Coding] | None:
        """From 1. None unless the column declares an order that numbers of its own do not give."""
        header = self.headers[name]
        if not isinstance(order := self.cells.categories.get(header), Ranking):
            return None
        declared = tuple(dict.fromkeys(map(tidy, order)))
        numbers = [number for label in declared if (number := to_number(label, ".")) is not None]
        if len(numbers) == len(declared) and numbers == sorted(numbers):
            return None
        codes, labels = read_column(name, header, self.cells, Needs(factors=(name,)))
        of_codes = np.array([*(declared.index(label) + 1 for label in labels or ()), np.nan])
        return of_codes[np.nan_to_num(codes, nan=-1).astype(int)], Coding(declared, is_ranking=True)
