"""Credible intervals from equally weighted draws."""

import numpy as np

from tajax.engine.point_masses import point_masses


def equal_tailed(values: np.ndarray, level: float) -> tuple[float, float]:
    """It ends on point masses, where there are any, and never between two."""
    levels = np.array([1 - level, 1 + level]) / 2
    if point_masses(values).exist:
        lower, upper = np.quantile(values, levels, method="inverted_cdf")
        return float(lower), float(upper)
    # As `np.quantile`, whose selection takes several times as long as a sort.
    ordered, places = np.sort(values, axis=None), levels * (values.size - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    lower, upper = below + (above - below) * (places % 1)
    return float(lower), float(upper)


def shortest(values: np.ndarray, level: float) -> tuple[float, float]:
    """The shortest interval that holds the given share: the highest-density one, if there is one mode."""
    ordered = np.sort(values, axis=None)
    held = min(max(int(np.ceil(level * len(ordered))), 1), len(ordered))
    lower, upper = ordered[: len(ordered) - held + 1], ordered[held - 1 :]
    widths = upper - lower
    start = int(np.argmin(widths))
    if point_masses(values).exist:  # several may be as short, so take the one that holds most
        ties = np.flatnonzero(widths <= widths[start] + 4 * np.spacing(abs(lower[start]) + abs(upper[start])))
        start = ties[np.argmax(np.searchsorted(ordered, upper[ties], "right") - np.searchsorted(ordered, lower[ties]))]
    return float(lower[start]), float(upper[start])
