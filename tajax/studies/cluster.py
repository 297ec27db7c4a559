"""Run a study's batches on a Dask cluster."""

import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

from tajax.engine import runtime
from tajax.errors import TajaxError, collecting_warnings, one_line
from tajax.studies.batches import run_batch
from tajax.studies.checkpoint import Row, file_name
from tajax.studies.plan import Plan, Task
from tajax.studies.setup import Setup, SharedQ
from tajax.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

_POLL = 0.05  # seconds
_WORKER_CHECK_DELAY = 5.0  # seconds without a result before we ask whether there are workers
_lock = threading.Lock()
_setups: dict[tuple[str, int], Setup] = {}


def _run_on_worker(job: tuple[str, str, Plan, list[SharedQ | None]], task: Task) -> list[Row]:
    token, version, plan, shared = job
    if version != __version__:
        raise TajaxError(f"A worker has tajax {__version__}, and the client {version}. Install the same on all.")
    # Traced functions cannot travel, so each process traces the scenario again, once.
    with _lock, collecting_warnings(quiet=True):
        if (token, task.scenario) not in _setups:
            for key in [key for key in _setups if key[0] != token]:
                del _setups[key]
            _setups[token, task.scenario] = Setup.of(plan, plan.scenarios[task.scenario]).with_q(shared[task.scenario])
        setup = _setups[token, task.scenario]
    with runtime.as_worker(), runtime.one_blas_thread():
        return run_batch(plan, setup, task)


@contextlib.contextmanager
def connected(client: "Client | str | None") -> Iterator["Client | None"]:
    """The user's client, which stays open, or one of ours for a scheduler's address."""
    if not isinstance(client, str):
        if client is not None and not hasattr(client, "submit"):
            raise TajaxError(f"client must be a dask.distributed.Client or a scheduler's address, not {client!r:.60}.")
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise TajaxError("Running on a cluster needs the `dask` extra: pip install '.[dask]'.") from None
    try:
        ours = Client(client, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TajaxError(
            f"Cannot reach a Dask scheduler at {client!r} ({one_line(error)}). Check that it runs."
        ) from None
    with ours:
        yield ours


def count_workers(client: "Client") -> int | None:
    """None if the scheduler has gone."""
    with contextlib.suppress(OSError, CancelledError):
        return len(client.nthreads()) if client.status == "running" else None
    return None


def run_on_cluster(
    client: "Client", plan: Plan, setups: list[Setup], shared: list[SharedQ | None], tasks: list[Task], saved: bool
) -> Iterator[tuple[Task, list[Row]]]:
    """Yield batches as they finish. Dask runs again whatever a lost worker held, but only a few times."""
    import cloudpickle

    token = uuid.uuid4().hex
    pickled = cloudpickle.dumps((token, __version__, plan, shared))
    futures: list[Future] = []

    def attempt(batches: list[Task]) -> Iterator[tuple[Task, list[Row] | None]]:
        # As the result of a task, unlike scattered data, the job outlives the worker that held it. As bytes, it is
        # not searched for Dask's own collections. New keys clear the record of the workers that died.
        name = uuid.uuid4().hex
        job = client.submit(cloudpickle.loads, pickled, key=f"tajax-job-{name}")
        futures.append(job)
        pending = {
            client.submit(_run_on_worker, job, task, key=f"tajax-batch-{name}-{index}", priority=-index): task
            for index, task in enumerate(batches)
        }
        futures.extend(pending)
        return _as_finished(client, pending)

    try:
        suspects = []
        for task, rows in attempt(tasks):
            if rows is None:
                suspects.append(task)
            else:
                yield task, rows
        # Dask blames every batch that a dying worker held, even in its queue. Only one that kills alone is at fault.
        for task in suspects:
            [(_, rows)] = attempt([task])
            yield task, rows or _failed(setups[task.scenario], task, saved)
    except Exception as error:
        if isinstance(error, TajaxError) or not (isinstance(error, OSError | CancelledError) or _is_lost(client)):
            raise
        mend = (
            "The finished batches are saved. Start it, and run the study again with the same folder to resume."
            if saved
            else "Start it and run the study again, with out= so that it can resume."
        )
        raise TajaxError(f"The Dask scheduler was lost, or cancelled the study. {mend}") from None
    finally:
        with contextlib.suppress(OSError, CancelledError):
            if not _is_lost(client):
                client.cancel(futures)


def _is_lost(client: "Client") -> bool:
    return client.status != "running"


def _as_finished(client: "Client", pending: "dict[Future, Task]") -> Iterator[tuple[Task, list[Row] | None]]:
    """A batch has no rows if Dask gave it up. We poll, as Dask's own waiting sees no workers leave."""
    from distributed import KilledWorker

    heard, had_workers = time.monotonic(), True
    while pending:
        for future in [future for future in pending if future.done()]:
            try:
                rows = future.result(timeout=_WORKER_CHECK_DELAY)
            except KilledWorker:
                rows = None
            except Exception as error:
                if future.status == "error" and not isinstance(error, TajaxError):
                    raise TajaxError(
                        f"A worker failed ({one_line(error)}). Check that it has the client's packages and enough "
                        "memory, and run the study again."
                    ) from error
                if isinstance(error, TimeoutError):  # its worker died before handing over the rows
                    continue
                raise
            yield pending.pop(future), rows
            future.release()
            heard, had_workers = time.monotonic(), True
        if pending and _is_lost(client):
            raise CancelledError
        if time.monotonic() - heard > _WORKER_CHECK_DELAY:
            workers = count_workers(client)
            if workers == 0 and had_workers:
                logging.getLogger("tajax").warning(
                    "The Dask scheduler has no workers. Waiting for one; start it with: dask worker %s",
                    client.scheduler.address,
                )
            heard, had_workers = time.monotonic(), workers != 0
        time.sleep(_POLL)


def _failed(setup: Setup, task: Task, saved: bool) -> list[Row]:
    """The rows of a batch that no worker survived."""
    failure = "This batch killed every worker that took it. See their logs; they may need more memory."
    failure += f" To run it again, delete checkpoint/{file_name(task)}." * saved
    cell = {"scenario": setup.scenario.name, "n": task.n, "method": task.method, "warning": "", "failure": failure}
    return [cell | {"dataset": dataset, "parameter": name} for dataset in task.datasets for name in setup.regions]
