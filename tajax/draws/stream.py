"""An endless, reproducible supply of draws of θ, in which failed draws are counted and left out."""

import collections
import copy
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from tajax.draws.given import GivenSolver, GroupedWeights, solve_grouped
from tajax.draws.kernel import Solver
from tajax.draws.python_stages import PythonStages, drawn_weights
from tajax.draws.rows import rows_for, summed_by_unit
from tajax.engine import random, runtime
from tajax.engine.blocking import split_draws
from tajax.engine.linalg import is_wide
from tajax.engine.progress import progress
from tajax.engine.status import Status
from tajax.errors import TajaxError, warn
from tajax.measures.bootstrap import Bootstrap
from tajax.measures.random_measure import RandomMeasure
from tajax.recipes.estimator import Estimator
from tajax.recipes.stage import Solution

_NOTICEABLE_WEIGHT = 1e-7  # the last sticks weigh next to nothing, and clipping them changes nothing
# Leaving so small a share of prior draws out conditions the proposal on an event that the data all but ensure.
# It is still a posterior, and moves by much less than q's own error.
_NOT_WORTH_RETRYING = 0.02


def work_per_draw(estimator: Estimator, own_atoms: int, rows: int) -> int:
    """In units of about a nanosecond."""
    atoms = rows * estimator.recipe.reads_row_weights + 10 * own_atoms
    terms = estimator.atoms_needed
    per_atom = (
        terms if rows or not is_wide(terms) else terms**2 // 32
    )  # a prior draw cannot iterate from the data's fit
    return (atoms + 50) * per_atom * (10 if estimator.recipe.iterates else 1)


class DrawStream:
    """Draws from the posterior of `process` given the estimator's data, or from its prior.

    A draw is tried with the fast solve if there is one; a prior draw, on its `heavy_atoms` if those are given.
    `in_ranges` conditions the process on the ranges that the recipe vouches for.
    """

    def __init__(
        self,
        estimator: Estimator,
        process: RandomMeasure,
        seed: int,
        is_prior: bool = False,
        heavy_atoms: RandomMeasure | None = None,
        in_ranges: bool = False,
    ) -> None:
        self.table, rows = (estimator.table, None) if is_prior else rows_for(estimator)
        state = random.stream(seed, "prior" if is_prior else "posterior")
        recipe = estimator.prepared(rows, process.own_atoms)
        is_fast = heavy_atoms is not None if rows is None else recipe.has_fast_solve and estimator.suits_float32(rows)
        rows = rows and summed_by_unit(recipe, rows)
        self.first = Solver.of(recipe, heavy_atoms or process, rows, state, safeguarded=not is_fast)
        self.second = Solver.of(recipe, process, rows, state, safeguarded=True).for_retries() if is_fast else None
        self.to_theta, self.is_prior = estimator.report, is_prior
        self.work = work_per_draw(
            estimator, (heavy_atoms or process).unpadded_atom_count, int(rows.count) if rows else 0
        )
        self.label = "Prior draws" if is_prior else "Posterior draws"
        self.python = PythonStages(estimator) if estimator.draft.python_calls else None
        self.ranges = estimator.vouched_ranges if in_ranges else {}
        self.attempted = self.returned = 0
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

    def restarted(self, seed: int) -> "DrawStream":
        """This stream of posterior draws, of which none may have been taken, under another seed."""
        fresh, state = self.fork(), random.stream(seed, "posterior")
        fresh.first = self.first.with_state(state)
        fresh.second = self.second and self.second.with_state(state)
        return fresh

    def compile_ahead(self, count: int) -> None:
        """Start compiling the kernel for so many draws, on another core."""
        if not runtime.is_worker() and self._has_a_kernel:
            self.first.compile_ahead(split_draws(count, self.first.blocking, self.work)[0][1])

    @property
    def _has_a_kernel(self) -> bool:
        return self.python is None or not self.python.are_alone

    def _solve(self, count: int) -> Solution:
        solver, first = self.first.on_device(), self.attempted

        def in_kernels() -> Solution:
            return self._gather(lambda offset, length: solver(np.int64(first + offset), length), count)

        def weights(draws: range) -> np.ndarray:
            _, _, rows, state = self.first.arguments
            assert rows is not None
            return drawn_weights(rows, state, range(first + draws.start, first + draws.stop))

        if self.python is None:
            return in_kernels()
        return self.python.filled(in_kernels() if self._has_a_kernel else None, weights, count, self.label)

    def _retry(self, second: Solver, results: Solution) -> None:
        """A draw is a function of its number, so the failures can be gathered into dense blocks and made again."""
        failed, solver = np.flatnonzero(results.status), second.on_device()

        def mend(piece: tuple[int, int]) -> int:
            indices = failed[piece[0] : sum(piece)]
            mended = self.to_theta(solver(self.attempted + indices, len(indices)), np)
            for whole, part in zip(results, mended, strict=True):
                whole[..., indices] = part[..., : len(indices)]
            return len(indices)

        with progress(f"{self.label}, in float64", len(failed)) as advance:
            for length in runtime.parallel_map(mend, split_draws(len(failed), solver.blocking, 4 * self.work)):
                advance(length)

    def _gather(self, call: Callable[[int, int], Solution], count: int) -> Solution:
        blocking = self.first.blocking.within(count)
        results = Solution(
            np.empty((self.first.recipe.estimate_count, count)), np.empty(count, np.int8), np.empty(count, np.float32)
        )

        def run(piece: tuple[int, int]) -> int:
            offset, length = piece
            for whole, part in zip(results, call(offset, length), strict=True):
                whole[..., offset : offset + length] = part[..., :length]
            return length

        with progress(self.label, count) as advance:
            for length in runtime.parallel_map(run, split_draws(count, blocking, self.work)):
                advance(length)
        return results

    def _record(self, estimates: Solution) -> np.ndarray:
        """Finish the next draws, count what went wrong, and return those that were solved."""
        results = self.to_theta(estimates, np)
        if self.is_prior and not self.attempted and np.mean(results.status != Status.OK) <= _NOT_WORTH_RETRYING:
            self.second = None
        if self.second is not None and results.status.any():
            self._retry(self.second, results)
        theta, status, clipped = map(np.asarray, results)
        self.attempted += len(status)
        if status.any():
            codes, counts = np.unique(status[status != Status.OK], return_counts=True)
            self.failures.update({Status(code).message: int(n) for code, n in zip(codes, counts, strict=True)})
            theta = theta[:, status == Status.OK]
            clipped = clipped[status == Status.OK]
        self.clipped_draws += int(np.count_nonzero(clipped > _NOTICEABLE_WEIGHT))
        self.clipped_weight += float(np.sum(clipped, dtype=float))
        for index, (low, high) in self.ranges.items():
            theta = theta[:, (theta[index] >= low) & (theta[index] <= high)]
        self.returned += theta.shape[1]
        return theta

    def attempts(self, count: int) -> np.ndarray:
        """Those of the next `count` draws that have a value."""
        return self._record(self._solve(count))

    def take(self, count: int) -> np.ndarray:
        """The next `count` solved draws, as (parameters, count)."""
        pieces, missing = list[np.ndarray](), count
        while missing > 0:
            if self.attempted >= 100 and self.failed_share > 0.9:
                raise TajaxError(
                    f"The functional has no value for {self.failed_share:.0%} of the draws: {self.commonest_failure}. "
                    "If it is a ratio, look for a denominator of 0, such as a group with no events. Otherwise make it "
                    "defined for every distribution, for example with a small ridge, or raise the concentration."
                )
            if self.attempted >= 1000 and self.returned < 0.01 * self.attempted:
                raise TajaxError("Nearly all draws lie outside the bounds of a derived parameter. Mend its bounds.")
            success = self.returned / self.attempted if self.attempted else 1
            pieces.append(self.attempts(math.ceil(missing / max(success, 0.1))))
            missing -= pieces[-1].shape[1]
        return pieces[0] if len(pieces) == 1 and not missing else np.concatenate(pieces, axis=1)[:, :count]

    def _solve_given(self, factors: np.ndarray, solver: Solver) -> Solution:
        if self.python is None:
            return GivenSolver.like(solver)(factors)
        table = self.table
        solved = GivenSolver.like(solver)(factors) if self._has_a_kernel else None
        weights = factors.T if table.units is None else factors[table.units].T * table.weights
        solved = self.python.filled(
            solved, lambda some: weights[some.start : some.stop], len(weights), "Scaling the base"
        )
        self.python.forget()
        return solved

    def under(self, factors: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        """θ (parameters, count), or NaN, under chosen weights in place of random ones.

        `factors` gives a few sets of them at a time: the weights of the `table`'s rows, or under a design the
        multipliers of its units.
        """

        def solved(factors: np.ndarray, solver: Solver) -> np.ndarray:
            step = GivenSolver.like(solver).blocking.capacity
            parts = (self._solve_given(factors[:, j : j + step], solver) for j in range(0, factors.shape[1], step))
            results = [self.to_theta(part, np) for part in parts]
            return np.hstack([np.where(status == Status.OK, theta, np.nan) for theta, status, _ in results])

        def of_piece(first: int) -> np.ndarray:
            given = factors(slice(first, first + length))
            theta = solved(given, self.first)
            if self.second is not None and np.any(failed := np.isnan(theta[0])):
                theta[:, failed] = solved(given[:, failed], self.second)
            return theta

        length = GivenSolver.like(self.first).blocking.capacity
        firsts = range(0, count, length)
        return np.hstack(list(map(of_piece, firsts) if self.python else runtime.parallel_map(of_piece, firsts)))

    def under_grouped(self, weights: GroupedWeights) -> np.ndarray:
        """As `under`, for many rows with no design, whose weights would take long to write out."""

        def solved(weights: GroupedWeights, solver: Solver) -> np.ndarray:
            theta, status, _ = self.to_theta(solve_grouped(solver, weights), np)
            return np.where(status == Status.OK, theta, np.nan)

        theta = solved(weights, self.first)
        if self.second is not None and np.any(failed := np.isnan(theta[0])):
            theta[:, failed] = solved(dataclasses.replace(weights, changes=weights.changes[:, failed]), self.second)
        return theta

    @property
    def failed_share(self) -> float:
        return self.failures.total() / max(self.attempted, 1)

    @property
    def commonest_failure(self) -> str:
        cause = self.failures.most_common(1)[0][0]
        if self.python is not None and cause == Status.RAISED.message:
            return f"the function raised {self.python.errors.most_common(1)[0][0]!r}"
        return cause

    def warn_of_failures(self) -> None:
        if self.python is not None:
            left_out = self.failures.total()
            self.python.warn_once(self.attempted, left_out, self.commonest_failure if left_out else "")
        elif self.failed_share > 1e-3:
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
            **({} if self.python is None else {"warned_calls": dict(self.python.warned)}),
        }
