"""Call a user's Python function under many weights. A helping process imports this, so it must not import JAX."""

import collections
import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tajax.errors import TajaxError, catching_warnings, one_line

FrameFunction: TypeAlias = Callable[[pd.DataFrame, np.ndarray], object]
_CHECKING = 0.03  # the share of the time that goes to checking that the frame is as it was


def by_name(result: object, name: str | None = None) -> dict[str, float]:
    """What a function returned, as numbers. The entries of a vector are named like `beta[0]`."""
    if isinstance(result, float):
        return {name or "estimate": result}
    if isinstance(result, Mapping | pd.Series):
        found: dict[str, float] = {}
        for key, value in result.items():
            entries = by_name(value, str(key) if name is None else f"{name}[{key}]")
            if repeated := entries.keys() & found.keys():
                raise TajaxError(
                    f"The function returns two values named {min(repeated)!r}. Give each a name of its own, as in "
                    '{"first": first.params, "second": second.params}.'
                )
            found |= entries
        return found
    if (array := np.asarray(result)).dtype.kind not in "biuf" or array.ndim > 1:
        raise TypeError(f"it must return a number, or a mapping or Series of numbers, not {result!r:.60}")
    if array.ndim:
        return by_name(dict(enumerate(array.astype(float))), name or "estimate")
    return by_name(float(array), name)


def changed_its_input() -> TajaxError:
    return TajaxError(
        "The function changes its frame or its weights, so each call would see what the last one left. Work on a copy, "
        "as in `frame = frame.assign(w=weights)`."
    )


def is_unchanged(copy: pd.DataFrame, original: pd.DataFrame) -> bool:
    """As `equals`, by which an Arrow column that holds NaN differs from itself."""

    def is_same(ours: pd.Series, theirs: pd.Series) -> bool:
        if ours.equals(theirs):
            return True
        if not isinstance(ours.dtype, pd.ArrowDtype) or not isinstance(theirs.dtype, pd.ArrowDtype):
            return False
        # Arrow's arrays cannot be changed, so a copy shares them until it is written to.
        return ours.array.__arrow_array__() is theirs.array.__arrow_array__()

    if copy.equals(original):
        return True
    pairs = zip(copy.items(), original.items(), strict=True)
    return copy.columns.equals(original.columns) and all(is_same(ours, theirs) for (_, ours), (_, theirs) in pairs)


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """The frame that a function sees, and how the weights of a table's rows become those of the frame's."""

    frame: pd.DataFrame
    copies: np.ndarray | None = None  # of each of the table's rows, which share its weight equally
    places: np.ndarray | None = None  # in the frame, of each of the table's rows; those in one place add up
    mean_weight: float = 1.0

    def of_the_frame(self, of_rows: np.ndarray) -> np.ndarray:
        if self.copies is not None:
            of_rows = np.repeat(of_rows / self.copies, self.copies)
        return of_rows if self.places is None else np.bincount(self.places, of_rows)

    def weights(self, of_rows: np.ndarray) -> np.ndarray:
        of_rows = self.of_the_frame(of_rows)
        with np.errstate(all="ignore"):
            return of_rows / (of_rows.mean(dtype=float) / self.mean_weight)


class Results(NamedTuple):
    values: np.ndarray  # (calls, parameters); NaN where it raised
    has_raised: np.ndarray
    errors: collections.Counter[str]  # how many calls raised each
    warned: collections.Counter[str]  # by each call's first warning
    seconds: float  # in the calls themselves


class FrameCall:
    """A function with the rows that it is to see. All calls get one copy of them, which is checked now and then."""

    def __init__(self, function: FrameFunction, view: View, names: tuple[str, ...]) -> None:
        self.function, self.view, self.names = function, view, names
        self._copy: pd.DataFrame | None = None
        self._until_check = 0.0  # seconds of calls

    def __reduce__(self) -> tuple[type["FrameCall"], tuple[FrameFunction, View, tuple[str, ...]]]:
        return FrameCall, (self.function, self.view, self.names)

    def check_frame(self) -> None:
        began = time.perf_counter()
        if self._copy is not None and not is_unchanged(self._copy, self.view.frame):
            raise changed_its_input()
        self._until_check = (time.perf_counter() - began) / _CHECKING

    def __call__(self, weights: np.ndarray) -> Results:
        """Once for each row of `weights`, on any scale."""
        values = np.full((len(weights), len(self.names)), np.nan)
        has_raised = np.zeros(len(weights), bool)
        errors, warned = collections.Counter[str](), collections.Counter[str]()
        if self._copy is None:
            self._copy = self.view.frame.copy()
        with catching_warnings("always") as caught:  # which also keeps other threads out of the function
            began = time.perf_counter()
            for index, row in enumerate(map(self.view.weights, weights)):
                if not np.isfinite(row).all():  # as when a draw gives a group no weight; θ then has no value
                    continue
                try:
                    found = by_name(self.function(self._copy, row))
                    values[index] = [found[name] for name in self.names]
                except Exception as error:  # the user's own code
                    has_raised[index] = True
                    errors[one_line(error)] += 1
                if caught:
                    warned[one_line(caught[0].message)] += 1
                    caught.clear()
            seconds = time.perf_counter() - began
            self._until_check -= seconds
            if self._until_check <= 0:
                self.check_frame()
        return Results(values, has_raised, errors, warned, seconds)
