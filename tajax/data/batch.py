"""Stack the tables of several data sets into a batch."""

from collections.abc import Hashable, Sequence

import numpy as np

from tajax.data.table import Table


def kind_of(table: Table) -> Hashable | None:
    """Tables of one kind can be stacked. None for one with counts or a survey's design."""
    if table.counts is not None or ((layout := table.layout) is not None and layout.is_survey):
        return None
    return tuple(table.columns), tuple(table.levels.items()), table.unit_word, layout and len(layout)


def stacked(tables: Sequence[Table], size: int) -> Table:
    first = tables[0]
    sizes = np.array([len(table) for table in tables])
    places = np.arange(size)
    rows = (np.cumsum(sizes) - sizes)[:, None] + np.minimum(places, sizes[:, None] - 1)
    columns = {name: np.concatenate([table.columns[name] for table in tables])[rows] for name in first.columns}
    if first.layout is None:
        return Table(columns, first.levels, design=first.design, sizes=sizes)
    weights, units = (np.concatenate([getattr(table, name) for table in tables])[rows] for name in ("weights", "units"))
    weights *= places < sizes[:, None]
    return Table(
        columns, first.levels, weights=weights, units=units, layout=first.layout, design=first.design, sizes=sizes
    )
