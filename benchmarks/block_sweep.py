"""Time against the number of draws in a block, to choose TAJAX_BLOCK_DRAWS for a device."""

import os
from typing import Any

from benchmarks.cases import CASES, Side
from benchmarks.timing import Isolated


def _side(name: str, block: str) -> Side:
    os.environ["TAJAX_BLOCK_DRAWS"] = block
    return CASES[name].ours()


def run(on_cpu: bool) -> list[dict[str, Any]]:
    rows = []
    for name in ("mean", "aipw", "nhefs"):
        for block in ("", *(str(4**power) for power in (range(2, 6) if on_cpu else range(4, 9)))):
            row: dict[str, Any] = {"work": CASES[name].work, "draws in a block": block or "default"}
            try:
                with Isolated(_side, name, block) as side:
                    row["warm, s"] = min(side(seed)[0] for seed in range(4))
            except RuntimeError as error:  # most likely the device's memory
                row["failure"] = str(error).partition("\n")[0][:80]
            rows.append(row)
    return rows
