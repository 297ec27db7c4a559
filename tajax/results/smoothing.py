"""Gaussian kernel smoothing of a histogram."""

import numpy as np


def smoothing_matrix(cells: int, width: float) -> np.ndarray:
    """Multiplies the counts, for a kernel whose sd is `width` cells."""
    offsets = np.arange(cells) - np.arange(cells)[:, None]
    kernel = np.exp(-((offsets / width) ** 2) / 2)
    return kernel / kernel[cells // 2].sum()


def smoothed(values: np.ndarray, weights: np.ndarray | None, points: np.ndarray, widen: float = 1.4) -> np.ndarray:
    """A Gaussian kernel estimate at evenly spaced `points`."""
    weights = np.ones(len(values)) if weights is None else weights
    step = points[1] - points[0]
    counts = np.histogram(values, len(points), (points[0] - step / 2, points[-1] + step / 2), weights=weights)[0]
    order = np.argsort(values)
    low, high = np.interp([0.16, 0.84], np.cumsum(weights[order]) / weights.sum(), values[order])
    width = max(widen * (high - low) / 2 * (np.sum(weights**2) / weights.sum() ** 2) ** 0.2, step / 2)
    return smoothing_matrix(len(points), width / step) @ counts / (step * weights.sum())
