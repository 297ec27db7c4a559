"""The plots of coverage and of success."""

import functools

import numpy as np
import pandas as pd
from matplotlib import colormaps

from tajax.errors import listed
from tajax.results.display.plots import Figure, legend, panels

_STYLES = {
    "tab": ("θ-augmented", "#0072B2", "o"),
    "bb": ("Bayesian bootstrap", "#E69F00", "s"),
    "bel": ("Empirical likelihood", "#009E73", "^"),
    "gb": ("General Bayes", "#CC79A7", "D"),
}


def coverage_figure(metrics: pd.DataFrame, level: float) -> Figure:
    cells = list(metrics.groupby(["scenario", "parameter"], sort=False))
    across = max(min(len(cells), 3 if len(cells) <= 9 else 5), 1)
    down = max(-(-len(cells) // across), 1)
    figure = Figure(figsize=(max(3.4 * across + 0.6, 6.5), 2.7 * down + 0.9), layout="constrained")
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    sizes = sorted(set(metrics.n))
    methods = list(dict.fromkeys(metrics.method))
    for axes, ((scenario, parameter), panel) in zip(grid, cells, strict=False):
        axes.axhline(level, color="0.4", linewidth=1, linestyle="--")
        for index, method in enumerate(methods):
            rows = panel[panel.method == method].sort_values("n")
            label, colour, marker = _STYLES[method]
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
    for axes in grid[len(cells) :]:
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


def success_figure(table: pd.DataFrame) -> Figure:
    """A panel for each curve and method. With one true effect, n takes its place on the axis."""
    cells = list(table.groupby(["analysis", "parameter", "curve", "method"], sort=False))
    has_several = len({key[:-1] for key, _ in cells}) > 1
    figure, grid = panels(max(len(cells), 1), 3 if len(cells) != 4 else 2, height=3.3)
    sizes = sorted(set(table.n))
    colours = colormaps["viridis"](np.linspace(0.8, 0, len(sizes)) if sizes[1:] else [0.3])
    for axes, ((*_, curve, method), cell) in zip(grid, cells, strict=False):
        draw = functools.partial(axes.errorbar, marker="o", markersize=4, linewidth=1.4)
        if cell.truth.nunique() > 1:
            for n, rows in cell.sort_values("truth").groupby("n"):
                colour = colours[sizes.index(n)]
                draw(rows.truth, rows.success, 2 * rows.success_se, color=colour, label=f"n = {n:,}")
            axes.set_xlabel(f"true {cell.parameter.iloc[0]}", parse_math=False)
        else:
            rows = cell.sort_values("n")
            draw(rows.n, rows.success, 2 * rows.success_se, color=_STYLES[method][1])
            axes.set_xlabel("rows in a data set")
        axes.axhline(1 - cell.threshold.iloc[0], color="0.4", linewidth=1, linestyle="--", label="1 − threshold")
        name = curve or (listed(list(cell.scenario.unique()), 2) if has_several else "")
        title = ": ".join(filter(None, [name, _STYLES[method][0]]))
        axes.set_title(f"{title}\n{cell.rule.iloc[0]}", fontsize=10, parse_math=False)
        axes.set(ylim=(-0.02, 1.02), ylabel="share of successes, ± 2 s.e.")
    legend(figure, grid)
    return figure
