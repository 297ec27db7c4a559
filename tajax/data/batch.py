"""Stack the tables of several data sets into a batch."""

from collections.abc import Hashable, Sequence

import numpy as np

from tajax.data.table import Table
from tajax.engine.blocking import tile_for
from tajax.engine.padding import padded_rows


def kind_of(table: Table) -> Hashable | None:
    """Tables of one kind can be stacked. None for counts, a survey, or so many rows that the draws take all the time."""
    size, layout = padded_rows(len(table)), table.layout
    if table.counts is not None or table.frame is not None or (layout and layout.is_survey) or tile_for(size) < size:
        return None
    return size, tuple(table.columns), tuple(table.levels.items()), table.unit_word, layout and len(layout)


def stacked(tables: Sequence[Table]) -> Table:
    first, sizes = tables[0], np.array([len(table) for table in tables])
    places = np.arange(padded_rows(len(first)))
    rows = (np.cumsum(sizes) - sizes)[:, None] + np.minimum(places, sizes[:, None] - 1)
    columns = {name: np.concatenate([table.columns[name] for table in tables])[rows] for name in first.columns}
    if first.layout is None:
        return Table(columns, first.levels, design=first.design, sizes=sizes)
    weights, units = (np.concatenate([getattr(table, name) for table in tables])[rows] for name in ("weights", "units"))
    weights *= places < sizes[:, None]
    return Table(
        columns, first.levels, weights=weights, units=units, layout=first.layout, design=first.design, sizes=sizes
    )
