"""Checked columns of numbers, and the description of which ones an analysis needs."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tajax.data.design import Units
from tajax.errors import TajaxError, listed
from tajax.expressions.expression import Expression

ANY_NAME = "(the data)"  # the name of a column that was passed by itself


@dataclasses.dataclass(frozen=True)
class Needs:
    """Columns by the way that they are used. Needs combine with `|`."""

    numbers: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()  # labels, even where they look like numbers
    either: tuple[str, ...] = ()  # numbers if they are numbers, else labels
    may_be_empty: tuple[str, ...] = ()
    binary: tuple[str, ...] = ()  # as `numbers`, but two labels in a declared order become 0 and 1
    compared: tuple[str, ...] = ()  # those of the `factors` that are compared with text

    def __or__(self, other: "Needs") -> "Needs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Needs(*(tuple(dict.fromkeys(ours + theirs)) for ours, theirs in pairs))

    @classmethod
    def of(cls, expression: Expression) -> "Needs":
        labels = expression.label_names()
        return cls(tuple(name for name in expression.names() if name not in labels), labels, compared=labels)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.numbers + self.binary + self.either + self.factors))


@dataclasses.dataclass(frozen=True)
class Table:
    """Float64 columns of one length. A column of labels holds each label's place in `levels`."""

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

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def observations(self) -> int:
        return len(self) if self.counts is None else int(self.counts.sum())

    @property
    def shares(self) -> np.ndarray:
        """The weight of each row in the empirical distribution."""
        if self.weights is not None:
            return self.weights / self.weights.sum()
        return np.full(len(self), 1 / len(self)) if self.counts is None else self.counts / self.counts.sum()

    @property
    def unit_count(self) -> int:
        """How many independent things were observed."""
        return self.observations if self.units is None else int(np.count_nonzero(np.bincount(self.units)))

    @property
    def unit_word(self) -> str:
        return "clusters" if self.design and self.design["clusters"] else "rows"

    def unit_totals(self, values: np.ndarray) -> np.ndarray:
        """Under a design: each unit's part (k, units) of the weighted means of `values` (k, rows)."""
        assert self.units is not None and self.layout is not None
        shares = self.shares
        return np.array([np.bincount(self.units, row * shares, len(self.layout)) for row in values])

    def largest_part(self, values: np.ndarray) -> np.float64:
        """The most that one observation, or one unit, adds to the mean of the `values`."""
        return values.max() / self.observations if self.units is None else self.unit_totals(values[None]).max()

    def take(self, rows: np.ndarray) -> "Table":
        return dataclasses.replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            counts=None if self.counts is None else self.counts[rows],
            weights=None if self.weights is None else self.weights[rows],
            units=None if self.units is None else self.units[rows],
            positions=(np.arange(len(self)) if self.positions is None else self.positions)[rows],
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
        if values.shape != (len(self),):
            raise TajaxError(f"{label} must give one number for each row; use a column in it.")
        if np.any(bad := ~np.isfinite(values) & among):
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


def centre_and_spread(values: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The weighted mean and standard deviation of the values that are present; exactly 0 if all are equal."""
    if np.any(absent := np.isnan(values)):
        values, shares = values[~absent], shares[~absent] / shares[~absent].sum()
    # Differences from one of the values are exact where the values are huge and close together.
    shifted = values - values[0]
    mean = float(np.sum(shares * shifted))
    size = float(np.max(np.abs(shifted - mean))) or 1.0
    return float(values[0] + mean), size * float(np.sqrt(np.sum(shares * ((shifted - mean) / size) ** 2)))
