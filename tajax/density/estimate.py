"""Estimate a density from draws: a spline for each margin, times a copula on their normal scores."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from tajax.density.copula_grid import CopulaGrid, fit_copula_grid, node_of
from tajax.density.copula_mixture import MEMBERS, CopulaMixture, fit_copula_mixture
from tajax.density.frame import Frame, fit_frame
from tajax.density.interface import MOST_WITHOUT_A_KERNEL, TAIL_DRAWS, Density, Estimate, interpolate
from tajax.density.logspline import fit_log_counts
from tajax.engine.arrays import Array, Scalar
from tajax.engine.blocking import map_draws
from tajax.engine.fusion import stacked
from tajax.engine.point_masses import point_masses
from tajax.engine.runtime import parallel_map, pytree
from tajax.errors import TajaxError

MOST_DIMENSIONS = 20
FEWEST_DRAWS = 200
_BINS = 2048
_VARIANTS = 8
_SAMPLE = 2**13
_FARTHEST = 60.0  # on the asinh scale: 1e26 widths from the centre


@pytree
class SplineCopulaDensity(Density):
    frame: Frame
    start: Array  # (d,): the tables' first node, on the frame's scale
    step: Array
    margins: Array  # (d, nodes): log densities
    scores: Array  # (d, nodes): Φ⁻¹ of the distribution functions
    copula: CopulaGrid | CopulaMixture | None  # None in one dimension
    log_share: Scalar  # of the draws that have a density at all
    tail_score: Scalar

    def _read(self, theta: Array) -> tuple[Array, Array]:
        u, log_jacobian = self.frame(theta)
        position = (u - self.start[:, None]) * (1 / self.step[:, None])
        margins = sum(interpolate(self.margins[j], position[j]) for j in range(len(theta)))
        inside = jnp.clip(position, 0, _BINS + 1)
        scores = stacked(interpolate(self.scores[j], inside[j]) for j in range(len(theta)))
        return margins + log_jacobian + self.log_share, scores

    def log_density(self, theta: Array) -> Array:
        independent, scores = self._read(theta)
        return independent if self.copula is None else independent + self.copula.log_ratio(scores)

    def in_tail(self, theta: Array) -> Array:
        scores = self._read(theta)[1]
        far = jnp.any(jnp.abs(scores) > self.tail_score, axis=0)
        if self.copula is None:
            return far
        joint = self.copula.log_ratio(scores) - jnp.sum(scores**2 + np.log(2 * np.pi), axis=0) / 2
        return far | (joint < self.copula.tail_level)

    def _read_on_host(self, table: Array, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In one dimension NumPy is about as fast as a kernel."""
        u, log_jacobian = self.frame.on_host(theta)
        position = (u[0] - self.start[0]) * (1 / self.step[0])
        cell = np.fmin(np.fmax(position, 0), _BINS).astype(np.intp)
        return np.take(table, cell, 1) + (position - cell) * np.take(np.diff(table), cell, 1), log_jacobian

    def on_host(self, theta: np.ndarray) -> np.ndarray:
        if self.copula is not None:
            return super().on_host(theta)
        margin, log_jacobian = self._read_on_host(self.margins, theta)
        with np.errstate(invalid="ignore"):  # on a bound
            return margin[0] + (log_jacobian + self.log_share)

    def in_tail_on_host(self, theta: np.ndarray) -> np.ndarray:
        if self.copula is not None:
            return super().in_tail_on_host(theta)
        return np.abs(self._read_on_host(self.scores, theta)[0][0]) > self.tail_score

    def shortfalls(self, variants: Sequence[Self], theta: np.ndarray) -> np.ndarray:
        if self.copula is not None:
            return super().shortfalls(variants, theta)
        return self._read_on_host(self.margins - np.concatenate([each.margins for each in variants]), theta)[0]


def _on_frame(frame: Frame, theta: Array) -> Array:
    return frame(theta)[0]


def _margin(
    bins: np.ndarray, low: float, step: float, generator: np.random.Generator, variants: int
) -> tuple[np.ndarray, np.ndarray]:
    """Tables of log density (1 + variants, nodes) and of normal scores, with one node beyond each end."""
    counts = np.bincount(bins, minlength=_BINS + 2)
    logs = fit_log_counts(counts[1:-1].astype(float), generator, variants)
    masses = np.concatenate([counts[:1] + 0.5, np.exp(logs[0]), counts[-1:] + 0.5])
    scores = ndtri((np.cumsum(masses) - masses / 2) / masses.sum())
    # Beyond the draws the density goes on falling as it did, and at least as fast as a Cauchy's.
    ends = [logs[:, end] + np.minimum(logs[:, end] - logs[:, inner], -step) for end, inner in ((0, 1), (-1, -2))]
    nodes = low + step * (np.arange(_BINS + 2) - 0.5)
    log_cosh = np.logaddexp(nodes, -nodes) - np.log(2)
    return np.column_stack([ends[0], logs, ends[1]]) - np.log(len(bins) * step) - log_cosh, scores


def estimate_density(
    draws: np.ndarray, bounds: np.ndarray, generator: np.random.Generator, with_error: bool = True
) -> Estimate:
    """Estimate the density of independent `draws` (d, count) that lie within `bounds` (d, 2)."""
    size, count = draws.shape
    if size > MOST_DIMENSIONS:
        raise TajaxError(
            f"A joint density can be estimated for {MOST_DIMENSIONS} parameters, not {size}. Put the prior on fewer."
        )
    lower, upper = np.array(bounds, float).T.copy()
    all_lumps = tuple(point_masses(row[:_SAMPLE]).heavy for row in draws)
    usable = np.ones(count, bool)
    for row, low, high, lumps in zip(draws, lower, upper, all_lumps, strict=True):
        usable &= (row > low) & (row < high)
        if len(lumps):
            usable &= ~np.isin(row, lumps)
    if not usable.all():
        draws = draws[:, usable]
    if draws.shape[1] < FEWEST_DRAWS:
        raise TooFewDraws(all_lumps)
    frame = fit_frame(draws[:, : _SAMPLE * (1 + size // 3)], lower, upper)
    u = map_draws(_on_frame, frame, draws) if count > MOST_WITHOUT_A_KERNEL and size > 1 else frame.on_host(draws)[0]
    low = np.maximum(u.min(axis=1), -_FARTHEST)
    high = np.minimum(u.max(axis=1), _FARTHEST)
    step = (high - low) * np.float32((1 + 1e-5) / _BINS)
    variants = (MEMBERS if size > 2 else _VARIANTS) * with_error
    generators = generator.spawn(size)

    def fit_margin(j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its two tables, and each draw's place in the form that the copula takes."""
        position = u[j]
        position -= low[j]  # in place, as a fresh array costs more than the arithmetic
        position /= step[j]
        position += 1
        bins = np.clip(position, np.float32(0), np.float32(_BINS + 1), out=position).astype(np.intp)
        margin, scores = _margin(bins, low[j], step[j], generators[j], variants)
        if size > 2:
            return margin, scores, np.interp(position, np.arange(_BINS + 2) + 0.5, scores)
        return margin, scores, node_of(scores).take(bins) if size == 2 else bins

    margins, scores, indices = zip(*parallel_map(fit_margin, range(size)), strict=True)
    copulas: Sequence[CopulaGrid | CopulaMixture | None] = [None] * (1 + variants)
    if size == 2:
        copulas = fit_copula_grid(indices[0], indices[1], generator, variants)
    elif size > 2:
        copulas = fit_copula_mixture(np.stack(indices), generator)
    best, *others = (
        SplineCopulaDensity(
            frame,
            (low - step / 2).astype(float),
            step.astype(float),
            np.stack([margin[index] for margin in margins]),
            np.stack(scores),
            copulas[index],
            np.log(draws.shape[1] / count),
            -ndtri(TAIL_DRAWS / draws.shape[1]),
        )
        for index in range(1 + variants)
    )
    return Estimate(best, tuple(others), all_lumps)


class TooFewDraws(Exception):
    """Nearly all draws lie on a bound or on a few exact values."""

    def __init__(self, point_masses: tuple[np.ndarray, ...]) -> None:
        self.point_masses = point_masses
