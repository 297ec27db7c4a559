"""Merge equal rows into one row with a count."""

import numpy as np
import pandas as pd

from tajax.data.table import Table

_GAMMA_COST = 24  # a gamma weight costs about as much as this many exponential ones


def collapse_ties(table: Table) -> Table:
    """Merge equal rows, keeping their order, if that saves time."""
    most = len(table) // (_GAMMA_COST if table.counts is None else 2)
    if (
        most < 16
        or table.layout is not None
        or any(len(pd.unique(x[: 2 * most])) > most for x in table.columns.values())
    ):
        return table
    groups = np.zeros(len(table), np.int64)
    for values in table.columns.values():
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        groups, seen = pd.factorize(groups * len(distinct) + codes)
        if len(seen) > most:
            return table
    # Groups are numbered as they appear, so each new one raises the running maximum.
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))
    counts = np.bincount(groups, table.counts).astype(np.float64)
    return Table({name: values[firsts] for name, values in table.columns.items()}, table.levels, counts)
