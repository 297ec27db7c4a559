"""Rows of cells, from a text file or a workbook, with a header somewhere near the top."""

import collections
import itertools
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from tajax.errors import TajaxError, warn
from tajax.io.cells import decimal_marks, tidy
from tajax.io.source import Cells, Source

TOP_ROWS = 200
_TOTAL = re.compile(r"(grand )?(totals?|sum|average):?", re.IGNORECASE)


def filled(row: Sequence[object]) -> int:
    return sum(1 for cell in row if str(cell).strip())


def find_header(rows: Sequence[Sequence[object]], expected: Sequence[str]) -> tuple[int, int]:
    """The index of the header among the top rows, and a score: 2 for each expected name, or 1 if in another case."""
    rows = rows[:TOP_ROWS]
    exact, folded = set(expected), {name.lower() for name in expected}
    tidied = ({tidy(cell) for cell in row} for row in rows)
    found = [len(exact & names) + len(folded & {name.lower() for name in names}) for names in tidied]
    if max(found, default=0):
        best = [index for index, score in enumerate(found) if score == max(found)]
        # A title may be just a column's name.
        return next((index for index in best if filled(rows[index]) > 1), best[0]), max(found)
    # Without names to go by: a title fills fewer cells than the table below it.
    usual = collections.Counter(filter(None, map(filled, rows))).most_common(1)
    least = usual[0][0] if usual else 0
    return next((i for i, row in enumerate(rows) if filled(row) >= max(least - 1, min(least, 2))), 0), 0


class SheetSource(Source):
    gaps_may_be_values = False

    def __init__(
        self,
        title: str,
        numbered_rows: Callable[[], Iterable[tuple[int, Sequence[object]]]],
        expected: Sequence[str],
        position_word: str,
        usual_decimal: str | None = ".",
    ) -> None:
        self.title, self.numbered_rows, self.position_word = title, numbered_rows, position_word
        top = [row for _, row in itertools.islice(numbered_rows(), TOP_ROWS)]
        if not any(map(filled, top)):
            raise TajaxError(f"{title} has no rows.")
        self.header_index = find_header(top, expected)[0]
        self.names = [tidy(cell) for cell in top[self.header_index]]
        body = top[self.header_index + 1 :]
        marks = decimal_marks(tidy(cell) for row in body for cell in row[:200] if isinstance(cell, str))
        self.decimal_is_proven = len(marks) == 1
        self.likely_decimal = None if len(marks) > 1 else next(iter(marks), usual_decimal)

    def read(self, names: Sequence[str]) -> Cells:
        picked = [self.names.index(name) for name in names]
        width = max(index for index, name in enumerate(self.names) if name) + 1
        kept, positions, blanks = [], [], []
        last_rows: collections.deque[Sequence[object]] = collections.deque(maxlen=2)
        usual_length = None
        for position, row in itertools.islice(self.numbered_rows(), self.header_index + 1, None):
            if not (row and str(row[0]).strip()) and not filled(row):
                blanks.append(position)
                continue
            usual_length = usual_length or len(row)
            # A cell too many or too few shifts its neighbours into the wrong columns.
            if len(row) != usual_length or len(row) < width or filled(row[len(self.names) :]):
                raise TajaxError(
                    f"{self.title}, {self.position_word} {position}, has {len(row)} cell(s) where the header has "
                    f"{len(self.names)}. Mend or remove it, quote any cell that holds the separator, or set separator."
                )
            kept.append([row[index] for index in picked])
            positions.append(position)
            last_rows.append(row)
        if len(last_rows) == 2 and any(
            _TOTAL.fullmatch(tidy(last)) and tidy(last) != tidy(before) for before, last in zip(*last_rows, strict=True)
        ):
            raise TajaxError(f"{self.title}, {self.position_word} {positions[-1]}, looks like a total. Remove it.")
        # With one column, an empty row may be a missing value.
        gaps = sum(positions[0] < blank < positions[-1] for blank in blanks) if positions else 0
        if gaps and (width == 1 or self.gaps_may_be_values):
            warn(f"Skipped {gaps:,} empty row(s) between the values in {self.title}.")
        grid = np.array(kept, dtype=object).reshape(len(kept), len(names))
        return Cells(
            {name: grid[:, index] for index, name in enumerate(names)},
            positions=np.array(positions, int),
            position_word=self.position_word,
            decimal=self.decimal,
            likely_decimal=self.likely_decimal,
            decimal_is_proven=self.decimal_is_proven,
            missing_values=self.missing_values,
        )
