"""Fill in the estimates of a recipe's Python functions, under the very weights that its other stages get."""

import collections
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from tajax.engine import random, runtime
from tajax.engine.arrays import Array
from tajax.engine.atoms import Rows
from tajax.engine.kernel import Kernel
from tajax.engine.progress import progress
from tajax.engine.python_pool import SharedCalls
from tajax.engine.status import Status
from tajax.errors import warn
from tajax.measures.bootstrap import row_weights
from tajax.recipes.estimator import Estimator
from tajax.recipes.stage import Solution

_MOST_WEIGHTS = 2**23  # held at once
_LONG_RUN = 20.0  # seconds from which progress is shown even where there is no terminal


@Kernel
def _drawn_weights(rows: Rows, state: Array, first: Array, *, draws: int) -> Array:
    states = random.word(state, first + jnp.arange(draws))
    return row_weights(states, rows, np.float64).of_rows(0, rows.size).T


def drawn_weights(rows: Rows, state: np.uint64, numbers: range) -> np.ndarray:
    """(draws, rows) of the bootstrap. The recipe's inputs are left out, so all recipes share the kernel."""
    bare = rows.without_inputs()
    draws = int(np.clip(2**18 // rows.size, 1, 512))
    pieces = [_drawn_weights(bare, state, np.int64(first), draws=draws) for first in numbers[::draws]]
    return np.concatenate([piece[:, : int(rows.count)] for piece in pieces])[: len(numbers)]


class PythonStages:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.calls = estimator, estimator.draft.python_calls
        self.shared = {stage: SharedCalls(each.call, each.seconds) for stage, each in self.calls.items()}
        self.errors, self.warned = collections.Counter[str](), collections.Counter[str]()

    @property
    def are_alone(self) -> bool:
        return len(self.calls) == len(self.estimator.draft.stages)

    def filled(
        self, solved: Solution | None, weights: Callable[[range], np.ndarray], count: int, label: str
    ) -> Solution:
        """`solved` has the other stages' estimates, if there are any. `weights` gives (draws, rows) for some draws."""
        if solved is None:
            size = self.estimator.recipe.estimate_count
            solved = Solution(np.empty((size, count)), np.zeros(count, np.int8), np.zeros(count, np.float32))
        values, status = np.asarray(solved.values), np.asarray(solved.status)
        seconds = count * sum(each.seconds for each in self.calls.values())
        table = self.estimator.table
        for stage, each in {} if runtime.is_worker() else self.calls.items():
            self.shared[stage].expect(seconds, table.shares[each.rows])
        with progress(label, count * len(self.calls), show=seconds > _LONG_RUN or None) as advance:
            for first in range(0, count, length := max(_MOST_WEIGHTS // len(table), 16)):
                last = min(first + length, count)
                drawn = weights(range(first, last))
                for stage, each in self.calls.items():
                    pieces = self.shared[stage](drawn[:, each.rows], advance)
                    values[self.estimator.places_of(stage), first:last] = np.vstack([one.values for one in pieces]).T
                    status[first:last][np.concatenate([one.has_raised for one in pieces])] = Status.RAISED
                    for piece in pieces:
                        self.errors += piece.errors
                        self.warned += piece.warned
        return Solution(values, status, solved.clipped)

    def forget(self) -> None:
        """What calls that were no draws have raised."""
        self.errors, self.warned = collections.Counter(), collections.Counter()

    def warn_once(self, attempted: int, left_out: int, cause: str) -> None:
        for each in self.calls.values():
            each.call.check_frame()
        sentences = []
        if left_out:
            sentences.append(
                f"{left_out:,} of {attempted:,} draws ({left_out / attempted:.2%}) were left out, because {cause}. The "
                "posterior is conditional on the function having a value, so make it cope with weights near 0."
            )
        if self.warned:
            sentences.append(
                f"The function warned in {self.warned.total():,} of {attempted * len(self.calls):,} calls, most often "
                f"with {self.warned.most_common(1)[0][0]!r}. Those draws are kept, so check that it does no harm."
            )
        if sentences:
            warn(" ".join(sentences))
