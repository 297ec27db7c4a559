"""Hashes of a sample of a table's rows, by which two results can tell that they have rows in common.

Equal values prove nothing, as independent groups of 0s and 1s have them too. So each sampled row has a key that says
which row it is, and a hash of its values. Rows are shared if the values agree, key for key, far more often than chance
allows. The sample is of the rows with the least keys, so that any two tables sample alike.

Results store these hashes, so the way in which they are computed is part of the stored format.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from tajax.data.table import Table
from tajax.engine import random

_SAMPLE = 512  # rows
_LAGS = 24  # the longest period of a pattern that is seen as one
_GAP = -0.123456789  # stands for a missing value, which would not equal itself
_PREFIX = "rows_"


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """The first three hold keys in ascending order, and below them the hashes of their rows' values."""

    by_label: np.ndarray  # a row's label in a pandas index, or else its place in the data
    by_place: np.ndarray  # its place among the analysed rows, with their number: for copies such as imputations
    by_value: np.ndarray  # a finely measured value that no other row has: for rows that have lost their labels
    twins: np.ndarray  # the sampled values that just two rows have, which show how often values meet by chance
    chance: np.ndarray  # that an independent table's row agrees: by the values' frequencies, and by their order too
    columns: np.ndarray  # how many there are

    @classmethod
    def of(cls, table: Table, index: pd.Index | None, row_number: str) -> "Fingerprint":
        """`index` is that of the user's whole frame, and `row_number` the column that points into the table's frame."""
        columns = _columns(table, row_number)
        places = np.arange(len(table))
        keys, in_label_order = _label_keys(places if table.positions is None else table.positions, index)
        labelled = _least(keys)
        head = places[:_SAMPLE]
        sample, first, first_by_label = (
            np.array([column[rows] for column in columns]) for rows in (labelled, head, in_label_order[:_SAMPLE])
        )
        ordered = np.sort(sample)
        by_frequency = _chance_by_frequency(ordered)
        by_order = _chance_by_order(first)
        if not np.array_equal(head, in_label_order[:_SAMPLE]):
            by_order = max(by_order, _chance_by_order(first_by_label))
        value_keys, valued, twins = _rare_values(columns, ordered)
        return cls(
            _marks(keys[labelled], sample),
            _marks(_scrambled(_scrambled(np.array([len(table)])) + head.astype(np.uint64)), first),
            _marks(value_keys, np.array([column[valued] for column in columns])),
            twins,
            np.array([by_frequency, max(by_frequency, by_order)]),
            np.array(len(columns)),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return {_PREFIX + name: array for name, array in vars(self).items()}

    @classmethod
    def within(cls, arrays: Mapping[str, np.ndarray]) -> "Fingerprint | None":
        """None for a result of an earlier release."""
        keys = [_PREFIX + field.name for field in dataclasses.fields(cls)]
        return cls(*(arrays[key] for key in keys)) if all(key in arrays for key in keys) else None


def _scrambled(words: np.ndarray) -> np.ndarray:
    """SplitMix64's hash, as in `engine/random.py`, on the host."""
    z = words.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _hashed(values: np.ndarray) -> np.ndarray:
    """Adding 0 makes −0 equal to 0."""
    return _scrambled((values + 0.0).view(np.uint64))


def _as_numbers(column: pd.Series) -> np.ndarray:
    """Cells of any other type stand for a hash of their text."""
    if column.dtype.kind in "biuf":
        return np.nan_to_num(column.to_numpy(float, na_value=np.nan), nan=_GAP)
    return (pd.util.hash_pandas_object(column.astype(str), index=False).to_numpy() >> np.uint64(12)).astype(float)


def _columns(table: Table, row_number: str) -> list[np.ndarray]:
    """In the order of their names. A label stands for itself, as its code depends on which others the table has."""
    found = {}
    for name, values in table.columns.items():
        if labels := table.levels.get(name):
            numbers = np.array([float(random.stream(label) >> np.uint64(12)) for label in labels] + [np.nan])
            values = numbers[np.nan_to_num(values, nan=-1).astype(int)]
        found[name] = values
    if table.frame is not None and row_number in found:  # a Python function may read any column
        rows = found.pop(row_number).astype(int)
        for name, column in table.frame.items():
            values = _as_numbers(column.iloc[rows])
            if np.any(values != values[0]):  # one that only names the group is no part of the row
                found.setdefault(str(name), values)
    columns = [found[name] for name in sorted(found)] + ([] if table.counts is None else [table.counts])
    return [np.where(np.isfinite(column), column, _GAP) for column in columns] or [np.zeros(len(table))]


def _label_keys(positions: np.ndarray, index: pd.Index | None) -> tuple[np.ndarray, np.ndarray]:
    """With the rows in the order of their labels, in which a table that was shuffled shows its pattern again."""
    if index is not None and index.dtype.kind in "iu":
        positions = index[positions].to_numpy(np.int64, na_value=-1)
    elif index is not None and index.inferred_type in ("string", "datetime64"):
        labels = index[positions]
        return pd.util.hash_pandas_object(labels).to_numpy(), labels.argsort(kind="stable")
    return _scrambled(positions), np.argsort(positions, kind="stable")


def _least(keys: np.ndarray) -> np.ndarray:
    """The rows with the least keys, one for each."""
    rows = np.argpartition(keys, _SAMPLE)[:_SAMPLE] if len(keys) > _SAMPLE else np.arange(len(keys))
    rows.sort()
    return rows[np.unique(keys[rows], return_index=True)[1]]


def _marks(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From `values` (columns, rows)."""
    salts = _scrambled(np.arange(len(values)))[:, None]
    contents = _scrambled(_scrambled(_hashed(values) ^ salts).sum(axis=0, dtype=np.uint64) ^ keys)
    return np.stack([keys, contents])[:, np.argsort(keys)]


def _chance_by_frequency(ordered: np.ndarray) -> float:
    """Groups may have every column but one in common by design, so the coarsest column decides."""
    chances = []
    for column in ordered:
        counts = np.diff(np.flatnonzero(np.concatenate([[True], column[1:] != column[:-1], [True]])))
        chances.append(counts @ counts / len(column) ** 2)
    return float(max(chances))


def _chance_by_order(values: np.ndarray) -> float:
    """Rows that are sorted, periodic or evenly spaced agree with those of any table that is laid out alike."""
    if (count := values.shape[1]) < 4:
        return 1.0
    lags = min(_LAGS, count // 4)
    windows = np.lib.stride_tricks.sliding_window_view(values, count - lags, axis=1)
    repeats = np.count_nonzero(windows[:, 1:] == windows[:, :1], axis=2).max(axis=1) / (count - lags)
    steps = np.diff(values)
    is_even = np.abs(np.diff(steps)) <= 1e-9 * np.abs(steps[:, 1:])
    return float(np.maximum(repeats, is_even.mean(axis=1)).min())


def _rare_values(columns: list[np.ndarray], ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the finest column: the keys and rows of sampled values that occur once, and the keys of twins."""
    count, gaps = len(columns[0]), np.diff(ordered)
    least_gaps = np.where(gaps > 0, gaps, np.inf).min(axis=1, initial=np.inf)
    # Ranks and days have no ties either, but so few possible values that every group has the same ones.
    is_fine = (ordered[:, -1] - ordered[:, 0]) / (4 * count) > least_gaps
    if not is_fine.any():
        return np.empty(0, np.uint64), np.empty(0, int), np.empty(0, np.uint64)
    keys = _hashed(columns[np.argmax(np.count_nonzero(gaps, axis=1) * is_fine)])
    rows = np.flatnonzero(keys <= np.uint64(min(2**64 * _SAMPLE // count, 2**64 - 1)))
    distinct, first, counts = np.unique(keys[rows], return_index=True, return_counts=True)
    return distinct[counts == 1], rows[first[counts == 1]], distinct[counts == 2]
