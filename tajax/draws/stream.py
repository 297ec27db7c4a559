"""An endless, reproducible supply of draws of θ, in which failed draws are counted and left out."""

import collections
import copy
import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future

import numpy as np
from jax.stages import Compiled

from tajax.data.ties import collapse_ties
from tajax.draws.kernel import kernel_for
from tajax.errors import TajaxError, warn
from tajax.numerics import batching, random, runtime
from tajax.numerics.arrays import Index, PyTree
from tajax.numerics.atoms import Rows
from tajax.numerics.blocking import Blocking, choose_blocking, split_draws, tile_for
from tajax.numerics.padding import padded_rows, power_of_two_from
from tajax.numerics.progress import progress
from tajax.numerics.status import Status
from tajax.proposals.bootstrap import Bootstrap
from tajax.proposals.interface import RandomMeasure
from tajax.stages.estimator import Estimator
from tajax.stages.recipe import Recipe
from tajax.stages.stage import Solution

_NOTICEABLE_WEIGHT = 1e-7  # the last sticks weigh next to nothing, and clipping them changes nothing


def _rows_for(estimator: Estimator) -> Rows:
    """Equal rows are merged only among many, where the kernel takes as many tiles as it is given rows."""
    table, recipe, size = estimator.table, estimator.recipe, padded_rows(len(estimator.table))
    if tile_for(size) == size or not recipe.reads_row_weights:
        return estimator.rows(table)
    if recipe.holds_all_rows:
        return estimator.rows(collapse_ties(table))
    rows = estimator.rows(collapse_ties(table), int(power_of_two_from(size)))
    return dataclasses.replace(rows, counts=np.zeros(rows.size)) if rows.counts is None else rows


def work_per_draw(estimator: Estimator, own_atoms: int, rows: int) -> int:
    """In units of about a nanosecond."""
    atoms = rows * estimator.recipe.reads_row_weights + 10 * own_atoms
    return (atoms + 50) * estimator.atoms_needed * (10 if estimator.recipe.iterates else 1)


def _plan_blocks(recipe: Recipe, own_atoms: int, rows: int) -> Blocking:
    width = recipe.width + 2
    floats = own_atoms * width * (2 if rows and recipe.dtype(safeguarded=False) is np.float32 else 4) + 4 * width**2
    floats += 4 * rows * width * recipe.holds_all_rows
    return choose_blocking(rows, floats, recipe.iterates, recipe.reads_row_weights)


class DrawStream:
    """Draws from the posterior of `process` given the estimator's data, or from its prior."""

    def __init__(self, estimator: Estimator, process: RandomMeasure, seed: int, is_prior: bool = False) -> None:
        rows = None if is_prior else _rows_for(estimator)
        recipe = estimator.prepared(rows, process.own_atoms)
        self.arguments = (recipe, process, rows, random.stream(seed, "prior" if is_prior else "posterior"))
        self.kernel, self.to_theta = kernel_for(recipe), estimator.report
        self.blocking = _plan_blocks(recipe, process.own_atoms, rows.size if rows else 0)
        self.work = work_per_draw(estimator, process.weighty_atoms, int(rows.count) if rows else 0)
        self.label = "Prior draws" if is_prior else "Posterior draws"
        # Prior draws are nearly singular, so a fast attempt at them would be wasted.
        self.is_safeguarded = rows is None or not (recipe.has_fast_solve and estimator.suits_float32(rows))
        self._compiling: list[Future[Compiled]] | None = None
        self._ready: Solution | None = None
        self.attempted = 0
        self.failures: collections.Counter[str] = collections.Counter()
        self.clipped_draws = 0
        self.clipped_weight = 0.0

    @classmethod
    def bootstrap(cls, estimator: Estimator, seed: int) -> "DrawStream":
        return cls(estimator, Bootstrap(), seed)

    def fork(self) -> "DrawStream":
        """A stream that goes on from here and leaves this one where it is."""
        fork = copy.copy(self)
        fork.failures = self.failures.copy()
        return fork

    def _settings(self, retrying: bool) -> dict[str, Hashable]:
        blocking = self.blocking.for_retries() if retrying else self.blocking
        return {"blocking": blocking, "safeguarded": retrying or self.is_safeguarded}

    def _call(self, arguments: PyTree, numbers: Index, count: int, retrying: bool = False) -> Solution:
        return self.kernel(*arguments, numbers, np.int64(count), **self._settings(retrying))

    def compile_ahead(self) -> list[Future[Compiled]]:
        """Start compiling the kernels that this stream may need, on another core."""
        if self._compiling is None:
            wanted: dict[bool, Index] = {} if runtime.is_worker() else {False: np.int64(0)}
            # Most fits retry nothing, but the next one with these shapes might, and it should not have to compile.
            if wanted and not self.is_safeguarded and runtime.precompile_retry:
                wanted[True] = np.zeros(self.blocking.for_retries().capacity, np.int64)
            self._compiling = [
                self.kernel.compile_ahead(*self.arguments, numbers, np.int64(0), **self._settings(retrying))
                for retrying, numbers in wanted.items()
            ]
        return self._compiling

    def _solve(self, count: int) -> Solution:
        for compiling in self.compile_ahead():
            compiling.result()
        arguments, first = runtime.to_device(self.arguments), self.attempted
        return self._gather(lambda offset, length: self._call(arguments, np.int64(first + offset), length), count)

    def _retry(self, results: Solution) -> None:
        """A draw is a function of its number, so the failures can be gathered into dense blocks and made again."""
        failed, size = np.flatnonzero(results.status), self.blocking.for_retries().capacity
        arguments = runtime.to_device(self.arguments)

        def mend(start: int) -> None:
            indices = failed[start : start + size]
            numbers = np.pad(self.attempted + indices, (0, size - len(indices)), "edge")
            mended = self.to_theta(self._call(arguments, numbers, len(indices), retrying=True), np)
            for whole, part in zip(results, mended, strict=True):
                whole[..., indices] = part[..., : len(indices)]

        list(runtime.parallel_map(mend, range(0, len(failed), size)))

    def _gather(self, call: Callable[[int, int], Solution], count: int, datasets: tuple[int, ...] = ()) -> Solution:
        results = Solution(
            np.empty((*datasets, self.arguments[0].estimate_count, count)),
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

    def _record(self, estimates: Solution) -> np.ndarray:
        """Finish the next draws, count what went wrong, and return those that were solved."""
        results = self.to_theta(estimates, np)
        if not self.is_safeguarded and results.status.any():
            self._retry(results)
        theta, status, clipped = map(np.asarray, results)
        self.attempted += len(status)
        if status.any():
            codes, counts = np.unique(status[status != Status.OK], return_counts=True)
            self.failures.update({Status(code).message: int(n) for code, n in zip(codes, counts, strict=True)})
            theta, clipped = theta[:, status == Status.OK], clipped[status == Status.OK]
        self.clipped_draws += int(np.count_nonzero(clipped > _NOTICEABLE_WEIGHT))
        self.clipped_weight += float(np.sum(clipped, dtype=float))
        return theta

    def take(self, count: int) -> np.ndarray:
        """The next `count` solved draws, as (parameters, count)."""
        pieces, self._ready = [] if self._ready is None else [self._record(self._ready)], None
        missing = count - sum(piece.shape[1] for piece in pieces)
        while missing > 0:
            if self.attempted >= 100 and self.failed_share > 0.9:
                raise TajaxError(
                    f"The functional has no value for {self.failed_share:.0%} of the draws: {self.commonest_failure}. "
                    "Make it defined for every distribution, for example with a small ridge, or raise the "
                    "concentration."
                )
            pieces.append(self._record(self._solve(math.ceil(missing / max(1 - self.failed_share, 0.1)))))
            missing -= pieces[-1].shape[1]
        return pieces[0] if len(pieces) == 1 and not missing else np.concatenate(pieces, axis=1)[:, :count]

    @property
    def failed_share(self) -> float:
        return self.failures.total() / max(self.attempted, 1)

    @property
    def commonest_failure(self) -> str:
        return self.failures.most_common(1)[0][0]

    def warn_of_failures(self) -> None:
        if self.failed_share > 1e-3:
            warn(
                f"{self.failures.total():,} of {self.attempted:,} posterior draws ({self.failed_share:.1%}) were left "
                f"out, because {self.commonest_failure}. The posterior is conditional on the functional having a "
                "value. Make it defined for every distribution, for example with a small ridge, or raise max_steps."
            )

    def report(self, prefix: str = "") -> dict[str, object]:
        solved = max(self.attempted - self.failures.total(), 1)
        return {
            f"{prefix}solves": self.attempted,
            f"{prefix}failed_solves": dict(self.failures),
            f"{prefix}clipped_draws": self.clipped_draws / solved,
            f"{prefix}clipped_weight": self.clipped_weight / solved,
        }


def draw_together(streams: Sequence[DrawStream], count: int, batch: int) -> None:
    """Make the first `count` draws of fresh streams, for their next `take`. Alike streams share kernel calls."""

    def solve(group: list[DrawStream]) -> Solution:
        stacked = runtime.to_device(batching.stack([stream.arguments for stream in group], batch))

        def call(offset: int, length: int) -> Solution:
            # The repeats that fill a short batch are asked for no draws.
            own = (*stacked, np.full(batch, offset), np.where(np.arange(batch) < len(group), length, 0))
            return batching.over_datasets(group[0].kernel)(own, **group[0]._settings(retrying=False))

        return group[0]._gather(call, count, (batch,))

    for indices in batching.alike([(stream.arguments, [None] * stream.is_safeguarded) for stream in streams]):
        solved = solve(group := [streams[index] for index in indices])
        for index, stream in enumerate(group):
            stream._ready = batching.unstack(solved, index)
