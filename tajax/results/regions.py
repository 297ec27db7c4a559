"""Credible intervals from equally weighted draws."""

from typing import Literal

import numpy as np

from tajax.engine.point_masses import point_masses


def equal_tailed(values: np.ndarray, level: float) -> tuple[float, float]:
    """It ends on point masses, where there are any, and never between two."""
    method: Literal["inverted_cdf", "linear"] = "inverted_cdf" if point_masses(values).exist else "linear"
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], method=method)
    return float(lower), float(upper)


def shortest(values: np.ndarray, level: float) -> tuple[float, float]:
    """The shortest interval that holds the given share: the highest-density one, if there is one mode."""
    ordered = np.sort(values, axis=None)
    held = min(max(int(np.ceil(level * len(ordered))), 1), len(ordered))
    lower, upper = ordered[: len(ordered) - held + 1], ordered[held - 1 :]
    start = int(np.argmin(widths := upper - lower))
    if point_masses(values).exist:  # several may be as short, so take the one that holds most
        ties = np.flatnonzero(widths <= widths[start] + 4 * np.spacing(abs(lower[start]) + abs(upper[start])))
        start = ties[np.argmax(np.searchsorted(ordered, upper[ties], "right") - np.searchsorted(ordered, lower[ties]))]
    return float(lower[start]), float(upper[start])
