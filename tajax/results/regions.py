"""Credible intervals from equally weighted draws."""

import numpy as np


def equal_tailed(values: np.ndarray, level: float) -> tuple[float, float]:
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
    return float(lower), float(upper)


def shortest(values: np.ndarray, level: float) -> tuple[float, float]:
    """The shortest interval that holds the given share: the highest-density one, if there is one mode."""
    ordered = np.sort(values, axis=None)
    held = min(max(int(np.ceil(level * len(ordered))), 1), len(ordered))
    start = int(np.argmin(ordered[held - 1 :] - ordered[: len(ordered) - held + 1]))
    return float(ordered[start]), float(ordered[start + held - 1])
