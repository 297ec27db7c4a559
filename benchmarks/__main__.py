"""Run the benchmarks on whatever device JAX finds, and write JSON, tables and a plot."""

import argparse
import importlib
import json
import os
from pathlib import Path
from typing import Any

from benchmarks import report
from benchmarks.machine import describer
from benchmarks.timing import Isolated

USUAL = (
    "main-job",
    "peers",
    "batches",
    "batch-sizes",
    "study-growth",
    "growth",
    "many-sizes",
    "conflict",
    "mixture",
    "density-models",
)
SUITES = (*USUAL, "block-sweep")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=USUAL, help="by default, all but the last")
    parser.add_argument(
        "--only", nargs="+", metavar="CASE", help="which cases of main-job or peers, such as cold or mean"
    )
    parser.add_argument("--rounds", type=int, default=5, help="warm runs of each side")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # Several processes take turns on one GPU, and a first call must really compile.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["TAJAX_CACHE_DIR"] = ""
    with Isolated(describer) as machine:
        results: dict[str, Any] = {"machine": machine()[1]}
    arguments = dict.fromkeys(("main-job", "peers"), (options.only, options.rounds))
    arguments |= dict.fromkeys(("block-sweep", "batch-sizes"), (results["machine"]["platform"] == "cpu",))
    arguments["batches"] = (options.rounds,)
    text = f"{results['machine']}\n"
    print(text, flush=True)
    for suite in options.suites:
        module = importlib.import_module(f"benchmarks.{suite.replace('-', '_')}")
        results[suite] = module.run(*arguments.get(suite, ()))
        print(section := f"## {suite}\n\n{report.table(results[suite])}\n", flush=True)
        text += f"\n{section}"
        (options.out / "results.json").write_text(json.dumps(results, indent=2))
        (options.out / "results.md").write_text(text, encoding="utf-8")
    if "peers" in results:
        report.plot_ratios(results["peers"], results["machine"]["name"], options.out / "ratios.png")


if __name__ == "__main__":
    main()
