"""A study's pace against the size of its batches, on whatever device is there."""

from benchmarks.batches import pace
from benchmarks.timing import Isolated


def run(is_on_cpu: bool) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for draws in (200, 10_000):
        for batch in (1, 8, 64, 256) if is_on_cpu else (1, 8, 64, 256, 1024, 4096):
            with Isolated(pace, batch, draws) as measure:
                rate, on_host = measure()[1]
            rows.append(
                {
                    "draws": draws,
                    "batch": batch,
                    "data sets/s": rate,
                    "million draws/s": rate * draws / 1e6,
                    "on the host": f"{on_host:.0%}",
                }
            )
    return rows
