"""The coverage of the default's 95% intervals under a vague prior, beside its peers'. It resumes if interrupted."""

import argparse
import hashlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import report
from benchmarks.coverage import clusters, endpoints, estimands, evaluations, hard_cases
from benchmarks.coverage.cell import Cell
from benchmarks.coverage.intervals import judged
from tajax.engine.machine import cores
from tajax.engine.runtime import as_worker, one_blas_thread

TABLES = {"hard": hard_cases.cells, "clusters": clusters.cells, "estimands": estimands.cells}
TABLES |= {"evaluations": evaluations.cells, "endpoints": endpoints.cells}


def results(table: str, index: int, datasets: int, seed: int, out: Path) -> pd.DataFrame:
    """A row for each data set of one cell."""
    cell = TABLES[table]()[index]
    path = out / f"{hashlib.sha1(cell.label.encode()).hexdigest()[:12]}-{seed}-{datasets}.csv"
    if not path.exists():
        with as_worker(), one_blas_thread():
            rows = pd.DataFrame([judged(cell, seed, dataset) for dataset in range(datasets)], dtype=float)
        rows.to_csv(partial := path.with_suffix(".partial"), index=False)
        partial.replace(path)
    return pd.read_csv(path)


def summary(cell: Cell, rows: pd.DataFrame) -> dict[str, object]:
    def misses(method: str) -> tuple[float, float]:
        """In per cent: the truth lies below the interval, and above it."""
        low, high = rows[[f"{method}_low", f"{method}_high"]].dropna().to_numpy().T
        return 100 * np.mean(cell.truth < low), 100 * np.mean(cell.truth > high)

    widths = {method: rows[f"{method}_high"] - rows[f"{method}_low"] for method in ("fit", "jackknife")}
    return {
        "θ": cell.name,
        "law": cell.law,
        "n": cell.n,
        **{method: 100 - sum(misses(method)) for method in ("fit", "jackknife", "bootstrap")},
        **dict(zip(("below", "above"), misses("fit"), strict=True)),
        "width": (widths["fit"] / widths["jackknife"]).median(),
        "wild": 100 * rows["wild"].mean() if "wild" in rows else np.nan,
        "evalstats": 100 - sum(misses("peer")) if cell.peer else np.nan,
        "over evalstats": (widths["fit"] / (rows.peer_high - rows.peer_low)).median() if cell.peer else np.nan,
        "warned": 100 * rows["warned"].mean(),
        "made-up rows": 100 * rows["made_up_rows"].mean(),
        "refused": int(rows["fit_low"].isna().sum()),
    }


def as_markdown(found: pd.DataFrame, has_a_row_for_each_size: bool) -> str:
    """Bold marks a coverage below 93%."""
    rows: dict[tuple[object, ...], dict[str, object]] = {}
    for each in found.to_dict("records"):
        ours = f"**{each['fit']:.1f}**" if each["fit"] < 93 - 1e-9 else f"{each['fit']:.1f}"
        peers = [f"{each[name]:.1f}" for name in ("jackknife", "bootstrap", "wild") if not np.isnan(each[name])]
        entry = f"{ours} ({each['below']:.1f}, {each['above']:.1f}); {' / '.join(peers)}; {each['width']:.2f}"
        if not np.isnan(each["evalstats"]):
            entry += f"; *{each['evalstats']:.1f}, {each['over evalstats']:.2f}*"
        label = {name: each[name] for name in ("θ", "law", "n")[: 2 + has_a_row_for_each_size]}
        column = "result" if has_a_row_for_each_size else f"n = {each['n']}"
        rows.setdefault(tuple(label.values()), label)[column] = entry
    return report.table(list(rows.values()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--only", nargs="+", metavar="TEXT", default=[""], help="cells whose names hold one of these")
    parser.add_argument("--datasets", type=int, default=800, help="for each cell")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=cores())
    parser.add_argument("--out", type=Path, default=Path("out/coverage"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for table in options.tables:
            cells = {j: cell for j, cell in enumerate(TABLES[table]()) if any(x in cell.label for x in options.only)}
            futures = [pool.submit(results, table, j, options.datasets, options.seed, options.out) for j in cells]
            rows = []
            for cell, future in zip(cells.values(), futures, strict=True):
                rows.append(summary(cell, future.result()))
                print(*(f"{x:.4g}" if isinstance(x, float) else x for x in rows[-1].values()), sep=" | ", flush=True)
            (found := pd.DataFrame(rows)).to_csv(options.out / f"{table}.csv", index=False)
            (options.out / f"{table}.md").write_text(as_markdown(found, table == "hard") + "\n", encoding="utf-8")
