"""Share the calls of a user's Python function among processes, when that pays.

A process takes seconds to start, so this one begins alone. Whatever another cannot do is done here.
"""

import collections
import concurrent.futures
import contextlib
import functools
import os
import signal
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING

import numpy as np

from tajax.engine.machine import before_exit, cores, end_with
from tajax.engine.python_calls import FrameCall, Results, call_pickled

if TYPE_CHECKING:
    import loky

_WORTH_STARTING = 3.0  # seconds of work
_PIECE = 0.1  # seconds
_IDLE = 20.0  # seconds after which a process ends; until then it serves the next fit too
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _start_helping(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on
    end_with(parent)


@functools.cache
def _pool() -> "loky.ProcessPoolExecutor":
    import loky

    before_exit(_stop_pool)
    return loky.ProcessPoolExecutor(
        cores() - 1, timeout=_IDLE, initializer=_start_helping, initargs=(os.getpid(),), env=_ONE_THREAD
    )


def _stop_pool() -> None:
    if _pool.cache_info().currsize:
        _pool().shutdown(wait=True, kill_workers=True)
        _pool.cache_clear()


class SharedCalls:
    def __init__(self, call: FrameCall, seconds: float) -> None:
        """`seconds` is what one call takes."""
        self.call, self.seconds = call, seconds
        self.pickled, self.may_share = b"", cores() > 1
        self.trial: Future[Results] | None = None  # of one call in another process
        self.expected = np.empty(0)

    def expect(self, seconds: float, weights: np.ndarray) -> None:
        """Start the other processes if so much work is ahead, and try them on these weights (1, rows)."""
        if self.may_share and self.trial is None and seconds > _WORTH_STARTING:
            import cloudpickle

            self.may_share = False
            with contextlib.suppress(Exception):  # the function may not pickle, or no process may start
                self.pickled = cloudpickle.dumps(self.call)
                self.trial = _pool().submit(call_pickled, self.pickled, weights)
                self.may_share = True
            self.expected = self.call(weights).values

    def _is_sharing(self) -> bool:
        """A function that rests on a state of this process gives another answer in another."""
        if not self.may_share or self.trial is None or not self.trial.done():
            return False
        return self.trial.exception() is None and np.allclose(self.trial.result().values, self.expected, 1e-7, 0)

    def __call__(self, weights: np.ndarray, advance: Callable[[int], None]) -> list[Results]:
        length = max(round(_PIECE / self.seconds), 1)
        waiting = collections.deque(range(0, len(weights), length))
        running, finished = dict[Future[Results], int](), dict[int, Results]()

        def finish(first: int, results: Results) -> None:
            finished[first] = results
            advance(len(results.values))

        try:
            while waiting or running:
                while len(waiting) > 1 and len(running) < 2 * (cores() - 1) and self._is_sharing():
                    try:
                        piece = weights[waiting[0] : waiting[0] + length]
                        running[_pool().submit(call_pickled, self.pickled, piece)] = waiting[0]
                        waiting.popleft()
                    except concurrent.futures.BrokenExecutor:
                        self.may_share = False
                if waiting:
                    first = waiting.popleft()
                    finish(first, self.call(weights[first : first + length]))
                for future in concurrent.futures.wait(running, 0 if waiting else None, "FIRST_COMPLETED").done:
                    if future.exception() is None:
                        finish(running.pop(future), future.result())
                    else:
                        self.may_share = False
                        waiting.append(running.pop(future))
        except BaseException:  # an interrupt too
            self.may_share = False
            raise
        finally:
            if self.trial is not None and not self.may_share:
                self.trial = None
                _stop_pool()
        return [finished[first] for first in sorted(finished)]
