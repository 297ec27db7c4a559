"""The one pool of further processes, which serves long studies and slow Python functions alike.

A helping process imports this, so it must not import JAX.
"""

import concurrent.futures
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, TypeVar

from tajax.engine.machine import before_exit, cores, end_with, host_memory
from tajax.errors import TajaxError

if TYPE_CHECKING:
    import loky

R = TypeVar("R")

IDLE = 20.0  # seconds after which a process ends; until then it serves the next fit or study too
MEMORY_EACH = 2**31
_ENVIRONMENT = {
    # A helper would not inherit a choice made through `jax.config`, and would take most of a GPU's memory.
    "JAX_PLATFORMS": "cpu",
    # It has one core, and no helpers of its own.
    "TAJAX_PROCESSES": "0",
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "LOKY_MAX_CPU_COUNT"), "1"),
}


def count() -> int:
    """How many processes may help this one."""
    if not (chosen := os.environ.get("TAJAX_PROCESSES", "")):
        return max(min(cores(), host_memory() // MEMORY_EACH) - 1, 0)
    if not chosen.isdecimal():
        raise TajaxError(f"TAJAX_PROCESSES must be a whole number, not {chosen!r}.")
    return min(int(chosen), cores() - 1)


def _start_helping(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on
    end_with(parent)


def _imports() -> dict[str, object]:
    """A module gets a new spec each time that it is loaded. Asking a lazy module in the usual way would load it."""
    modules = {name: each for name, each in sys.modules.copy().items() if issubclass(type(each), type(sys))}
    return {name: object.__getattribute__(each, "__dict__").get("__spec__") for name, each in modules.items()}


class _Pool:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.executor: loky.ProcessPoolExecutor | None = None
        self.owner, self.size = 0, 0
        self.imports: dict[str, object] = {}

    def begin(self, trial: Callable[..., R], *arguments: object) -> Future[R]:
        """Submit a job's first call, to processes that have no module which was since reloaded here."""
        with self.lock:
            imports = _imports()
            if self.size != count() or any(imports.get(name, spec) is not spec for name, spec in self.imports.items()):
                self.stop()
            self.imports |= imports
            try:
                return self._started().submit(trial, *arguments)
            except concurrent.futures.BrokenExecutor:  # a process died in an earlier job
                self.stop()
                self.imports = imports
                return self._started().submit(trial, *arguments)

    def _started(self) -> "loky.ProcessPoolExecutor":
        import loky

        if self.owner != os.getpid():  # a forked process cannot use its parent's
            self.executor, self.owner = None, os.getpid()
            before_exit(self.stop)
        if self.executor is None:
            self.size = count()
            self.executor = loky.ProcessPoolExecutor(
                self.size, timeout=IDLE, initializer=_start_helping, initargs=(self.owner,), env=_ENVIRONMENT
            )
        return self.executor

    def submit(self, function: Callable[..., R], *arguments: object) -> Future[R]:
        """Raises a RuntimeError if the pool has stopped or broken since `begin`."""
        with self.lock:
            if self.executor is None:
                raise RuntimeError("The helping processes have stopped.")
            return self.executor.submit(function, *arguments)

    def stop(self) -> None:
        """Whatever they were doing fails, and is left to those who submitted it."""
        with self.lock:
            executor, self.executor, self.imports = self.executor, None, {}
            if executor is not None and self.owner == os.getpid():
                executor.shutdown(wait=True, kill_workers=True)


pool = _Pool()
