"""Stack the tables of several data sets into a batch."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from tajax.data.table import Table


def kind_of(table: Table) -> Hashable | None:
    """Tables of one kind can be stacked. None for one with counts or a survey's design."""
    if table.counts is not None or ((layout := table.layout) is not None and layout.is_survey):
        return None
    columns = tuple(table.columns), tuple(table.levels.items()), tuple(table.ranges.items())
    return columns, tuple(table.codings.items()), table.unit_word, layout and len(layout)


def stacked(tables: Sequence[Table], size: int) -> Table:
    first = tables[0]
    sizes = np.array([len(table) for table in tables])
    places = np.arange(size)
    rows = (np.cumsum(sizes) - sizes)[:, None] + np.minimum(places, sizes[:, None] - 1)
    columns = {name: np.concatenate([table.columns[name] for table in tables])[rows] for name in first.columns}
    table = Table(columns, first.levels, design=first.design, sizes=sizes, ranges=first.ranges, codings=first.codings)
    if first.layout is None:
        return table
    weights, units = (np.concatenate([getattr(table, name) for table in tables])[rows] for name in ("weights", "units"))
    weights *= places < sizes[:, None]
    return dataclasses.replace(table, weights=weights, units=units, layout=first.layout)
