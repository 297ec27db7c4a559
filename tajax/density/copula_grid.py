"""The dependence between two normal scores, by local log-quadratic likelihood on a grid.

With a Gaussian kernel the local fit has a closed form in the kernel-weighted mean and covariance (Hjort and
Jones, 1996), and those are separable convolutions of the histogram. It is exact for a Gaussian.
"""

import functools

import jax.numpy as jnp
import numpy as np

from tajax.density.interface import TAIL_DRAWS, looked_up
from tajax.engine.arrays import Array, Scalar
from tajax.engine.fusion import materialise
from tajax.engine.runtime import pytree

_SIDE = 97
_STEP = 0.1
_NODES = (np.arange(_SIDE) - _SIDE // 2) * _STEP
_LOG_NORMAL = -(_NODES[:, None] ** 2 + _NODES**2) / 2 - np.log(2 * np.pi)
_BANDWIDTHS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.12)
_PSEUDO_DRAWS = 3.0


@pytree
class CopulaGrid:
    table: Array  # the log copula density at the nodes
    tail_level: Scalar

    def log_ratio(self, scores: Array) -> Array:
        position = materialise(jnp.clip(scores * (1 / _STEP) + _SIDE // 2, 0, _SIDE - 1.001))
        cell = jnp.floor(position)
        down, across = position - cell
        corner = (cell[0] * _SIDE + cell[1]).astype(jnp.int32)
        a, b, c, d = looked_up(self.table.reshape(-1), corner, (0, 1, _SIDE, _SIDE + 1))
        return (1 - down) * (a + across * (b - a)) + down * (c + across * (d - c))


@functools.cache
def _kernels(bandwidth: float) -> np.ndarray:
    offset = _NODES - _NODES[:, None]
    kernel = np.exp(-np.minimum((offset / bandwidth) ** 2 / 2, 200))
    return np.stack([kernel, kernel * offset, kernel * offset**2])


def _local_fit(counts: np.ndarray, bandwidth: float) -> np.ndarray:
    """The log density at the nodes."""
    kernels = _kernels(bandwidth)
    rows = kernels @ counts
    mass = rows[0] @ kernels[0].T
    # Where draws are sparse, the local shape leans on that of independent normals.
    variance = bandwidth**2 / (1 + bandwidth**2)
    prior_x, prior_y = -variance * _NODES[:, None], -variance * _NODES

    def moment(i: int, j: int, prior: np.ndarray) -> np.ndarray:
        return (rows[i] @ kernels[j].T + _PSEUDO_DRAWS * prior) / (mass + _PSEUDO_DRAWS)

    x, y = moment(1, 0, prior_x), moment(0, 1, prior_y)
    xx, yy = moment(2, 0, variance + prior_x**2) - x * x, moment(0, 2, variance + prior_y**2) - y * y
    xx, yy = np.maximum(xx, _STEP**2 / 4), np.maximum(yy, _STEP**2 / 4)
    xy = moment(1, 1, prior_x * prior_y) - x * y
    determinant = np.maximum(xx * yy - xy * xy, 1e-3 * xx * yy)
    distance = np.maximum(yy * x * x - 2 * xy * x * y + xx * y * y, 0) / determinant
    density = mass / (2 * np.pi * np.sqrt(determinant)) * np.exp(-distance / 2)
    return np.log((density + np.exp(_LOG_NORMAL)) / (counts.sum() + 1))


def node_of(scores: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(scores / _STEP) + _SIDE // 2, 0, _SIDE - 1).astype(np.int16)


def fit_copula_grid(
    first: np.ndarray, second: np.ndarray, generator: np.random.Generator, variants: int
) -> list[CopulaGrid]:
    """Fit to the nodes of the draws. The best fit comes first, and then those of resampled counts."""
    counts = np.bincount(first * _SIDE + second, minlength=_SIDE**2).reshape(_SIDE, _SIDE)
    half = generator.binomial(counts, 0.5).astype(float)
    best, chosen = -np.inf, _BANDWIDTHS[0]
    for bandwidth in _BANDWIDTHS:
        score = 0.0
        for training, held_out in ((half, counts - half), (counts - half, half)):
            fitted = _local_fit(training, bandwidth)
            score += np.sum(held_out * fitted) - held_out.sum() * np.exp(fitted).sum() * _STEP**2
        if score < best:
            break
        best, chosen = score, bandwidth
    fits = [
        _local_fit(sample.astype(float), chosen)
        for sample in (counts, *(generator.poisson(counts) for _ in range(variants)))
    ]
    order = np.argsort(fits[0], axis=None)
    level = fits[0].flat[order[np.searchsorted(np.cumsum(counts.flat[order]), TAIL_DRAWS)]]
    return [CopulaGrid(fit - _LOG_NORMAL, level) for fit in fits]
