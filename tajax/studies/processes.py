"""Run a study's batches on this machine. A long one gets a process for each further core.

Simulating, and the fits that go alone, spend their time in Python, where threads take turns. A process takes seconds to
start, so the threads begin alone, and hand their batches over once one is ready. Whatever it cannot do is done here.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future

import cloudpickle

from tajax.engine import helpers, runtime, source
from tajax.engine.machine import cores
from tajax.errors import TajaxError, collecting_warnings
from tajax.studies.batches import run_batch
from tajax.studies.checkpoint import Row
from tajax.studies.plan import Plan, Task
from tajax.studies.setup import Setup, SharedQ

_WORTH_STARTING = 8.0  # seconds of work that seem to be left


@functools.lru_cache(maxsize=1)
def _unpacked(job: bytes) -> tuple[Plan, list[Setup]]:
    plan, shared, code, expected = cloudpickle.loads(job)
    if code is None or code != source.digest():
        raise TajaxError("The files of tajax have changed since the study's program read them.")
    setups = [Setup.of(plan, scenario) for scenario in plan.scenarios]
    if repr([setup.describe(plan) for setup in setups]) != expected:
        raise TajaxError("The scenarios rest on a state of the program that did not travel with them.")
    return plan, [setup.with_q(q) for setup, q in zip(setups, shared, strict=True)]


def _run_in_a_process(job: bytes, task: Task | None) -> list[Row]:
    with collecting_warnings(quiet=True), runtime.as_worker(), runtime.one_blas_thread():
        plan, setups = _unpacked(job)
        return [] if task is None else run_batch(plan, setups[task.scenario], task)


class _Processes:
    last_used = -helpers.IDLE

    def __init__(self, plan: Plan, setups: list[Setup], shared: list[SharedQ | None], batches: int) -> None:
        self.plan, self.setups, self.shared = plan, setups, shared
        self.count = helpers.count() if runtime.on_cpu() and not runtime.is_worker() else 0
        self.free, self.lock = threading.Semaphore(0), threading.Lock()
        self.left, self.durations = batches, list[float]()
        self.job: bytes | None = None

    def _is_worth_starting(self) -> bool:
        """The first batches include compiling, so the pace is taken from the last few."""
        recent, threads = self.durations[cores() :][-4:], cores()
        is_long = len(recent) > 1 and sum(recent) / len(recent) * self.left / threads >= _WORTH_STARTING
        return self.count > 0 and (is_long or time.monotonic() - _Processes.last_used < helpers.IDLE / 2)

    def _start(self) -> None:
        def announce(future: Future) -> None:
            if future.exception() is None:
                self.free.release()

        described = repr([setup.describe(self.plan) for setup in self.setups])
        self.job = cloudpickle.dumps((self.plan, self.shared, source.digest(), described))
        helpers.pool.begin(_run_in_a_process, self.job, None).add_done_callback(announce)
        for _ in range(self.count - 1):
            helpers.pool.submit(_run_in_a_process, self.job, None).add_done_callback(announce)

    def run(self, task: Task) -> tuple[Task, list[Row]]:
        self.left, began = self.left - 1, time.monotonic()
        # A scenario may not pickle, and a process may not start or may die. None of that is the study's fault.
        with contextlib.suppress(Exception):
            if self._is_worth_starting() and self.lock.acquire(blocking=False):
                self._start()
            if self.job and self.free.acquire(blocking=False):
                rows = helpers.pool.submit(_run_in_a_process, self.job, task).result()
                self.free.release()
                _Processes.last_used = time.monotonic()
                return task, rows
        rows = run_batch(self.plan, self.setups[task.scenario], task)
        self.durations.append(time.monotonic() - began)
        return task, rows


def run_here(
    plan: Plan, setups: list[Setup], shared: list[SharedQ | None], tasks: list[Task]
) -> Iterator[tuple[Task, list[Row]]]:
    return runtime.parallel_map(_Processes(plan, setups, shared, len(tasks)).run, tasks)
