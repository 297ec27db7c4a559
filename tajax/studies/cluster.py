"""Run a study's batches on a Dask cluster."""

import contextlib
import threading
import uuid
from collections.abc import Iterator
from typing import Any

from tajax.errors import TajaxError, collecting_warnings, one_line
from tajax.numerics import runtime
from tajax.studies.batches import run_batch
from tajax.studies.plan import Plan, Task
from tajax.studies.setup import Setup, SharedQ
from tajax.version import __version__

_lock = threading.Lock()
_setups: dict[tuple[str, int], Setup] = {}


def _run_on_worker(job: tuple[str, str, Plan, list[SharedQ | None]], task: Task) -> list[dict[str, Any]]:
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
def connected(client: Any) -> Iterator[Any]:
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


def run_on_cluster(
    client: Any, plan: Plan, shared: list[SharedQ | None], tasks: list[Task]
) -> Iterator[tuple[Task, list[dict[str, Any]]]]:
    """Yield batches as they finish. Dask runs again whatever a lost worker held."""
    import cloudpickle
    from distributed import as_completed

    token = uuid.uuid4().hex
    # As the result of a task, unlike scattered data, the job outlives the worker that held it. As bytes, it is
    # not searched for Dask's own collections.
    job = client.submit(
        cloudpickle.loads, cloudpickle.dumps((token, __version__, plan, shared)), key=f"tajax-job-{token}"
    )
    pending = {
        client.submit(_run_on_worker, job, task, key=f"tajax-batch-{token}-{index}", priority=-index): task
        for index, task in enumerate(tasks)
    }
    try:
        for future in as_completed(list(pending), loop=client.loop):
            yield pending.pop(future), future.result()
            future.release()
    finally:
        client.cancel([job, *pending])
