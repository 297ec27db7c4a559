"""Run, or resume, a simulation study."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tajax.engine import runtime
from tajax.engine.progress import progress as show_progress
from tajax.errors import collecting_warnings, warn
from tajax.studies.checkpoint import Checkpoint, Row, by_dataset
from tajax.studies.cluster import connected, count_workers, run_on_cluster
from tajax.studies.fingerprints import check_finished_data, check_uses_its_generator
from tajax.studies.plan import Plan, Task
from tajax.studies.processes import run_here
from tajax.studies.result import StudyResult
from tajax.studies.scenarios import Scenario
from tajax.studies.setup import Setup, estimate_qs

if TYPE_CHECKING:
    from distributed import Client


def study(
    scenarios: Scenario | Sequence[Scenario],
    sizes: int | Sequence[int],
    methods: str | Sequence[str] = ("tab", "bb"),
    *,
    datasets: int = 300,
    draws: int | Mapping[str, int] = 2_500,
    chains: int = 4,
    seed: int = 0,
    sampler: str | None = None,
    level: float = 0.95,
    out: str | os.PathLike[str] | None = None,
    client: "Client | str | None" = None,
    progress: bool | None = None,
) -> StudyResult:
    """Measure coverage, size, bias and risk for scenarios × sizes × methods.

    The results depend on the settings alone: not on devices, workers, or how often the study was resumed.

    Args:
        scenarios: What to simulate and how to analyse it.
        sizes: The numbers of rows.
        methods: Any of "tab" (`fit`), "bb", "bel" and "gb".
        datasets: How many data sets for each scenario and size.
        draws: The draws in each chain: one number, or one for each method.
        chains: The number of chains.
        seed: The seed for data and draws alike.
        sampler: For "tab": any of those of `fit`. By default "auto", or that of the study which is resumed.
        level: The probability of the highest-density regions.
        out: A folder for the results and the checkpoint. Running again with the same one resumes.
        client: A Dask client, or a scheduler's address. By default the study uses this machine's devices.
        progress: Whether to show progress. By default, on a terminal.

    >>> from tajax import functionals as fn
    >>> normal = Scenario("normal", lambda rng, n: {"y": rng.normal(size=n)}, {"mean": 0.0}, fn.Mean("y"))
    >>> result = study(normal, sizes=100, methods="bb", datasets=20)
    >>> round(result.metrics["size"].item(), 1)  # 2 × 1.96/√100
    0.4
    """
    checkpoint = None if out is None else Checkpoint(Path(out).expanduser())
    if sampler is None:
        sampler = (checkpoint and checkpoint.sampler()) or "auto"
    plan = Plan.of(scenarios, sizes, methods, datasets, draws, chains, seed, sampler, level)
    plan = dataclasses.replace(plan, is_saved=checkpoint is not None)
    with connected(client) as cluster, runtime.one_blas_thread():
        setups = [Setup.of(plan, scenario) for scenario in plan.scenarios]
        for scenario in plan.scenarios:
            check_uses_its_generator(plan, scenario)
        settings = {name: getattr(plan, name) for name in ("datasets", "draws", "chains", "seed", "sampler", "level")}
        settings |= {
            "sizes": list(plan.sizes),
            "methods": list(plan.draws),
            "scenarios": [setup.describe(plan) for setup in setups],
        }
        rows = {}
        if checkpoint is not None:
            checkpoint.start(settings)
            rows = checkpoint.rows()
            known = {setup.scenario.name: setup.pilot.known for setup in setups}
            check_finished_data(plan, known, rows, str(checkpoint.out))

        tasks = plan.tasks(rows.__contains__)
        total = len(plan.scenarios) * len(plan.sizes) * len(plan.draws) * plan.datasets
        left = sum(len(task.datasets) for task in tasks)
        with show_progress("Fits", total, total - left, progress) as advance:
            for task, finished in _run(plan, setups, _interleaved(tasks), cluster):
                if checkpoint is not None:
                    checkpoint.save(task, finished)
                rows |= by_dataset(finished)
                advance(len(task.datasets))
        result = StudyResult.of(settings, rows)
        if checkpoint is not None:
            result.write(checkpoint.out, None if cluster is None else count_workers(cluster))
    for column, what in (("failure", "failed and are left out of the metrics"), ("warning", "raised a warning")):
        if messages := [some[0][column] for some in (rows[name] for name in sorted(rows)) if some[0][column]]:
            warn(
                f"{len(messages):,} of {total:,} fits {what}; see the results' {column} column. The first: "
                f"{messages[0]}"
            )
    return result


def _interleaved(tasks: list[Task]) -> list[Task]:
    """Advance all cells together, so that the time left is right and an unfinished study shows something of each."""
    return sorted(tasks, key=lambda task: task.first)


def _run(
    plan: Plan, setups: list[Setup], tasks: list[Task], cluster: "Client | None"
) -> Iterator[tuple[Task, list[Row]]]:
    if not tasks:
        return
    with collecting_warnings(quiet=True):
        shared = estimate_qs(plan, setups)
        setups = [setup.with_q(q) for setup, q in zip(setups, shared, strict=True)]
    if cluster is not None:
        yield from run_on_cluster(cluster, plan, setups, shared, tasks, plan.is_saved)
    else:
        yield from run_here(plan, setups, shared, tasks)
