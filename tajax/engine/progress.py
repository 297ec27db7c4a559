"""What a waiting user is told: that kernels are being compiled, and how much time is left."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from tajax.engine.runtime import is_worker

if TYPE_CHECKING:
    from rich.progress import Progress

_BAR_DELAY = 1.0  # seconds before a bar is worth drawing
_LOG_EVERY = 30.0
_said = threading.Lock()  # taken for good by the first compilation


def announce_compiling() -> None:
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    if _said.acquire(blocking=False) and sys.stderr is not None and (in_notebook or sys.stderr.isatty()):
        print("tajax is compiling for this kind of analysis. Later fits reuse the result.", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(label: str, total: int, done: int = 0, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that reports more work done. With `show=True`, a pipe gets a line now and then."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if is_worker() or not (terminal if show is None else show):
        yield lambda amount: None
        return
    started, first, logged = time.monotonic(), done, -_LOG_EVERY
    bar: Progress | None = None

    def advance(amount: int) -> None:
        nonlocal bar, done, logged
        done += amount
        elapsed = time.monotonic() - started
        minutes, seconds = divmod(round(elapsed * (total - done) / max(done - first, 1)), 60)
        status = f"{done:,} of {total:,}, {minutes}:{seconds:02} left"
        if not terminal:
            if elapsed - logged >= _LOG_EVERY or done == total:
                logged = elapsed
                print(f"{label}: {status}", file=sys.stderr, flush=True)
        elif bar is not None or (elapsed > _BAR_DELAY and done < total):
            bar = bar or _start_bar(label, total)
            bar.update(bar.task_ids[0], completed=done, status=status)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def _start_bar(label: str, total: int) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress

    bar = Progress(
        label, BarColumn(), "{task.fields[status]}", console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    bar.add_task(label, total=total, status="")
    bar.start()
    return bar
