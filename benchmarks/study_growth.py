"""How a study's time and memory grow with its data sets, and what its own processes gain over threads."""

import os
from collections.abc import Callable

from benchmarks.batches import power_study
from benchmarks.timing import Isolated

_DRAWS = 200  # so few that most of the work is on the host


def _runner(has_processes: bool) -> Callable[[int], object]:
    if not has_processes:
        os.environ["TAJAX_PROCESSES"] = "0"
    return lambda datasets: power_study(_DRAWS, datasets)()


def run() -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for has_processes, counts in ((False, (1_000, 10_000, 100_000)), (True, (100_000,))):
        with Isolated(_runner, has_processes) as study:
            study(1_000)  # compile
            for datasets in counts:
                seconds = study(datasets)[0]
                rows.append(
                    {
                        "data sets": datasets,
                        "runs in": "processes" if has_processes else "threads",
                        "warm, s": seconds,
                        "ms each": 1e3 * seconds / datasets,
                        "peak of the main process, MB": study.peak_megabytes(),
                    }
                )
    return rows
