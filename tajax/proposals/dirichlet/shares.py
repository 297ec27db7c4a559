"""Whether a column of 0 and 1 is a share, or holds just those values by chance, as small counts or differences may.

Its type or its expression may say. Otherwise the prior does, where the mean lies so near 0 or 1 that it matters.
"""

from collections.abc import Iterator

import numpy as np

from tajax.augmentation.priors import Prior
from tajax.data.table import SHARE, Table
from tajax.engine.arrays import Bounds
from tajax.errors import warn
from tajax.recipes.estimator import Estimator
from tajax.recipes.sample import Summary
from tajax.recipes.values import leaves
from tajax.stages.leverage import Members

FEW_EVENTS = 5
_NOTICEABLE = 0.025  # of a prior's mass; less is the spill of a normal that was meant for a share
_DISTANCES = np.geomspace(1e-6, 1e6, 161)
_EDGES = np.concatenate([-_DISTANCES[::-1], np.geomspace(1e-6, 0.01, 30), np.linspace(0.02, 1, 99), 1 + _DISTANCES])


def holds_a_share(table: Table, name: str) -> bool:
    return table.is_binary(table.columns[name]) and table.ranges.get(name, SHARE) == SHARE


def is_a_share(summary: Summary | None, table: Table) -> bool:
    return summary is not None and summary.kind == "mean" and holds_a_share(table, summary.column)


def _masses_outside(prior: Prior, index: int) -> tuple[float, float]:
    """Roughly, the prior's chances that a parameter is below 0 and above 1, with any others at a half."""
    middles = (_EDGES[1:] + _EDGES[:-1]) / 2
    points = np.full((len(prior.indices), len(middles)), 0.5)
    points[prior.indices.index(index)] = middles
    logs = np.where(np.abs(middles) < _DISTANCES[0], -np.inf, prior.density.on_host(points))
    if not np.isfinite(logs.max()):
        return 0.0, 0.0
    masses = np.exp(logs - logs.max()) * np.diff(_EDGES)
    return float(masses[middles < 0].sum() / masses.sum()), float(masses[middles > 1].sum() / masses.sum())


def is_a_share_under(prior: Prior, index: int, estimator: Estimator) -> bool:
    """A prior that lies between 0 and 1 makes a share of any 0/1 column, such as the sum of two levels' indicators."""
    summary, table = estimator.summaries_in_any_group[index], estimator.table
    if summary is None or summary.kind != "mean" or not table.is_binary(table.columns[summary.column]):
        return False
    return holds_a_share(table, summary.column) or not any(_masses_outside(prior, index))


def _means_of_binary_columns(estimator: Estimator, prior: Prior) -> Iterator[tuple[int, str, float, float]]:
    """Those with a prior: each one's index and column, and how many ones and zeros its rows have."""
    draft, values, summaries = estimator.draft, list(estimator.parameters.values()), estimator.summaries_in_any_group
    for index in prior.indices:
        summary = summaries[index]
        if summary and summary.kind == "mean" and draft.table.is_binary(draft.table.columns[summary.column]):
            rows = Members.in_group(draft, draft.groups[leaves(values[index].expression)[0].number]).table
            ones, zeros = (float(np.sum(rows.row_counts * (rows.columns[summary.column] == x))) for x in (1, 0))
            yield index, summary.column, ones, zeros


def ranges_under(prior: Prior, estimator: Estimator) -> dict[str, Bounds]:
    """The table's ranges, once the prior has had its say."""
    stated = estimator.table.ranges
    ranges = dict(stated)
    for index, column, ones, zeros in _means_of_binary_columns(estimator, prior):
        if column in stated:
            ranges[column] = SHARE if is_a_share_under(prior, index, estimator) else ranges[column]
        elif min(ones, zeros) < FEW_EVENTS and not prior.discrete:
            below, above = (mass > _NOTICEABLE for mass in _masses_outside(prior, index))
            if (below and ones < FEW_EVENTS) or (above and zeros < FEW_EVENTS):
                ranges[column] = (-np.inf if below else 0.0, np.inf)
    for column in (name for name, (low, _) in ranges.items() if low < 0 and name not in stated):
        warn(
            f"Column {column!r} holds only 0 and 1, but the prior allows its mean to be negative, so other values are "
            f'taken to be possible. For a share, use a Beta prior or write "{column} == 1". For a count, use a prior '
            'on positive numbers, and for a difference, write it out, as in "a - b".'
        )
    return ranges
