"""Share the calls of a user's Python function among processes, when that pays.

A process takes seconds to start, so this one begins alone. Whatever another cannot do is done here. A helping process
imports this, so it must not import JAX.
"""

import collections
import concurrent.futures
import contextlib
import pickle
import uuid
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from tajax.engine import helpers
from tajax.engine.python_calls import FrameCall, Results
from tajax.errors import TajaxError

_WORTH_STARTING = 3.0  # seconds of work
_PIECE = 0.1  # seconds
_MOST_KEPT = helpers.MEMORY_EACH // 4  # bytes of frames in a helper, which also holds a copy of each
_TRIALS = 2

_kept: dict[str, tuple[FrameCall, int]] = {}  # in a helper: the latest jobs, with their sizes


def _call_in_a_helper(name: str, job: bytes | None, weights: np.ndarray) -> Results | None:
    """None if this process has yet to be sent the job."""
    if name not in _kept:
        if job is None:
            return None
        while _kept and (len(_kept) >= 32 or sum(size for _, size in _kept.values()) + len(job) > _MOST_KEPT):
            del _kept[next(iter(_kept))]
        call, trial, expected = pickle.loads(job)  # noqa: S301  (from the process that started this one)
        if not np.allclose(call(trial).values, expected, rtol=1e-9, atol=0, equal_nan=True):
            raise TajaxError("The function rests on code or on a state that did not travel with it.")
        _kept[name] = call, len(job)
    return _kept[name][0](weights)


class SharedCalls:
    def __init__(self, call: FrameCall, seconds: float) -> None:
        """`seconds` is what one call takes."""
        self.call, self.seconds = call, seconds
        self.name, self.job = uuid.uuid4().hex, b""
        self.helpers = helpers.count()
        self.trial: Future[Results | None] | None = None  # in another process
        self.jobs_owed = 0  # to helpers that had none

    def expect(self, seconds: float, shares: np.ndarray) -> None:
        """Start the other processes if so much work is ahead. Each must first give this one's answers."""
        if not self.helpers or self.trial is not None or seconds <= _WORTH_STARTING:
            return
        import cloudpickle

        weights = shares * np.random.default_rng(0).standard_exponential((_TRIALS, len(shares)))
        expected = self.call(weights).values
        with contextlib.suppress(Exception):  # the function may not pickle, or no process may start
            self.job = cloudpickle.dumps((self.call, weights, expected))
            if len(self.job) <= _MOST_KEPT and np.isfinite(expected).any():
                self.trial = helpers.pool.begin(_call_in_a_helper, self.name, self.job, weights[:0])
        if self.trial is None:
            self.helpers, self.job = 0, b""

    def _is_sharing(self) -> bool:
        return bool(self.helpers) and self.trial is not None and self.trial.done() and not self.trial.exception()

    def _submit(self, weights: np.ndarray) -> Future[Results | None]:
        """The frame may be large, so it goes only when a helper has asked for it."""
        job, self.jobs_owed = self.job if self.jobs_owed else None, max(self.jobs_owed - 1, 0)
        return helpers.pool.submit(_call_in_a_helper, self.name, job, weights)

    def __call__(self, weights: np.ndarray, advance: Callable[[int], None]) -> list[Results]:
        length = max(round(_PIECE / self.seconds), 1)
        waiting = collections.deque(range(0, len(weights), length))
        running, finished = dict[Future[Results | None], int](), dict[int, Results]()

        def finish(first: int, results: Results) -> None:
            finished[first] = results
            advance(len(results.values))

        try:
            while waiting or running:
                while len(waiting) > 1 and len(running) < 2 * self.helpers and self._is_sharing():
                    try:
                        running[self._submit(weights[waiting[0] : waiting[0] + length])] = waiting[0]
                        waiting.popleft()
                    except RuntimeError:
                        self.helpers = 0
                if waiting:
                    first = waiting.popleft()
                    finish(first, self.call(weights[first : first + length]))
                for future in concurrent.futures.wait(running, 0 if waiting else None, "FIRST_COMPLETED").done:
                    first = running.pop(future)
                    if future.exception() is not None:
                        self.helpers = 0
                        waiting.append(first)
                    elif (results := future.result()) is None:
                        self.jobs_owed += 1
                        waiting.append(first)
                    else:
                        finish(first, results)
        except BaseException:  # an interrupt too
            if self.trial is not None:
                self.helpers = 0
                helpers.pool.stop()
            raise
        return [finished[first] for first in sorted(finished)]
