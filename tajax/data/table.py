"""Checked columns of numbers, and the description of which ones an analysis needs."""

import dataclasses
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from tajax.data.codings import Coding
from tajax.data.design import Units
from tajax.engine.arrays import Array, Bounds
from tajax.engine.host_arrays import per_row, totals
from tajax.errors import TajaxError, listed
from tajax.expressions.expression import Expression

ANY_NAME = "(the data)"  # the name of a column that was passed by itself
Known: TypeAlias = dict[str, tuple[str | float, ...]]  # some labels or numbers that each column is known to take
SHARE: Bounds = (0.0, 1.0)


@dataclasses.dataclass(frozen=True)
class Needs:
    """Columns by the way that they are used. Needs combine with `|`."""

    numbers: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()  # labels, even where they look like numbers
    either: tuple[str, ...] = ()  # numbers if they are numbers, else labels
    may_be_empty: tuple[str, ...] = ()
    binary: tuple[str, ...] = ()  # as `numbers`, but two labels in a declared order become 0 and 1
    compared: tuple[str, ...] = ()  # those of the `factors` that are compared with text
    named: tuple[tuple[str, str], ...] = ()  # a column, and a value of it that the analysis names
    tied: tuple[str, ...] = ()  # those of the `numbers` in which rounding must not break an expression's ties
    ranked: tuple[str, ...] = ()  # those of the `numbers` whose order alone counts, so an ordered factor will do

    def __or__(self, other: "Needs") -> "Needs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Needs(*(tuple(dict.fromkeys(ours + theirs)) for ours, theirs in pairs))

    @classmethod
    def of(cls, expression: Expression) -> "Needs":
        labels = expression.label_names()
        numbers = tuple(name for name in expression.names() if name not in labels)
        return cls(numbers, labels, compared=labels, named=expression.named_labels())

    def values_named(self, name: str) -> list[str]:
        return [label for column, label in self.named if column == name]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.numbers + self.binary + self.either + self.factors))


class Irregular(Exception):
    """The data sets of a batch cannot go on together. Those of one kind may; a kind of −1 needs a table to itself."""

    def __init__(self, kinds: np.ndarray) -> None:
        self.kinds = kinds


@dataclasses.dataclass(frozen=True)
class Table:
    """Float64 columns of one length. A column of labels holds each label's place in `levels`.

    A batch is a table whose arrays have a first axis of data sets, each padded with copies of its last row that weigh
    nothing. Code that branches on the data asks `shows` or `agreed`, which split a batch whose data sets differ.
    """

    columns: dict[str, np.ndarray]
    levels: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    counts: np.ndarray | None = None  # how many observations each row stands for
    positions: np.ndarray | None = None  # where each row stood in the user's data
    position_word: str = "row"
    dropped: int = 0  # for their missing values
    excluded: int = 0  # by the user's condition
    # Under a design: each row's sampling weight, times its count, and its place among the units of the `layout`.
    weights: np.ndarray | None = None
    units: np.ndarray | None = None
    layout: Units | None = None
    design: dict[str, object] | None = None  # for the record
    frame: pd.DataFrame | None = None  # all that the user gave, if a Python function is to see it
    sizes: np.ndarray | None = None  # in a batch: the real rows of each data set
    codings: dict[str, Coding] = dataclasses.field(default_factory=dict)  # of labels that were read as numbers
    known: Known = dataclasses.field(default_factory=dict)  # the named values that the whole data have
    # For columns that hold only 0 and 1: the range that their values could have had, where that is known.
    ranges: dict[str, Bounds] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return next(iter(self.columns.values())).shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.columns.values())).shape

    def shows(self, fault: np.ndarray | np.bool_ | bool) -> bool:
        """Whether any of these flags is set. A batch sets aside the data sets for which one is."""
        if not (is_found := bool(np.any(fault))) or self.sizes is None:
            return is_found
        of_each = np.reshape(fault, (len(self.sizes), -1)).any(axis=1) if np.ndim(fault) else np.ones(len(self.sizes))
        raise Irregular(-of_each.astype(int))

    def agreed(self, value: Array | np.generic) -> np.ndarray:
        """Something that each data set has. A batch is split by it, unless it is the same for all."""
        if self.sizes is None or not np.ndim(value):
            return np.asarray(value)
        if np.any((value := np.asarray(value)) != value[0]):
            raise Irregular(np.unique(value, axis=0, return_inverse=True)[1].ravel())
        return np.asarray(value[0])

    def is_binary(self, values: np.ndarray) -> bool:
        return bool(self.agreed(np.all((values == 0) | (values == 1) | np.isnan(values), axis=-1)))

    def distinct(self, values: np.ndarray) -> np.ndarray:
        """In ascending order."""
        if self.sizes is None:
            return np.unique(values)
        ordered = np.sort(values)
        is_new = np.diff(ordered, prepend=-np.inf) != 0
        return self.agreed(ordered[is_new].reshape(-1, self.agreed(is_new.sum(axis=1))))

    @property
    def row_counts(self) -> np.ndarray | float:
        """How many observations each row stands for."""
        if self.sizes is not None:
            return (np.arange(len(self)) < self.sizes[:, None]) * 1.0
        return 1.0 if self.counts is None else self.counts

    @property
    def observations_of_each(self) -> np.ndarray:
        if self.sizes is not None:
            return self.sizes
        return np.asarray(len(self) if self.counts is None else int(self.counts.sum()))

    @property
    def observations(self) -> int:
        return int(self.agreed(self.observations_of_each))

    @property
    def shares(self) -> np.ndarray:
        """The weight of each row in the empirical distribution."""
        if self.weights is not None:
            return self.weights / self.weights.sum(axis=-1, keepdims=True)
        if self.counts is None and self.sizes is None:
            return np.full(len(self), 1 / len(self))
        return self.row_counts / per_row(self.observations_of_each)

    @property
    def units_of_each(self) -> np.ndarray:
        if self.units is None or self.layout is None:
            return self.observations_of_each
        return np.asarray(np.count_nonzero(totals(self.units, 1.0, len(self.layout)), axis=-1))

    @property
    def unit_count(self) -> int:
        """How many independent things were observed."""
        return int(self.agreed(self.units_of_each))

    @property
    def unit_word(self) -> str:
        return "clusters" if self.design and self.design["clusters"] else "rows"

    def unit_totals(self, values: np.ndarray) -> np.ndarray:
        """Under a design: each unit's part (k, units) of the weighted means of `values` (k, rows)."""
        assert self.units is not None and self.layout is not None
        shares = self.shares
        return np.array([totals(self.units, row * shares, len(self.layout)) for row in values])

    def largest_part(self, values: np.ndarray) -> np.ndarray:
        """The most that one observation, or one unit, adds to the mean of the `values`."""
        if self.units is None:
            return values.max(axis=-1) / self.observations_of_each
        return self.unit_totals(values[None])[0].max(axis=-1)

    def take(self, rows: np.ndarray) -> "Table":
        if self.sizes is not None:
            return self._take_from_each(rows)
        return dataclasses.replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            counts=None if self.counts is None else self.counts[rows],
            weights=None if self.weights is None else self.weights[rows],
            units=None if self.units is None else self.units[rows],
            positions=(np.arange(len(self)) if self.positions is None else self.positions)[rows],
        )

    def _take_from_each(self, marked: np.ndarray) -> "Table":
        marked = marked & (np.asarray(self.row_counts) > 0)
        sizes = marked.sum(axis=1)
        self.shows(sizes == 0)
        places, (flat,) = np.arange(len(self)), np.nonzero(marked.ravel())
        rows = flat[per_row(np.cumsum(sizes) - sizes) + np.minimum(places, per_row(sizes) - 1)]
        return dataclasses.replace(
            self,
            columns={name: values.take(rows) for name, values in self.columns.items()},
            weights=None if self.weights is None else self.weights.take(rows) * (places < per_row(sizes)),
            units=None if self.units is None else self.units.take(rows),
            sizes=sizes,
        )

    def with_columns(self, columns: dict[str, np.ndarray]) -> "Table":
        return dataclasses.replace(self, columns=self.columns | columns)

    def where(self, marked: np.ndarray) -> str:
        """Name the marked rows for a message."""
        positions = np.flatnonzero(marked) if self.positions is None else self.positions[marked]
        return name_rows(positions, self.position_word)

    def evaluate(self, expression: Expression, label: str, among: np.ndarray | bool = True) -> np.ndarray:
        """Compute an expression for every row, and refuse one that is not finite `among` the given rows."""
        with np.errstate(all="ignore"):
            values = expression.with_codes(self.levels).evaluate(self.columns, np)
        if values.shape != self.shape:
            raise TajaxError(f"{label} must give one number for each row; use a column in it.")
        if self.shows(bad := ~np.isfinite(values) & among):
            raise TajaxError(
                f"{label} is NaN or infinite in {self.where(bad)}. Change the expression or remove those rows."
            )
        return values


def refuse_a_design(table: Table, method: str) -> None:
    if table.design is not None:
        raise TajaxError(
            f"{method} takes the rows to be independent and alike, so it cannot honour a design. Use fit with a "
            "Dirichlet process, which is the default, or the Bayesian bootstrap."
        )


def find_column(name: str, available: Iterable[str]) -> str | None:
    """The column that a name means: itself, else the only one that differs just in case, else a bare column."""
    if name in (available := list(available)):
        return name
    alike = {other for other in available if other.lower() == name.lower() or other == ANY_NAME}
    return alike.pop() if len(alike) == 1 else None


def name_rows(positions: Iterable[int], word: str) -> str:
    positions = list(positions)
    origin = " (counting from 0)" if word == "row" else ""
    return f"{word}{'s' if len(positions) > 1 else ''} {listed(positions)}{origin}"


def is_binary(values: np.ndarray) -> bool:
    return bool(np.all((values == 0) | (values == 1) | np.isnan(values)))


def moments(values: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and sd, along the last axis, of the values that are present; exactly 0 if all are equal."""
    origin = values[..., :1]
    if np.any(absent := np.isnan(values)):
        origin = np.take_along_axis(values, np.argmin(absent, axis=-1, keepdims=True), axis=-1)
        values = np.where(absent, origin, values)
        shares = np.where(absent, 0, shares)
        shares = shares / shares.sum(axis=-1, keepdims=True)
    # Differences from one of the values are exact where the values are huge and close together.
    shifted = values - origin
    mean = np.sum(shares * shifted, axis=-1, keepdims=True)
    shifted -= mean
    size = np.max(np.abs(shifted), axis=-1)
    shifted /= per_row(np.where(size > 0, size, 1))
    return (origin + mean)[..., 0], size * np.sqrt(np.sum(shares * shifted**2, axis=-1))


def centre_and_spread(values: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    centre, spread = moments(values, shares)
    return float(centre), float(spread)
