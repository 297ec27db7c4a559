"""Results as a Markdown table and a plot."""

from pathlib import Path
from typing import Any


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def table(rows: list[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([_cell(row.get(name)) for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot_ratios(rows: list[dict[str, Any]], machine: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.2 + 0.5 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), range(len(rows))
    axes.barh(places, [row["ratio"] - 1 for row in rows], 0.6, left=1, color="#0072B2")
    for place, row in enumerate(rows):
        axes.text(1.1 * row["ratio"], place, f"{row['ratio']:.3g}×", va="center")
    axes.set_yticks(places, [f"{row['work']}\nagainst {row['peer']}" for row in rows], fontsize=8)
    axes.set(xscale="log", xlim=(1, 2.5 * max(row["ratio"] for row in rows)))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.invert_yaxis()
    axes.set_title(f"Times as fast as the peer, warm ({machine})", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
