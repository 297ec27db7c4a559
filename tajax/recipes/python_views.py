"""The frame that a Python function sees: a row for each observation, a fresh index, and weights whose mean is 1.

Only then is a function right whether it divides by the number of rows or, as a penalised fit does, by the sum of the
weights. Another frame is used only where trials show that the function needs it, or cannot tell it from that one.
"""

import numpy as np
import pandas as pd

from tajax.engine.python_calls import FrameFunction, View, by_name
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, catching_warnings, warn

_ALWAYS_WRITTEN_OUT = 10_000  # rows; a shorter frame saves little on so few
_MOST_WRITTEN_OUT = 1_000_000
_LEAST_SAVING = 8  # the factor by which merging equal rows must shorten a frame
_TRIALS = 4
_SAME = 1e-9  # as a relative difference
_TOLERANCE = 0.01  # in standard errors
_SOLVERS_NOISE = 1e-4  # a difference so small comes from where an optimiser stopped


def answer(function: FrameFunction, frame: pd.DataFrame, weights: np.ndarray) -> dict[str, float] | None:
    """None if it fails."""
    try:
        with catching_warnings():
            return by_name(function(frame.copy(), weights.copy()))
    except Exception:  # the user's own code
        return None


def _answers(function: FrameFunction, view: View, weights: np.ndarray) -> np.ndarray | None:
    """(sets of weights, parameters), or None if it fails under all."""
    found = [answer(function, view.frame, view.weights(each)) for each in weights]
    if not (names := next(filter(None, found), None)):
        return None
    return np.array([[(each or {}).get(name, np.nan) for name in names] for each in found])


def with_fresh_index(frame: pd.DataFrame) -> pd.DataFrame:
    fresh = frame.copy(deep=False)
    fresh.index = pd.RangeIndex(len(frame))
    return fresh


def _gap(first: np.ndarray | None, second: np.ndarray | None) -> float:
    """The largest relative difference between two answers. It is infinite if either is lacking."""
    if first is None or second is None or first.shape != second.shape or not np.isfinite([first, second]).all():
        return np.inf
    return float(np.max(np.abs(first - second) / (np.abs(first) + np.abs(second) + 1e-300)))


def reads_the_index(function: FrameFunction, frame: pd.DataFrame) -> bool:
    """Whether it needs the user's index: it fails without, or groups the rows or pairs them by their labels."""
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return False
    weights = host_generator("trial").uniform(0.5, 1.5, (1, len(frame)))

    fresh = _answers(function, View(with_fresh_index(frame)), weights)
    labelled = _answers(function, View(frame), weights)
    if labelled is None or (gap := _gap(fresh, labelled)) < _SAME:
        return False
    if fresh is None:
        return True
    elsewhere = frame.set_axis(pd.RangeIndex(len(frame), 2 * len(frame)))
    if _gap(fresh, _answers(function, View(elsewhere), weights)) < _SAME:  # it does not take the index for positions
        return True
    # Of the two, the right one keeps each row with its own weight, and so hardly depends on the order of the rows.
    backwards, weights = frame.iloc[::-1], weights[:, ::-1]
    noise = max(_SAME, min(gap, 1) / 1000)
    if _gap(fresh, _answers(function, View(with_fresh_index(backwards)), weights)) < noise:
        return False
    if _gap(labelled, _answers(function, View(backwards), weights)) >= noise:
        warn(
            "The function's answer depends on the frame's index, and tajax cannot tell how, so the frame keeps yours. "
            "That is right if it looks rows up by their labels. If it makes a Series of the weights, give that "
            "index=frame.index. Take all its data from the frame, and use the weights as an array, to end this warning."
        )
    return True


def _equal_rows(frame: pd.DataFrame) -> np.ndarray | None:
    """Number the distinct rows as they appear, if they are few. A column of identifiers does not count."""
    most = len(frame) // _LEAST_SAVING
    places = np.zeros(len(frame), np.int64)
    for _, column in frame.items():
        try:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # its cells are lists, say
            return None
        if len(distinct) == len(frame) and column.dtype.kind != "f":
            continue
        places, seen = pd.factorize(places * len(distinct) + codes)
        if len(seen) > most:
            return None
    return places if places.any() else None


class _Views:
    def __init__(self, function: FrameFunction, frame: pd.DataFrame, shares: np.ndarray, counts: np.ndarray) -> None:
        self.function, self.shares, self.counts = function, shares, counts
        self.keeps_index = reads_the_index(function, frame)
        self.frame = frame if self.keeps_index else with_fresh_index(frame)

    def _rows(self, numbers: np.ndarray) -> pd.DataFrame:
        rows = self.frame.take(numbers)
        return rows if self.keeps_index else with_fresh_index(rows)

    def written_out(self, copies: np.ndarray) -> View:
        if np.all(copies == 1):
            return View(self.frame)
        return View(self._rows(np.repeat(np.arange(len(copies)), copies)), copies)

    def shortened(self, places: np.ndarray) -> View | None:
        """One row for each place, if weights on some scale then give the answers of the rows written out."""
        total = int(self.counts.sum())
        # The trial has fewer copies, if they are many. That changes no function's way of reading its weights.
        shrinkage = min(max(2 * _ALWAYS_WRITTEN_OUT, 3 * len(self.frame)) / total, 1)
        copies = np.ceil(self.counts * shrinkage).astype(np.int64)
        short = self._rows(np.unique(places, return_index=True)[1])
        generator = host_generator("trial")
        factors = generator.standard_exponential((_TRIALS, len(short)))[:, places]
        weights = self.shares / self.counts * copies * factors * generator.uniform(0.5, 1.5, factors.shape)
        if (expected := _answers(self.function, self.written_out(copies), weights)) is None:
            return None
        spread = np.fmax.reduce(expected) - np.fmin.reduce(expected)
        if total == len(self.frame) and not np.all(spread > 0):  # the trial shows nothing, and nothing depends on it
            return None
        tolerance = _TOLERANCE * np.sqrt(len(short) / total)  # the spread is that of one observation in each place
        tolerance = max(tolerance, _SOLVERS_NOISE) if total > _MOST_WRITTEN_OUT else tolerance
        allowed = tolerance * spread + 1e-11 * np.abs(expected) + 1e-300

        def error(mean_weight: float) -> float:
            found = _answers(self.function, View(short, None, places, mean_weight), weights)
            if found is None or not np.array_equal(np.isnan(found), np.isnan(expected)):
                return np.inf
            with np.errstate(all="ignore"):
                return float(np.max(np.abs(found - expected) / allowed, initial=0, where=~np.isnan(found)))

        as_counts, as_shares = error(copies.sum() / len(short)), error(1)
        if as_counts <= min(as_shares, 1):
            return View(short, None, places, total / len(short))
        return View(short, None, places) if as_shares <= 1 else None

    def takes_any_scale(self) -> bool:
        weights = self.shares * host_generator("trial").standard_exponential((_TRIALS, len(self.shares)))
        small, large = (_answers(self.function, View(self.frame, mean_weight=x), weights) for x in (1, 1024))
        if small is None or large is None or small.shape != large.shape:
            return False
        return bool(np.allclose(small, large, rtol=1e-9, atol=0))


def view_for(function: FrameFunction, frame: pd.DataFrame, shares: np.ndarray, counts: np.ndarray | None) -> View:
    """`frame` has the rows of a table, with the user's index."""
    counts = np.ones(len(frame), np.int64) if counts is None else counts.astype(np.int64)
    views, total = _Views(function, frame, shares, counts), int(counts.sum())
    has_counts = total > len(frame)
    if total > _ALWAYS_WRITTEN_OUT:
        merged = _equal_rows(frame)
        for places in (merged, np.arange(len(frame)) if has_counts else None):
            if places is not None and (view := views.shortened(places)) is not None:
                return view
    if not has_counts:
        return views.written_out(counts)
    if total <= max(_MOST_WRITTEN_OUT, 3 * len(frame)):
        view = views.written_out(counts)
        if _answers(function, view, shares[None]) is not None:
            return view
    plain = View(views.frame)
    if _answers(function, plain, shares[None]) is None:  # `tried` says why
        return plain
    if _answers(function, views.written_out(np.minimum(counts, 2)), shares[None]) is not None:
        raise TajaxError(
            f"Under counts the function gets each row as many times as it was observed. The {total:,} rows are too "
            f"many for that, and it gives other answers on the {len(frame):,} distinct ones. Divide by weights.sum(), "
            "not by len(frame), and pass the weights to every step."
        )
    # One that takes its columns from outside the frame can only be given the rows as they are.
    if not views.takes_any_scale():
        warn(
            f"The function fails when the counts are written out, so its weights add up to {len(frame):,}, and not to "
            f"the {total:,} observations. Its answer depends on that sum, and a penalised fit would be shrunk too far. "
            "Take all its data from the frame, or divide by weights.sum()."
        )
    return plain
