"""Set the results of the paper's configs beside the figures that it publishes.

Usage: python -m benchmarks.paper MEAN_VARIANCE_FOLDER MISSING_AT_RANDOM_FOLDER ALL_DRAWS_FOLDER [NARROW_BASE_FOLDER]
"""

import sys

import numpy as np
import pandas as pd

import tajax
from benchmarks import report

_METRICS = ("coverage", "size", "bias", "risk")
# Meng and Stephens, Tables 1 to 3: for tab, bb, bel and gb in turn. Text keeps the digits that were printed.
_MEAN_VARIANCE = {
    ("joint", 20): "0.98 30 | 0.80 30 | 0.84 26 | 0.78 26",
    ("joint", 50): "0.96 15 | 0.88 14 | 0.89 13 | 0.87 13",
    ("mean", 20): "0.95 2.61 0.05 0.92 | 0.93 2.70 0.10 1.03 | 0.95 2.59 0.08 0.91 | 0.93 2.63 0.06 0.93",
    ("mean", 50): "0.94 1.73 0.04 0.40 | 0.92 1.76 0.01 0.42 | 0.94 1.79 0.02 0.42 | 0.94 1.77 0.05 0.41",
    ("variance", 20): "1.00 9.6 0.6 11 | 0.83 9.6 1.0 17 | 0.88 8.3 0.9 10 | 0.82 8.4 1.6 11",
    ("variance", 50): "0.98 7.2 0.4 6 | 0.88 7.1 0.6 8 | 0.91 6.4 0.5 6 | 0.86 6.8 1.1 6",
}
# Table 4: for n = 20, 50, 100 and 500 in turn. "<0.01" is entered as 0.00.
_MISSING = {
    "1": "0.93 5.3 0.12 3.9 | 0.94 3.3 0.00 1.5 | 0.93 2.3 0.00 0.7 | 0.95 1.0 0.00 0.1",
    "2": "0.89 8.5 0.61 11.2 | 0.92 5.9 0.20 5.6 | 0.90 4.5 0.11 3.9 | 0.91 2.3 0.00 0.8",
    "3": "0.93 5.5 0.09 4.4 | 0.94 3.4 0.01 1.8 | 0.94 2.4 0.02 0.8 | 0.97 1.1 0.01 0.2",
    "4": "0.89 9.4 1.09 13.7 | 0.83 6.6 0.72 8.6 | 0.78 5.2 0.68 5.5 | 0.76 3.0 0.40 2.1",
}


def _beside(ours: pd.Series, published: str) -> dict[str, str]:
    """Bold marks a gap beyond the paper's rounding plus two standard errors of a difference of two such studies."""
    cells = {}
    for metric, text in zip(_METRICS, published.split(), strict=False):
        value, error = ours[metric], ours[f"{metric}_se"]
        decimals = len(text.partition(".")[2])
        differs = abs(value - float(text)) > 0.5 * 10**-decimals + 2 * np.sqrt(2) * error
        cell = f"{value:.{min(decimals + 1, 2)}f} ({text})"
        cells[metric] = f"**{cell}**" if differs else cell
    return cells


def _effect_of_fewer_draws(missing: str, with_all_draws: str) -> list[dict[str, object]]:
    """Our usual draws less the paper's number of them, on the same data sets, and the study's own standard error."""
    usual = tajax.load_study(missing)
    full = tajax.load_study(with_all_draws).results
    paired = usual.results.merge(full, on=["scenario", "n", "dataset"], suffixes=("", "_full"))
    errors, rows = usual.metrics.set_index(["scenario", "n"]), []
    for cell, pairs in paired.groupby(["scenario", "n"]):
        row = dict(zip(("scenario", "n"), cell, strict=True))
        for metric, column in zip(_METRICS, ("covers", "size", "error", "risk"), strict=True):
            row[metric] = (
                f"{(pairs[column] - pairs[f'{column}_full']).mean():+.4f} ({errors.loc[cell, f'{metric}_se']:.4f})"
            )
        rows.append(row)
    return rows


def main(mean_variance: str, missing: str, with_all_draws: str, narrow_base: str | None = None) -> None:
    ours = tajax.load_study(mean_variance).metrics.set_index(["parameter", "n", "method"])
    rows = [
        {"region": parameter, "n": n, "method": method} | _beside(ours.loc[parameter, n, method], published)
        for (parameter, n), line in _MEAN_VARIANCE.items()
        for method, published in zip(("tab", "bb", "bel", "gb"), line.split("|"), strict=True)
    ]
    print(report.table(rows), end="\n\n")
    rows = []
    cells = [tajax.load_study(missing).metrics]
    if narrow_base is not None:
        narrow = tajax.load_study(narrow_base).metrics
        cells.append(narrow.assign(scenario=narrow.scenario + "_variance_50"))
    for _, row in pd.concat(cells).sort_values(["scenario", "n"]).iterrows():
        published = _MISSING[row.scenario.split("_")[1]].split("|")[(20, 50, 100, 500).index(row.n)]
        rows.append({"scenario": row.scenario, "n": row.n} | _beside(row, published))
    print(report.table(rows), report.table(_effect_of_fewer_draws(missing, with_all_draws)), sep="\n\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
