"""An endless, reproducible supply of draws of θ, in which failed draws are counted and left out."""

import collections
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals.interface import Estimator, Solution
from tajax.methods.kernel import optimised_draws_kernel, solve_draws_kernel
from tajax.numerics import batching, runtime
from tajax.numerics.blocking import Blocking, choose_blocking, split_draws
from tajax.numerics.progress import progress
from tajax.numerics.status import Status
from tajax.proposals.interface import RandomMeasure

_NOTICEABLE_WEIGHT = 1e-7  # the last sticks weigh next to nothing, and clipping them changes nothing
_compiled_ahead: set[Any] = set()


def plan_blocks(estimator: Estimator, own_atoms: int, rows: int) -> Blocking:
    width = estimator.unknowns + 2
    floats = own_atoms * width * (2 if rows and estimator.quick_dtype is np.float32 else 4) + 4 * width**2
    if estimator.holds_all_rows:
        floats += 4 * rows * width
    return choose_blocking(rows if estimator.reads_row_weights else 0, floats, estimator.iterates)


class DrawStream:
    """Draws from the posterior of `process` given `table`, or from its prior if there is no table."""

    def __init__(self, estimator: Estimator, process: RandomMeasure, table: Table | None, state: np.uint64) -> None:
        rows = 0 if table is None else len(table)
        self.kernel = solve_draws_kernel if estimator.compiles_quickly else optimised_draws_kernel
        self.parameters = len(estimator.names)
        self.blocking = plan_blocks(estimator, process.own_atoms, rows)
        self.work = (rows * estimator.reads_row_weights + 10 * process.own_atoms + 50) * estimator.unknowns
        self.work *= 10 if estimator.iterates else 1
        self.arguments = (estimator.for_atoms(rows + process.own_atoms), process, table.columns if table else {}, state)
        self.label = "Prior draws" if table is None else "Posterior draws"
        # Prior draws are nearly singular, so a quick attempt at them would be wasted.
        self.is_careful = table is None or estimator.quick_dtype is None
        self._compiling: list[Future[Any]] = []
        self.attempted = 0
        self.failures: collections.Counter[str] = collections.Counter()
        self.clipped_draws = 0
        self.clipped_weight = 0.0

    def _call(self, arguments: Any, numbers: Any, count: int, retrying: bool = False) -> Solution:
        blocking = self.blocking.for_retries() if retrying else self.blocking
        return self.kernel(*arguments, numbers, np.int64(count), blocking=blocking, careful=retrying or self.is_careful)

    def compile_ahead(self) -> None:
        """Start compiling the kernels that this stream may need, if that has not been done before."""
        shapes = batching.signature(self.arguments), self.blocking, runtime.fits_once
        if shapes not in _compiled_ahead and not runtime.is_worker():
            _compiled_ahead.add(shapes)
            self._compiling.append(runtime.in_background(self._call, self.arguments, np.int64(0), 0))
            # Most fits retry nothing, but the next one with these shapes might, and it should not have to compile.
            if not self.is_careful and not runtime.fits_once:
                numbers = np.zeros(self.blocking.for_retries().capacity, np.int64)
                self._compiling.append(runtime.in_background(self._call, self.arguments, numbers, 0, True))

    def _solve(self, count: int) -> Solution:
        self.compile_ahead()
        arguments, first = runtime.to_device(self.arguments), self.attempted
        while self._compiling:
            self._compiling.pop().result()
        return self._gather(lambda offset, length: self._call(arguments, np.int64(first + offset), length), count)

    def _retry(self, results: Solution) -> None:
        """A draw is a function of its number, so the failures can be gathered into dense blocks and made again."""
        failed, size = np.flatnonzero(results.status), self.blocking.for_retries().capacity
        arguments = runtime.to_device(self.arguments)

        def mend(start: int) -> None:
            places = failed[start : start + size]
            numbers = np.pad(self.attempted + places, (0, size - len(places)), "edge")
            for whole, part in zip(results, self._call(arguments, numbers, len(places), retrying=True), strict=True):
                whole[..., places] = part[..., : len(places)]

        list(runtime.parallel_map(mend, range(0, len(failed), size)))

    def _gather(self, call: Callable[[int, int], Solution], count: int, datasets: tuple[int, ...] = ()) -> Solution:
        results = Solution(
            np.empty((*datasets, self.parameters, count)),
            np.empty((*datasets, count), np.int8),
            np.empty((*datasets, count), np.float32),
        )

        def run(piece: tuple[int, int]) -> int:
            offset, length = piece
            for whole, part in zip(results, call(offset, length), strict=True):
                whole[..., offset : offset + length] = part[..., :length]
            return length

        with progress(self.label, count) as advance:
            for length in runtime.parallel_map(run, split_draws(count, self.blocking, self.work)):
                advance(length)
        return results

    def record(self, results: Solution) -> np.ndarray:
        """Finish the next draws, count what went wrong, and return those that were solved."""
        if not self.is_careful and results.status.any():
            self._retry(results)
        theta, status, clipped = results
        self.attempted += len(status)
        if status.any():
            codes, counts = np.unique(status[status != Status.OK], return_counts=True)
            self.failures.update({Status(code).message: int(n) for code, n in zip(codes, counts, strict=True)})
            theta, clipped = theta[:, status == Status.OK], clipped[status == Status.OK]
        self.clipped_draws += int(np.count_nonzero(clipped > _NOTICEABLE_WEIGHT))
        self.clipped_weight += float(np.sum(clipped, dtype=float))
        return theta

    def take(self, count: int, ready: Solution | None = None) -> np.ndarray:
        """The next `count` solved draws, as (parameters, count), beginning with any that are `ready`."""
        pieces = [] if ready is None else [self.record(ready)]
        missing = count - sum(piece.shape[1] for piece in pieces)
        while missing > 0:
            if self.attempted >= 100 and self.failed_share > 0.9:
                raise TajaxError(
                    f"The functional has no value for {self.failed_share:.0%} of the draws: {self.commonest_failure}. "
                    "Make it defined for every distribution, for example with a small ridge, or raise the "
                    "concentration."
                )
            pieces.append(self.record(self._solve(math.ceil(missing / max(1 - self.failed_share, 0.1)))))
            missing -= pieces[-1].shape[1]
        return pieces[0] if len(pieces) == 1 and not missing else np.concatenate(pieces, axis=1)[:, :count]

    @property
    def failed_share(self) -> float:
        return self.failures.total() / max(self.attempted, 1)

    @property
    def commonest_failure(self) -> str:
        return self.failures.most_common(1)[0][0]

    def report(self, prefix: str = "") -> dict[str, Any]:
        solved = max(self.attempted - self.failures.total(), 1)
        return {
            f"{prefix}solves": self.attempted,
            f"{prefix}failed_solves": dict(self.failures),
            f"{prefix}clipped_draws": self.clipped_draws / solved,
            f"{prefix}clipped_weight": self.clipped_weight / solved,
        }


def take_together(streams: Sequence[DrawStream], count: int, batch: int) -> list[Solution]:
    """The first `count` draws of fresh streams, to hand to their `take`. Alike streams share kernel calls."""
    results: dict[int, Solution] = {}

    def solve_group(group: list[int]) -> Solution:
        leader = streams[group[0]]
        stacked = runtime.to_device(batching.stack([streams[place].arguments for place in group], batch))

        def call(offset: int, length: int) -> Solution:
            # The repeats that fill a short batch are asked for no draws.
            own = (*stacked, np.full(batch, offset), np.where(np.arange(batch) < len(group), length, 0))
            return batching.over_datasets(leader.kernel)(own, blocking=leader.blocking, careful=leader.is_careful)

        return leader._gather(call, count, (batch,))

    for group in batching.alike([stream.arguments for stream in streams]):
        solved = solve_group(group)
        results |= {place: batching.unstack(solved, index) for index, place in enumerate(group)}
    return [results[place] for place in range(len(streams))]
