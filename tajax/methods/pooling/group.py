"""One group's likelihood on the pooling scale, and its product with the normal prior of a group's effect."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from tajax.density.curve import Axis, Curve
from tajax.engine.arrays import UNBOUNDED, Bounds

SCORES = np.linspace(-5, 5, 41)  # the normal scores at which an effect's quantiles are kept
_PLACES = np.linspace(-30, 30, 1001)
_LEAST_LOG = -1e15
_REACH = 7.0  # in spreads


class _Integrand(NamedTuple):
    """For each spread and overall effect, over cells that are even in asinh of the distance from the peak."""

    logs: np.ndarray  # (spreads, overalls, cells), of each cell's mass by its middle
    shift: np.ndarray  # of the peak from the overall effect
    width: np.ndarray
    first: np.ndarray  # the lower edge of the first cell, and the step, in asinh
    step: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    effects: np.ndarray  # ascending
    logs: np.ndarray  # of the likelihood there
    centre: float  # of a normal that is roughly like it
    sd: float
    bounds: Bounds

    @classmethod
    def of(cls, curve: Curve, scale: Axis, centre: float, sd: float) -> "Group":
        low, high = np.asarray(scale.to_line(np.clip(curve.axis.bounds, *scale.bounds))).tolist()
        most = np.inf if scale.bounds == UNBOUNDED else 700
        effects = np.unique(np.clip(Axis(UNBOUNDED, centre, sd).line_at(_PLACES), max(low, -most), min(high, most)))
        logs = curve(np.clip(scale.from_line(effects), *curve.axis.bounds))
        return cls(effects, np.fmax(logs - logs.max(), _LEAST_LOG), centre, sd, (low, high))

    def _integrand(self, overall: np.ndarray, spread: np.ndarray, cells: int) -> _Integrand:
        """`overall` is (spreads, overalls). Distances are kept from it, since a spread may be next to nothing."""
        overall, spread = overall[..., None], spread[:, None, None]
        trust = spread**2 / (spread**2 + self.sd**2)
        shift = (self.centre - overall) * trust
        width = 2 * self.sd * np.sqrt(trust)
        reach = _REACH * spread + np.abs(shift).max(axis=1, keepdims=True)
        below, above = -reach, reach
        if self.bounds != UNBOUNDED:
            low, high = (end - overall for end in self.bounds)
            shift = np.clip(shift, low, high)
            below, above = np.maximum(below, low - shift), np.minimum(above, high - shift)
        first, last = np.arcsinh(below / width), np.arcsinh(above / width)
        step = (last - first) / cells
        places = first + step * (np.arange(cells) + 0.5)
        distances = shift + width * np.sinh(places)
        logs = np.interp(overall + distances, self.effects, self.logs)
        distances *= np.sqrt(0.5) / spread
        logs -= np.square(distances, out=distances)
        logs += np.log(width * step / spread * np.cosh(places))
        return _Integrand(logs, shift, width, first, step)

    def log_marginal(self, overall: np.ndarray, spread: np.ndarray, cells: int) -> np.ndarray:
        """Up to a constant: the log of the likelihood's mean under Normal(overall, spread)."""
        logs = self._integrand(overall, spread, cells).logs
        top = logs.max(axis=-1, keepdims=True)
        logs -= top
        return top[..., 0] + np.log(np.exp(logs.astype(np.float32)).sum(axis=-1, dtype=float))

    def quantiles(self, overall: np.ndarray, spread: np.ndarray, cells: int) -> np.ndarray:
        """(spreads × overalls, `SCORES`): of the effect's distance from the overall one, given the group's data."""
        logs, shift, width, first, step = self._integrand(overall, spread, cells)
        masses = np.exp((logs - logs.max(axis=-1, keepdims=True)).astype(np.float32)).reshape(-1, cells).astype(float)
        # A cell's mass is its middle's value and a 24th of the second difference. Without that the sd comes out high.
        masses[:, 1:-1] = np.maximum(masses[:, 1:-1] + np.diff(masses, 2) / 24, 0)
        running = np.zeros((len(masses), cells + 1))
        np.cumsum(masses, axis=1, out=running[:, 1:])
        scores = ndtri(np.clip(running / running[:, -1:], ndtr(-6), ndtr(6)))
        rows = 20.0 * np.arange(len(masses))[:, None]  # so that one interpolation serves them all
        edges = np.interp(SCORES + rows, (scores + rows).ravel(), np.tile(np.arange(cells + 1.0), len(masses)))
        return (shift + width * np.sinh(first + step * edges.reshape(*logs.shape[:2], -1))).reshape(len(masses), -1)
