"""A stage that no kernel can run: a user's Python function of a frame and weights."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tajax.engine.atoms import Measure
from tajax.engine.python_calls import FrameCall, FrameFunction, View, by_name, changed_its_input, is_unchanged
from tajax.engine.random import host_generator
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError, catching_warnings, listed, one_line, quoted
from tajax.recipes.stage import AtomValues, Features, FirstPass, Solution, Stage

_TRIAL_POWERS = (1, 1, 2, 4, 8, 16)  # ever more uneven weights, which in the end move even a median of ties
_REPEAT_TOLERANCE = 1e-3  # of the change that random weights make


@pytree
class Placeholder(Stage[None]):
    """Keeps the function's place among the recipe's estimates, which the host then fills in."""

    fast_dtype = None

    size: int = static()

    @property
    def suits_fast_solve(self) -> bool:
        return False  # a second solve of a draw would wipe what the host filled in

    def features(self, atoms: AtomValues) -> Features[None]:
        return Features(None)

    def solve(self, measure: Measure[None], first: FirstPass, safeguarded: bool) -> Solution:
        return Solution(jnp.zeros((self.size, measure.draws)))


class PythonCall(NamedTuple):
    call: FrameCall
    rows: np.ndarray | slice  # of the whole table
    estimate: np.ndarray  # on the data
    seconds: float  # for one call


def called(function: FrameFunction, view: View, weights: np.ndarray) -> dict[str, float]:
    """One careful call. Its warnings are left to the draws, which count them."""
    own_frame, own_weights = view.frame.copy(), view.weights(weights)
    given = own_weights.copy()
    with catching_warnings():
        result = by_name(function(own_frame, own_weights))
    if not (is_unchanged(own_frame, view.frame) and np.array_equal(own_weights, given)):
        raise changed_its_input()
    return result


def on_the_data(function: FrameFunction, view: View, weights: np.ndarray, among: str) -> dict[str, float]:
    try:
        result = called(function, view, weights)
    except TajaxError:
        raise
    except Exception as error:  # the user's own code
        raise TajaxError(
            f"The function failed on the data themselves{among} ({one_line(error)}). It is called as "
            f"function(frame, weights), and the frame has the columns {quoted(view.frame.columns)}."
        ) from error
    if not result:
        raise TajaxError("The function returned no number. Return one, or a mapping or Series of them.")
    if bad := [name for name, value in result.items() if not np.isfinite(value)]:
        raise TajaxError(
            f"The function gives NaN or infinity for {listed(bad)} on the data themselves{among}. Check it."
        )
    return result


def movement(call: FrameCall, weights: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """How far other weights move each value; all 0 if none do."""
    for power in _TRIAL_POWERS:
        factors = host_generator("trial", power).standard_exponential((2, len(weights))) ** power
        moved = np.abs(call(weights * factors).values - estimate)
        if np.isnan(moved).all() and power == 1:  # it has no value under them, which the draws will report
            return np.abs(estimate) + 1
        if np.any((moved := np.nan_to_num(moved).max(axis=0)) > 1e-12 * np.abs(estimate)):
            return moved
    return np.zeros(len(estimate))


def tried(
    function: FrameFunction, view: View, weights: np.ndarray, rows: np.ndarray | slice, among: str
) -> tuple[PythonCall, bool]:
    """Refuse a function that is not one of its arguments alone. Also returns whether the weights move it."""
    first = on_the_data(function, view, weights, among)
    call = FrameCall(function, view, tuple(first))
    estimate = np.array(list(first.values()))
    again = call(np.stack([weights, weights]))
    moved = movement(call, weights, estimate)
    if not np.all(np.abs(again.values - estimate) <= _REPEAT_TOLERANCE * moved + 1e-12 * np.abs(estimate)):
        raise TajaxError(
            "The function gives another answer when it is called again with the same weights, and that noise would "
            "pass for uncertainty. Fix its seeds, as with random_state=0, and keep no state between calls."
        )
    return PythonCall(call, rows, estimate, max(again.seconds / 2, 1e-6)), bool(moved.any())
