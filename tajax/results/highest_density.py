"""The size of a highest-density region, and whether it holds a point. The region may have several parts.

A smoothed histogram only ranks the cells. They are then taken in that order until the draws in them add up to
the level, so the smoothing does not widen the region.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from tajax.engine.point_masses import PointMasses, onto_point_mass, point_masses
from tajax.results.regions import equal_tailed
from tajax.results.smoothing import smoothing_matrix

_SAMPLE = 2**12
_PIECE = 2**15
_CELLS = {1: 512, 2: 80}
_NARROWINGS = (1, 2, 4, 8)


class Region(NamedTuple):
    size: float
    covers: bool


@functools.cache
def _smoother(cells: int, half_octaves: int) -> np.ndarray:
    # The floor keeps out float32's subnormal numbers, which are slow.
    return np.maximum(smoothing_matrix(cells, 2 ** (half_octaves / 2)), 1e-28).astype(np.float32)


def _smoothed(counts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Smooth (halves, cells[, cells]) with Gaussian kernels of about these widths, in cells."""
    first, *second = (_smoother(counts.shape[1], max(round(2 * math.log2(width)), -2)) for width in widths)
    return first @ counts @ second[0] if second else counts @ first


def _best_density(counts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Narrow the rule-of-thumb kernel while each half of the draws predicts the other half better."""
    best, least = counts, np.inf
    for narrowing in _NARROWINGS:
        halves = _smoothed(counts, widths / narrowing)
        risk = np.sum(halves * (halves - 2 * counts[::-1]), dtype=float)
        if risk >= least:
            break
        best, least = halves, risk
    return best.sum(axis=0)


def _counts(draws: np.ndarray, centre: np.ndarray, to_cells: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The histogram of `to_cells` @ (draws − centre) + `offset`, made in pieces that stay in the cache."""
    size = len(draws)
    cells = _CELLS[size] + 2
    counts = np.zeros(cells**size)
    for start in range(0, draws.shape[1], _PIECE):
        positions = draws[:, start : start + _PIECE] - centre
        positions = positions * to_cells if size == 1 else to_cells @ positions
        positions += offset[:, None]
        # The outermost cells catch whatever lies beyond the grid, and are then dropped.
        index = np.clip(positions, 0, cells - 1, out=positions).astype(np.int32)
        counts += np.bincount(index[0] if size == 1 else index[0] * cells + index[1], minlength=len(counts))
    return counts.reshape((cells,) * size)[(slice(1, -1),) * size]


def _on_grid(
    draws: np.ndarray, centre: np.ndarray, whiten: np.ndarray, sample: np.ndarray, point: np.ndarray, level: float
) -> Region:
    """The `sample` and the `point` have been centred and whitened, and the `draws` have not."""
    size, count = draws.shape
    cells, margin = _CELLS[size], (1 - level) / 10
    ordered = np.sort(sample, axis=1)
    low, lower, upper, high = (ordered[:, round(at * (sample.shape[1] - 1))] for at in (margin, 0.25, 0.75, 1 - margin))
    low, step = low - 0.2 * (high - low), 1.4 * (high - low) / cells
    halves = np.array_split(draws, 2, axis=1)
    counts = np.array([_counts(half, centre, whiten / step[:, None], 1 - low / step) for half in halves], np.float32)
    spread = np.maximum(np.minimum((upper - lower) / 1.35, sample.std(axis=1)), step)
    density = _best_density(counts, 1.4 * count ** (-1 / (size + 4)) * spread / step)
    order = np.argsort(-density, axis=None)
    held = np.cumsum(counts.sum(axis=0).ravel()[order], dtype=float)
    taken = float(np.interp(level * count, np.concatenate([[0], held]), np.arange(len(held) + 1)))
    threshold = np.interp(taken - 0.5, np.arange(len(held)), density.ravel()[order])
    at_point: np.ndarray = density
    for position in (point - low) / step - 0.5:
        at_point = np.maximum(1 - np.abs(np.arange(cells) - position), 0) @ at_point
    return Region(taken * float(np.prod(step)), bool(at_point >= threshold))


def _box(draws: np.ndarray, masses: list[PointMasses], point: np.ndarray, level: float) -> Region:
    """Equal-tailed intervals that together hold at least the level, with their ends."""
    size, covers = 1.0, True
    for row, own, value in zip(draws, masses, point, strict=True):
        lower, upper = equal_tailed(row, 1 - (1 - level) / len(draws))
        size *= upper - lower
        covers &= bool(lower <= onto_point_mass(value, own) <= upper)
    return Region(size, covers)


def highest_density_region(draws: np.ndarray, point: np.ndarray, level: float = 0.95) -> Region:
    """For draws (parameters, count) in the order that they were made.

    One parameter with point masses, such as a quantile, has no density, and gets the equal-tailed interval. The
    shortest one would shun the wide gaps between the points, where the truth most often lies. Several parameters
    get a box if one has coarse point masses. Otherwise three or more get the ellipsoid that holds the level.
    """
    size, count = draws.shape
    masses = [point_masses(row) for row in draws]
    if masses[0].exist if size == 1 else any(each.are_coarse for each in masses):
        return _box(draws, masses, point, level)
    sample = draws[:, :: max(count // _SAMPLE, 1)]
    centre = np.median(sample, axis=1, keepdims=True)
    sample, point = sample - centre, point - centre[:, 0]
    if size == 1:
        return _on_grid(draws, centre, np.eye(1), sample, point, level)
    core = sample[:, np.all(np.abs(sample) <= np.quantile(np.abs(sample), 0.995, axis=1)[:, None], axis=0)]
    root = np.linalg.cholesky(np.cov(core))
    whiten, volume = np.linalg.inv(root), float(np.prod(np.diag(root)))
    sample, point = whiten @ sample, whiten @ point
    if size == 2:
        area, covers = _on_grid(draws, centre, whiten, sample, point, level)
        return Region(area * volume, covers)
    squared = float(np.quantile(np.sum((whiten @ (draws - centre)) ** 2, axis=0), level))
    return Region(volume * (math.pi * squared) ** (size / 2) / math.gamma(size / 2 + 1), bool(point @ point <= squared))
