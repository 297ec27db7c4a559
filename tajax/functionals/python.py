"""Any Python function of a frame and weights."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from tajax.data.table import Needs, Table
from tajax.engine.arrays import Bounds
from tajax.engine.python_calls import FrameFunction
from tajax.errors import TajaxError, catching_warnings, unknown
from tajax.expressions.expression import normal_name
from tajax.functionals.interface import Functional
from tajax.functionals.user_function import Layout, column_names
from tajax.io.source import ROW_NUMBER
from tajax.recipes.python_function import Placeholder, PythonCall, tried
from tajax.recipes.python_views import answer, reads_the_index, view_for, with_fresh_index
from tajax.recipes.sample import DependsOn, Sample, Traits
from tajax.recipes.values import DrawValue
from tajax.stages.unseen_outcomes import check_python_function


@dataclasses.dataclass(frozen=True)
class PythonEstimator(Functional):
    """θ = function(frame, weights), for a function written with any library. It is called once for each draw.

    Args:
        function: Takes a pandas frame, with the data's labels and types, a row for each observation and a fresh index,
            and a NumPy vector of weights whose mean is 1. Returns a mapping or a Series, or a number, which is named
            `estimate`. Every step must use the weights, and it must change neither argument.
        bounds: (lower, upper) for the parameters that have a bounded range.
        may_be_missing: Columns whose missing values the function deals with itself.

    >>> import tajax
    >>> share = PythonEstimator(lambda frame, weights: np.average(frame.answer == "yes", weights=weights))
    >>> tajax.plug_in({"answer": ["yes", "no", "no", "no"]}, share)
    {'estimate': 0.25}
    """

    kind: ClassVar[str] = "python_estimator"
    function: FrameFunction
    bounds: Mapping[str, Bounds] | None = None
    _: dataclasses.KW_ONLY
    may_be_missing: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TajaxError(f"PythonEstimator needs a function of (frame, weights), not {self.function!r:.60}.")
        if not isinstance(self.bounds, Mapping | None):
            raise TajaxError(f'bounds must name the parameters, as in {{"estimate": (0, 1)}}, not {self.bounds!r:.60}.')

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=(ROW_NUMBER,)) if available else Needs()

    def gaps_read(self, frame: pd.DataFrame) -> list[str]:
        """A column counts as read if the function fails, or gives another answer, without it."""
        allowed = column_names(self.may_be_missing, "may_be_missing")
        names = list(map(normal_name, frame.columns))
        for name in set(allowed) - set(names):
            raise unknown("column in may_be_missing:", name, names)
        gappy = [key for key in frame.columns[frame.isna().any().to_numpy()] if normal_name(key) not in allowed]
        if not gappy:
            return []
        filled = frame.copy(deep=False)
        with catching_warnings():
            for place in np.flatnonzero(frame.columns.isin(gappy)):
                filled.isetitem(place, frame.iloc[:, place].ffill().bfill().array)
        filled = filled if reads_the_index(self.function, filled) else with_fresh_index(filled)

        def without(columns: list[str]) -> dict[str, float] | None:
            return answer(self.function, filled.drop(columns=columns), np.ones(len(frame)))

        def read_among(columns: list[str]) -> list[str]:
            if without(columns) == whole:
                return []
            half = len(columns) // 2
            return read_among(columns[:half]) + read_among(columns[half:]) if half else columns

        # A function that fails, or never gives the same answer twice, is told so later.
        if (whole := without([])) is None or not (read := read_among(gappy)) or without([]) != whole:
            return []
        return list(map(normal_name, read))

    def _tried(self, table: Table, rows: np.ndarray | slice, among: str) -> tuple[PythonCall, bool]:
        assert table.frame is not None
        frame = table.frame.take(table.columns[ROW_NUMBER][rows].astype(np.intp))
        shares, counts = table.shares[rows], None if table.counts is None else table.counts[rows]
        return tried(self.function, view_for(self.function, frame, shares, counts), shares, rows, among)

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        whole = sample.draft.table
        rows = slice(None) if sample.group is None else np.flatnonzero(sample.values(sample.group, whole))
        call, is_moved = self._tried(whole, rows, sample.words)
        # One group may well have no spread.
        is_moved = is_moved or (sample.group is not None and self._tried(whole, slice(None), "")[1])
        if sample.draft.is_resampled and not is_moved:
            raise TajaxError(
                "The function gives the same answer whatever the weights. Each draw is a set of weights, so pass them "
                "to every step, as with sample_weight=weights. If it does use them, these data show no spread, as with "
                "a perfect score: for a share, Mean has an exact posterior even then."
            )
        names = call.call.names
        bounds = Layout(tuple((name, ()) for name in names)).bounds(self.bounds)
        for name, value, (low, high) in zip(names, call.estimate, bounds, strict=True):
            if not low <= value <= high:
                raise TajaxError(
                    f"{name!r} is {value:g} on the data, outside its bounds ({low:g}, {high:g}). Mend them."
                )
        sample.columns([ROW_NUMBER])
        number = sample.add(Placeholder(len(names)), Traits(len(names), depends_on=DependsOn.UNKNOWN, outcomes=None))
        sample.draft.python_calls[number] = call
        check_python_function(sample, call)
        return {name: sample.estimate(number, entry, bounds[entry]) for entry, name in enumerate(names)}
