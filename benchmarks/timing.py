"""Run a function in a process of its own, so that its first call is cold and its peak memory is its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

_state: dict[str, Any] = {}


def _set_up(make: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    _state["function"] = make(*arguments)


def _timed(*arguments: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = _state["function"](*arguments)
    return time.perf_counter() - started, result


def _peak_megabytes() -> float:
    try:  # Linux's ru_maxrss starts from the parent's
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


class Isolated:
    """`make(*arguments)` runs untimed in a new process, and returns the function to time."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        self.process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self.process.submit(_set_up, make, arguments).result()

    def __call__(self, *arguments: Any) -> tuple[float, Any]:
        return self.process.submit(_timed, *arguments).result()

    def peak_megabytes(self) -> float:
        return self.process.submit(_peak_megabytes).result()

    def __enter__(self) -> "Isolated":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.shutdown()


def compile_spans() -> list[tuple[float, float]]:
    """A list that fills with the (start, end) of everything that JAX traces or compiles from now on."""
    import jax

    spans: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end)) if "/compile/" in event else None
    )
    return spans


def covered(spans: list[tuple[float, float]]) -> float:
    """The time within at least one of the spans."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total = total + max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total
