"""The picture of a tipping point."""

import numpy as np

from tajax.results.decisions.borrowing import Tipping
from tajax.results.display.plots import BLUE, GREY, ORANGE, RELIABLE, Figure, legend, panels


def tipping_figure(tipping: Tipping, level: float) -> Figure:
    figure, (left, right) = panels(2, 2, height=3.2)
    # A small weight on either part can decide, so the ends get more points.
    weights = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
    index = tipping.names.index(tipping.parameter)
    rows = []
    for weight in weights:
        draws = tipping.under(weight)
        if not draws.effective:
            rows.append((0, *[np.nan] * 4))
            continue
        levels = [(1 - level) / 2, 0.5, (1 + level) / 2]
        marks = np.quantile(draws.theta[index], levels, weights=draws.weights, method="inverted_cdf")
        rows.append((draws.effective, tipping.probability(draws), *marks))
    effective, probability, lower, median, upper = np.array(rows).T
    sure = np.where(effective >= RELIABLE, 1, np.nan)
    left.plot(weights, sure * probability, color=BLUE, linewidth=2)
    left.axhline(tipping.rule.threshold, color=GREY, linewidth=1, linestyle="--", label="threshold")
    left.set_ylabel(f"P({tipping.rule.condition.text})", parse_math=False)
    left.ticklabel_format(axis="y", useOffset=False)
    right.fill_between(
        weights, sure * lower, sure * upper, color=BLUE, alpha=0.18, linewidth=0, label=f"{100 * level:g}% interval"
    )
    right.plot(weights, sure * median, color=BLUE, linewidth=2)
    right.set_ylabel(tipping.parameter, parse_math=False)
    point = tipping.point()
    for axes, values in ((left, probability), (right, median)):
        if np.isnan(sure).any():
            axes.plot(weights[np.isnan(sure)], values[np.isnan(sure)], "x", color=GREY, label="too few effective draws")
        axes.axvline(tipping.weight, color=ORANGE, linewidth=1.5, label="your prior")
        if point is not None:
            axes.axvline(point, color="black", linewidth=1.2, linestyle=":", label=f"tipping point, {point:.2f}")
        axes.set(xlim=(-0.02, 1.02), xlabel="weight on the informative component")
    legend(figure, [left, right])
    return figure
