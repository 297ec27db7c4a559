"""θ under a few hundred fixed changes of the weights. They are all that the default asks of an estimator."""

import dataclasses
from typing import NamedTuple

import numpy as np

from tajax.data.table import Table
from tajax.draws.given import GroupedWeights
from tajax.draws.stream import DrawStream
from tajax.engine.random import host_generator

STEP = 1 / 3  # of a bootstrap draw's; with more, a weight could fall below 0
_FARTHEST = 2.8
_SHORTEST = 1 / 30  # share of a halving that float32 still resolves
MOST_GROUPS = 256
_MOST_WRITTEN_OUT = 2048  # rows
_DIRECTIONS = 56
_SHORT_DIRECTIONS = 7


class Probes(NamedTuple):
    """Each array of values is (parameters, ·), and NaN where θ has none."""

    estimate: np.ndarray  # (parameters, 1)
    halved: np.ndarray  # with the weight of each unit, or group of units, halved in turn
    forward: np.ndarray  # with all weights moved by `STEP` along each of the `directions`
    backward: np.ndarray
    short_forward: np.ndarray  # half as far, along the first few
    short_backward: np.ndarray
    directions: np.ndarray  # (groups, ·), of unit variance
    repeats: np.ndarray  # (groups,): how many equal observations a row stands for, on average
    shortened: np.ndarray  # (groups,): the share of a whole halving that each of `halved` got


def _changes(roots: np.ndarray, shortened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions, and every probe's change (groups, probes) of the weights, in their sds."""
    directions = host_generator("probes").uniform(-(3**0.5), 3**0.5, (len(roots), _DIRECTIONS))
    directions -= np.outer(roots, roots @ directions / (roots @ roots))  # so that the total weight stays as it is
    long = STEP * np.clip(directions, -_FARTHEST, _FARTHEST)
    short = long[:, :_SHORT_DIRECTIONS] / 2
    return long / STEP, np.hstack([np.zeros((len(roots), 1)), np.diag(-shortened / 2), long, -long, short, -short])


def _groups(table: Table, most: int) -> np.ndarray:
    """Deal the units into at `most` so many groups. One whose rows were all left out gets −1."""
    if table.layout is None or table.units is None:
        has_rows = np.ones(len(table), bool)
    else:
        has_rows = np.bincount(table.units, minlength=len(table.layout)) > 0
    count, groups = int(has_rows.sum()), np.full(len(has_rows), -1)
    groups[has_rows] = np.arange(count) if count <= most else host_generator("groups").permutation(count) % most
    return groups


@dataclasses.dataclass(frozen=True)
class Changes:
    """The probes' changes to the weights. They follow from a table's units, and not from its values."""

    table: Table
    groups: np.ndarray  # of each unit
    changes: np.ndarray  # (groups, probes)
    directions: np.ndarray
    repeats: np.ndarray
    shortened: np.ndarray

    @classmethod
    def of(cls, table: Table, parameters: int) -> "Changes":
        groups = _groups(table, max(MOST_GROUPS, 3 * parameters))
        count = int(groups.max()) + 1
        counts = table.counts if table.layout is None else None
        repeats = np.ones(count) if counts is None else np.bincount(groups, counts) / np.bincount(groups)
        shortened = np.maximum(repeats**-0.5, _SHORTEST)  # to halve just one of a row's equal observations
        directions, changes = _changes(np.sqrt(repeats), shortened)
        return cls(table, groups, changes, directions, repeats, shortened)

    def __len__(self) -> int:
        return self.changes.shape[1]

    def factors(self, probes: slice) -> np.ndarray:
        """(units, probes), as `DrawStream.under` takes them."""
        change = self.changes[self.groups, probes]
        counts = self.table.counts
        layout = self.table.layout
        if layout is None and counts is not None:  # the total weight of c equal rows has an sd of √c
            return counts[:, None] + np.sqrt(counts)[:, None] * change
        if layout is not None and layout.is_survey:
            change[self.groups < 0] = 0
            change = np.maximum(layout.deviations(change.T).T, -0.95)
        change += 1
        return change

    def grouped(self) -> GroupedWeights:
        """The same as all the `factors`, for a table with no design."""
        counts = np.ones(len(self.table)) if self.table.counts is None else self.table.counts.astype(float)
        return GroupedWeights(counts, np.sqrt(counts), self.groups, self.changes)

    def probes(self, values: np.ndarray) -> Probes:
        """From θ under all the factors."""
        ends = np.cumsum([1, len(self.repeats), _DIRECTIONS, _DIRECTIONS, _SHORT_DIRECTIONS])
        return Probes._make([*np.split(values, ends, axis=-1), self.directions, self.repeats, self.shortened])


def probe(stream: DrawStream, parameters: int) -> Probes:
    changes = Changes.of(stream.table, parameters)
    if len(stream.table) > _MOST_WRITTEN_OUT and stream.table.layout is None and stream.python is None:
        return changes.probes(stream.under_grouped(changes.grouped()))
    return changes.probes(stream.under(changes.factors, len(changes)))
