"""Call a user's Python function under many weights. A helping process imports this, so it must not import JAX."""

import collections
import dataclasses
import functools
import pickle
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tajax.errors import TajaxError, catching_warnings, one_line

FrameFunction: TypeAlias = Callable[[pd.DataFrame, np.ndarray], object]


def by_name(result: object, name: str | None = None) -> dict[str, float]:
    """What a function returned, as numbers. The entries of a vector are named like `beta[0]`."""
    if isinstance(result, float):
        return {name or "estimate": result}
    if isinstance(result, Mapping | pd.Series):
        found: dict[str, float] = {}
        for key, value in result.items():
            found |= by_name(value, str(key) if name is None else f"{name}[{key}]")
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


class Results(NamedTuple):
    values: np.ndarray  # (calls, parameters); NaN where it raised
    has_raised: np.ndarray
    errors: collections.Counter[str]  # how many calls raised each
    warned: collections.Counter[str]  # by each call's first warning


@dataclasses.dataclass(frozen=True, eq=False)
class FrameCall:
    """A function with the rows that it is to see."""

    function: FrameFunction
    frame: pd.DataFrame
    names: tuple[str, ...]

    def __call__(self, weights: np.ndarray) -> Results:
        """Once for each row of `weights`, which it scales to a mean of 1."""
        values = np.full((len(weights), len(self.names)), np.nan)
        has_raised = np.zeros(len(weights), bool)
        results = Results(values, has_raised, collections.Counter(), collections.Counter())
        frame = self.frame.copy()
        with np.errstate(invalid="ignore"):
            weights = np.ascontiguousarray(weights / weights.mean(axis=1, keepdims=True, dtype=float))
        with catching_warnings("always") as caught:  # which also keeps other threads out of the function
            for index, row in enumerate(weights):
                if not np.isfinite(row).all():  # as when a draw gives a group no weight; θ then has no value
                    continue
                try:
                    found = by_name(self.function(frame, row))
                    values[index] = [found[name] for name in self.names]
                except Exception as error:  # the user's own code
                    has_raised[index] = True
                    results.errors[one_line(error)] += 1
                if caught:
                    results.warned[one_line(caught[0].message)] += 1
                    caught.clear()
        if not frame.equals(self.frame):
            raise changed_its_input()
        return results


@functools.lru_cache(maxsize=32)
def _unpickled(call: bytes) -> FrameCall:
    return pickle.loads(call)  # noqa: S301  (from the process that started this one)


def call_pickled(call: bytes, weights: np.ndarray) -> Results:
    return _unpickled(call)(weights)
