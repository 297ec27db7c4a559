"""Split a source by the labels of one column, so that each group reads as data of its own."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tajax.data.design import Design
from tajax.data.labels import Label, number_label
from tajax.data.table import Needs, find_column, name_rows
from tajax.errors import TajaxError, unknown
from tajax.expressions.expression import normal_name
from tajax.io.columns import read_column
from tajax.io.design_columns import label_codes
from tajax.io.source import Cells, Source


class _Whole:
    """The source of all groups, which is read once for each set of columns."""

    def __init__(self, source: Source, by: str) -> None:
        self.source, self.by = source, by
        self.labels = source.read([by])
        self._cells: dict[tuple[str, ...], Cells] = {}
        self.frame: pd.DataFrame | None = None

    def read_from(self, source: Source) -> None:
        self.source, self._cells = source, {}

    def read(self, names: Sequence[str]) -> Cells:
        if (key := tuple(names)) not in self._cells:
            # With the labels, so that the columns' lengths and indexes are checked against theirs.
            cells = self.source.read(list(dict.fromkeys([*names, self.by])))
            now, first = (pd.Series(each.columns[self.by]) for each in (cells, self.labels))
            if not now.equals(first):
                raise TajaxError("The columns have different indexes. Put them in one pandas frame.")
            self._cells[key] = cells
        return self._cells[key]


class GroupSource(Source):
    """One group's rows, which keep their numbers in messages.

    In a survey a group is a domain: it reads all rows, so that the design still counts the units outside it.
    """

    is_one_of_many = True

    def __init__(self, whole: _Whole, codes: np.ndarray, rows: np.ndarray, is_a_domain: bool) -> None:
        source = whole.source
        self.whole = whole
        self.hint = source.hint
        self._codes = codes
        self._rows = rows
        self._is_a_domain = is_a_domain
        # The labels are the same in all its rows, so a dot in a formula leaves them out.
        self.names = [name for name in source.names if name != whole.by]
        self.index_names = list(dict.fromkeys([*source.index_names, whole.by]))

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def rows(self) -> np.ndarray | slice:
        """Those of the whole that it reads."""
        return slice(None) if self._is_a_domain else self._rows

    def domain(self) -> np.ndarray | None:
        return self._codes == self._codes[self._rows[0]] if self._is_a_domain else None

    def read(self, names: Sequence[str]) -> Cells:
        cells = self.whole.read(names)
        if self._is_a_domain:
            return cells
        columns = {name: cells.columns[name][self._rows] for name in names}
        positions = self._rows if cells.positions is None else cells.positions[self._rows]
        return dataclasses.replace(cells, columns=columns, positions=positions, whole=cells)

    def value_labels(self, name: str) -> dict[float, str]:
        return self.whole.source.value_labels(name)


@dataclasses.dataclass(frozen=True)
class Group:
    label: Label  # as the user gave it
    text: str
    source: GroupSource
    shares_clusters: bool  # with another group


def _header(name: str, source: Source) -> str:
    available = [*source.names, *source.index_names]
    if (header := find_column(normal_name(name), available)) is None:
        raise unknown("column", name, filter(None, available))
    if (count := source.names.count(header)) > 1:
        raise TajaxError(f"The data have {count} columns named {header!r}. Rename them.")
    return header


def _in_shared_clusters(whole: _Whole, codes: np.ndarray, design: Design | None) -> set[float]:
    """The codes of the groups that have a cluster in common with another."""
    if design is None or design.clusters is None:
        return set()
    available = [*whole.source.names, *whole.source.index_names]
    found = (find_column(normal_name(name), available) for name in (design.clusters, design.strata) if name)
    if None in (headers := list(found)):  # each fit will say what is wrong
        return set()
    names = list(filter(None, headers))
    cells = whole.read(names)
    units = pd.Series(codes).groupby([label_codes(name, cells) for name in names])
    return set(codes[(units.transform("nunique") > 1).to_numpy()])


def split(source: Source, by: object, missing: str, design: Design | None) -> list[Group]:
    """In the order of the labels."""
    if not isinstance(by, str):
        raise TajaxError(f"by must be the name of one column, not {by!r:.60}. To cross two, join them in a new one.")
    header = _header(by, source)
    whole = _Whole(source, header)
    cells = whole.labels
    codes, texts = read_column(header, header, cells, Needs(factors=(header,)))
    if np.any(empty := np.isnan(codes)):
        positions = np.flatnonzero(empty) if cells.positions is None else cells.positions[empty]
        if missing != "drop":
            raise TajaxError(
                f"Column {by!r} is empty in {name_rows(positions, cells.position_word)}. Fill it in, or set "
                'missing="drop" to leave those rows out.'
            )
        logging.getLogger("tajax").warning("Dropped %s row(s) with missing values in %r.", f"{empty.sum():,}", by)
    if empty.all():
        raise TajaxError(f"The data have no rows with a label in {by!r}.")
    order = np.argsort(codes, kind="stable")[: np.count_nonzero(~empty)]
    distinct, starts = np.unique(codes[order], return_index=True)
    is_a_domain = design is not None and bool(design.strata or design.population)
    shared, groups = _in_shared_clusters(whole, codes, design), []
    for code, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=True):
        label = texts[int(code)] if texts else int(code) if code % 1 == 0 else code
        text = label if isinstance(label, str) else number_label(code)
        groups.append(Group(label, text, GroupSource(whole, codes, rows, is_a_domain), code in shared))
    if len({group.text for group in groups}) < len(groups):
        raise TajaxError(f"Some values of {by!r} differ only in their last digits. Round them, or give them labels.")
    return groups
