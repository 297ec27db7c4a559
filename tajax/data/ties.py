"""Merge equal rows into one row with a count."""

import numpy as np
import pandas as pd

from tajax.data.table import Table

_GAIN = 24  # a gamma weight costs about as much as this many exponential ones


def collapse_ties(table: Table) -> Table:
    """Merge equal rows, keeping their order, if that saves time.

    The result is padded with rows of count 0 to one of a few lengths, so that similar data share kernels.
    """
    most = len(table) // (_GAIN if table.counts is None else 2)
    sizes = [16 * 8**power for power in range(6) if 16 * 8**power <= most]
    if not sizes or any(len(pd.unique(x[: 2 * sizes[-1]])) > sizes[-1] for x in table.columns.values()):
        return table
    groups = np.zeros(len(table), np.int64)
    for values in table.columns.values():
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        groups, seen = pd.factorize(groups * len(distinct) + codes)
        if len(seen) > sizes[-1]:
            return table
    size = next(size for size in sizes if size >= len(seen))
    # Groups are numbered as they appear, so each new one raises the running maximum.
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))
    rows = np.pad(firsts, (0, size - len(firsts)), "edge")
    counts = np.bincount(groups, table.counts, minlength=size).astype(np.float64)
    return Table({name: values[rows] for name, values in table.columns.items()}, table.levels, counts)
