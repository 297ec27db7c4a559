"""Each group's interval, before and after pooling."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from tajax.errors import TajaxError
from tajax.results.display.plots import BLUE, GREY, ORANGE, Figure, legend
from tajax.results.pooled import ALONE, LEVELS, SCALES
from tajax.results.record import Result

_MOST_LABELS = 60  # with more groups, they are sorted and go unnamed


def _levels(level: float) -> list[float]:
    return [(1 - level) / 2, 0.5, (1 + level) / 2]


def _frame(labels: Sequence[str], name: str, more: Sequence[str] = ()) -> tuple[Figure, Axes, np.ndarray]:
    """With the heights of the groups' rows, and of some more below them."""
    is_named = len(labels) <= _MOST_LABELS
    figure = Figure(figsize=(8, 1.3 + 0.32 * (len(labels) + len(more)) if is_named else 7), layout="constrained")
    axes, gap = figure.subplots(), 1 if is_named else len(labels) / 25
    heights = np.append(np.arange(len(labels)), len(labels) - 1 + gap * (1.5 + np.arange(len(more))))
    shown = slice(0 if is_named else len(labels), None)
    axes.set_yticks(heights[shown], [text[:40] for text in (*labels, *more)][shown], parse_math=False)
    axes.set_ylim(heights[-1] + 0.7 * gap, -0.7 * gap)
    axes.set_xlabel(name, parse_math=False)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(axis="y", length=0)
    return figure, axes, heights


def _intervals(axes: Axes, heights: np.ndarray, marks: np.ndarray, colour: str, label: str, marker: str = "o") -> None:
    is_crowded = len(marks) > _MOST_LABELS
    axes.hlines(heights, marks[:, 0], marks[:, 2], color=colour, linewidth=0.5 if is_crowded else 1.8, alpha=0.8)
    axes.plot(marks[:, 1], heights, marker, color=colour, markersize=1 if is_crowded else 5, label=label)


def forest_figure(posterior: Result, arrays: Mapping[str, np.ndarray], level: float) -> Figure:
    if (pooled := posterior.settings.get("pool")) is None:
        raise TajaxError("A forest plot shows groups before and after pooling. Ask the result of tajax.pool.")
    name = pooled["parameter"]
    labels = pooled["groups"]
    levels = _levels(level)
    alone = np.array([np.interp(levels, LEVELS, row) for row in arrays[ALONE]])
    after = np.array([np.quantile(posterior.draws[f"{name}[{label}]"], levels) for label in labels])
    overall = SCALES[pooled["scale"]].from_line(np.quantile(posterior.draws["overall"], levels))
    summaries = np.array([overall, np.quantile(posterior.draws["new"], levels)])
    order = np.argsort(after[:, 1]) if len(labels) > _MOST_LABELS else np.arange(len(labels))
    figure, axes, heights = _frame(labels, f"{name}: median and {100 * level:g}% interval", ["overall", "a new group"])
    axes.axvline(overall[1], color=ORANGE, linewidth=1, linestyle=":")
    _intervals(axes, heights[:-2] - 0.17, alone[order], GREY, "each group alone")
    _intervals(axes, heights[:-2] + 0.17, after[order], BLUE, "pooled")
    _intervals(axes, heights[-2:], summaries, ORANGE, "all groups", "D")
    if pooled["scale"] == "log":
        axes.set_xscale("log")
        marks = np.concatenate([alone, after, summaries])
        axes.set_xlim(max(marks[marks > 0].min(), after.min() / 30) / 1.15, marks.max() * 1.15)
        decades = np.ptp(np.log10(axes.get_xlim()))
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1,) if decades > 3 else (1, 2, 5) if decades > 1 else range(1, 10))
        )
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    legend(figure, [axes])
    return figure


def groups_figure(intervals: Mapping[str, Sequence[float]], caption: str) -> Figure:
    """For groups that are not pooled: each one's lower end, centre and upper end."""
    marks = np.array(list(intervals.values()), float)
    figure, axes, heights = _frame(list(intervals), caption)
    _intervals(axes, heights, marks[np.argsort(marks[:, 1])] if len(marks) > _MOST_LABELS else marks, BLUE, "")
    return figure
