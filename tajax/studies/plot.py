"""The coverage plot."""

import numpy as np
import pandas as pd

from tajax.results.plots import Figure

_STYLES = {
    "tab": ("θ-augmented", "#0072B2", "o"),
    "bb": ("Bayesian bootstrap", "#E69F00", "s"),
    "bel": ("Empirical likelihood", "#009E73", "^"),
    "gb": ("General Bayes", "#CC79A7", "D"),
}


def coverage_figure(metrics: pd.DataFrame, level: float) -> Figure:
    panels = list(metrics.groupby(["scenario", "parameter"], sort=False))
    across = max(min(len(panels), 3 if len(panels) <= 9 else 5), 1)
    down = max(-(-len(panels) // across), 1)
    figure = Figure(figsize=(max(3.4 * across + 0.6, 6.5), 2.7 * down + 0.9), layout="constrained")
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    sizes, methods = sorted(set(metrics.n)), list(dict.fromkeys(metrics.method))
    for axes, ((scenario, parameter), panel) in zip(grid, panels, strict=False):
        axes.axhline(level, color="0.4", linewidth=1, linestyle="--")
        for index, method in enumerate(methods):
            rows, (label, colour, marker) = panel[panel.method == method].sort_values("n"), _STYLES[method]
            positions = np.searchsorted(sizes, rows.n) + 0.06 * (index - (len(methods) - 1) / 2)
            axes.errorbar(
                positions,
                rows.coverage,
                2 * rows.coverage_se,
                color=colour,
                marker=marker,
                markersize=4,
                linewidth=1.2,
                label=label,
            )
        axes.set_xticks(range(len(sizes)), [f"{n:,}" for n in sizes])
        axes.set_xlim(-0.4, len(sizes) - 0.6)
        axes.set_title(f"{scenario}: {parameter}", fontsize=10, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    figure.supxlabel("Rows in a data set", fontsize=10)
    figure.supylabel(f"Coverage of the {100 * level:g}% region, ± 2 s.e.", fontsize=10)
    figure.legend(
        *grid[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        frameon=False,
        fontsize=9,
        columnspacing=1,
    )
    return figure
