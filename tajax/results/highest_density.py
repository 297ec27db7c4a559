"""The size of a highest-density region, and whether it holds a point. The region may have several parts.

A smoothed histogram only ranks the cells. They are then taken in that order until the draws in them add up to
the level, so the smoothing does not widen the region. A `Grid` may have a first axis of data sets.
"""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import fft

from tajax.engine.arrays import Array
from tajax.engine.point_masses import PointMasses, onto_point_mass, point_masses
from tajax.results.regions import equal_tailed

SAMPLE = 2**10  # draws, from which a grid is laid out
_PIECE = 2**15
_CELLS = {1: (512,), 2: (80, 80)}
_SHELLS = (1024,)  # of the ellipsoid, for three or more parameters
_NARROWINGS = (1, 2, 4, 8)


class Region(NamedTuple):
    size: np.ndarray | float
    covers: np.ndarray | bool


def _best_density(counts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Smooth (data sets, halves, cells[, cells]) with Gaussian kernels of these widths, in cells, or narrower.

    The kernel is narrowed while each half of the draws predicts the other half better.
    """
    axes, cells = range(2, counts.ndim), counts.shape[-1]
    lengths = [cells * 3 // 2] * len(axes)
    inner = np.s_[..., :cells] if len(axes) == 1 else np.s_[..., :cells, :cells]
    frequencies = np.meshgrid(*map(fft.fftfreq, lengths[1:]), fft.rfftfreq(lengths[0]), indexing="ij", sparse=True)
    decay = sum(np.multiply.outer(np.pi * width, each) ** 2 for width, each in zip(widths.T, frequencies, strict=True))
    spectra = fft.rfftn(counts, lengths, axes)
    decay = np.asarray(decay, np.float32)[:, None]
    best = counts.sum(axis=1)
    least = np.full(len(counts), np.inf)
    going = np.arange(len(counts))
    for narrowing in _NARROWINGS:
        kernels = np.exp(-np.minimum(2 * decay[going] / narrowing**2, 30))  # float32's subnormal numbers are slow
        halves = fft.irfftn(spectra[going] * kernels, lengths, axes)[inner]
        risk = np.sum((halves * (halves - 2 * counts[going, ::-1])).reshape(len(going), -1), axis=1, dtype=float)
        is_better = risk < least[going]
        if not len(going := going[is_better]):
            break
        best[going], least[going] = halves[is_better].sum(axis=1), risk[is_better]
    return best


def _read(table: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each row of the table at a fractional index, which is clipped to it."""
    positions = np.clip(positions, 0, table.shape[1] - 1)
    rows = np.arange(len(table))
    cells = np.minimum(positions.astype(int), table.shape[1] - 2)
    return table[rows, cells] + (positions - cells) * (table[rows, cells + 1] - table[rows, cells])


def _cells_to_hold(counts: np.ndarray, wanted: float) -> np.ndarray:
    """How many of each row's first cells hold so many draws, with a part of the last."""
    held = np.cumsum(counts, axis=1, dtype=float)
    rows = np.arange(len(counts))
    last = np.minimum(np.count_nonzero(held <= wanted, axis=1), held.shape[1] - 1)
    return last + 1 - np.maximum(held[rows, last] - wanted, 0) / np.maximum(counts[rows, last], 1)


def _whitening(centred: np.ndarray) -> np.ndarray:
    """From all but the outermost draws."""
    distances, rank = np.abs(centred), int(0.995 * (centred.shape[-1] - 1))
    is_core = np.all(distances <= np.partition(distances, rank)[..., rank, None], axis=-2, keepdims=True)
    count = is_core.sum(axis=-1, keepdims=True)
    core = (centred - np.sum(centred * is_core, axis=-1, keepdims=True) / count) * is_core
    # Shares that add up to 1 lie on a plane, and get a thin region about it.
    return np.linalg.inv(np.linalg.cholesky(core @ core.mT / count * (1 + 1e-10 * np.eye(core.shape[-2]))))


class Grid(NamedTuple):
    """A point's position, in cells, is `to_cells` @ (point − `centre`) + `offset`; among shells, its squared length."""

    centre: np.ndarray  # (parameters, 1)
    to_cells: np.ndarray  # lower triangular
    offset: np.ndarray  # (parameters, 1)
    spreads: np.ndarray  # (parameters,), in cells

    @classmethod
    def around(cls, sample: np.ndarray, level: float) -> "Grid":
        """For a sample (parameters, ·) of the draws."""
        (size, count), margin = sample.shape[-2:], (1 - level) / 10
        centre = np.sort(sample)[..., count // 2, None]
        whiten = _whitening(sample - centre) if size > 1 else np.ones_like(centre)
        sample = whiten @ (sample - centre)
        if size not in _CELLS:
            farthest = 2 * np.quantile(np.sum(sample**2, axis=-2), 1 - margin, axis=-1)
            return cls(centre, whiten * np.sqrt(_SHELLS[0] / farthest)[..., None, None], 0 * centre, 0 * centre[..., 0])
        ordered = np.sort(sample)
        low, lower, upper, high = (ordered[..., round(at * (count - 1))] for at in (margin, 0.25, 0.75, 1 - margin))
        low, step = low - 0.2 * (high - low), 1.4 * (high - low) / _CELLS[size][0]
        spreads = np.maximum(np.minimum((upper - lower) / 1.35, sample.std(axis=-1)) / step, 1)
        return cls(centre, whiten / step[..., None], (-low / step)[..., None], spreads)

    @property
    def shape(self) -> tuple[int, ...]:
        """With a further cell at each end, for whatever lies beyond."""
        return tuple(cells + 2 for cells in _CELLS.get(self.centre.shape[-2], _SHELLS))

    def _positions(self, points: Array) -> list[Array]:
        """Along each axis of the histogram."""
        size = self.centre.shape[-2]
        centred = [points[..., j, :] - self.centre[..., j, :] for j in range(size)]
        positions = [
            sum((self.to_cells[..., i, j, None] * centred[j] for j in range(i + 1)), self.offset[..., i, :])
            for i in range(size)
        ]
        return positions if size in _CELLS else [sum((each**2 for each in positions[1:]), positions[0] ** 2)]

    def cells(self, draws: Array, xp: ModuleType) -> Array:
        """Each draw's place in the flat histogram."""
        length = self.shape[0]
        first, *second = (xp.clip(each + 1, 0, length - 1).astype(np.int32) for each in self._positions(draws))
        return first * length + second[0] if second else first

    def regions(self, counts: np.ndarray, point: np.ndarray, level: float) -> Region:
        """From the flat histograms (data sets, 2, cells) of the first and the second half of the draws."""
        size = len(point)
        count = counts[0].sum()
        volume = 1 / np.prod(np.linalg.diagonal(self.to_cells), axis=-1)
        inner = np.s_[..., 1:-1, 1:-1] if size == 2 else np.s_[..., 1:-1]
        counts = counts.reshape(len(counts), 2, *self.shape)[inner].astype(np.float32)
        positions = self._positions(point[:, None])
        both = counts.sum(axis=1).reshape(len(counts), -1)
        if size not in _CELLS:
            squared = _cells_to_hold(both, level * count)
            ball = (math.pi * squared) ** (size / 2) / math.gamma(size / 2 + 1)
            return Region(volume * ball, np.asarray(positions[0][:, 0] <= squared))
        density = _best_density(counts, 1.4 * count ** (-1 / (size + 4)) * self.spreads)
        flat = density.reshape(len(counts), -1)
        order = np.argsort(-flat)
        taken = _cells_to_hold(np.take_along_axis(both, order, axis=1), level * count)
        threshold = _read(np.take_along_axis(flat, order, axis=1), taken - 0.5)
        for position in positions:
            nearness = np.maximum(1 - np.abs(np.arange(density.shape[1]) + 0.5 - position), 0)
            density = np.einsum("di,di...->d...", nearness, density)
        return Region(taken * volume, density >= threshold)


def sample_of(draws: Array) -> Array:
    return draws[..., :: max(draws.shape[-1] // SAMPLE, 1)]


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
    size = len(draws)
    masses = [point_masses(row) for row in draws]
    if masses[0].exist if size == 1 else any(each.are_coarse for each in masses):
        return _box(draws, masses, point, level)
    grid = Grid.around(np.asarray(sample_of(draws)), level)
    counts = np.zeros((2, math.prod(grid.shape)), int)
    for own, half in zip(counts, np.array_split(draws, 2, axis=1), strict=True):
        for start in range(0, half.shape[1], _PIECE):  # in pieces that stay in the cache
            own += np.bincount(grid.cells(half[:, start : start + _PIECE], np), minlength=len(own))
    sizes, covers = Grid._make(part[None] for part in grid).regions(counts[None], point, level)
    return Region(np.asarray(sizes).item(), np.asarray(covers).item())
