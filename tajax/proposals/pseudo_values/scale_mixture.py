"""The density of a normal vector whose covariance is scaled at random. It is q for a base of pseudo-values."""

import dataclasses
import functools
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from tajax.density.interface import Density, interpolate
from tajax.engine.arrays import Array, Scalar
from tajax.engine.runtime import pytree
from tajax.proposals.pseudo_values.link import Link

_RADII = 1024
_BEYOND = 8.0  # how far the table goes past √dimensions, in the normal's sds


@functools.lru_cache(maxsize=32)
def _by_radius(variances: tuple[float, ...], dimensions: int) -> tuple[np.ndarray, float]:
    """The log density for a standard normal times the root of one of the `variances`, and the table's step."""
    scales = np.array(variances)[:, None]
    radii, step = np.linspace(0, (dimensions**0.5 + _BEYOND) * scales.max() ** 0.5, _RADII, retstep=True)
    logs = -(radii**2 / scales + dimensions * np.log(2 * np.pi * scales)) / 2
    return logs.max(axis=0) + np.log(np.mean(np.exp(logs - logs.max(axis=0)), axis=0)), float(step)


@pytree
class NormalScaleMixture(Density):
    """On the scale that has no bounds. It is flat in a parameter whose column of `whiten` is 0."""

    centre: Array
    whiten: Array  # to the table's steps
    table: Array  # of the log density, by the distance from the centre
    floor_from: Scalar  # the place in the table from which `floored` is flat
    farthest: Scalar
    link: Link

    @classmethod
    def of(
        cls, centre: np.ndarray, root: np.ndarray, variances: np.ndarray, link: Link, floor_from: np.ndarray
    ) -> "NormalScaleMixture":
        """`root` is lower triangular, with 0 for a flat parameter. `floor_from` is a distance in its units."""
        pivots = np.linalg.diagonal(root)
        (spread,) = np.nonzero(pivots.reshape(-1, root.shape[-1]).any(axis=0))
        table, step = _by_radius(tuple(variances), len(spread))
        whiten = np.zeros_like(root)
        within = np.s_[..., spread[:, None], spread]
        whiten[within] = np.linalg.inv(root[within]) / step
        table = table - np.log(np.abs(pivots[..., spread])).sum(axis=-1, keepdims=True)
        return cls(centre, whiten, table, floor_from / step, np.full(floor_from.shape, np.inf), link)

    def floored(self) -> "NormalScaleMixture":
        return dataclasses.replace(self, farthest=self.floor_from)

    def _position(self, theta: Array, xp: ModuleType) -> Array:
        offsets = self.link.to_line(theta, xp) - self.centre[:, None]
        if len(theta) == 1:
            return xp.minimum(xp.abs(self.whiten[0] * offsets[0]), self.farthest)
        return xp.minimum(xp.linalg.norm(self.whiten @ offsets, axis=0), self.farthest)

    def log_density(self, theta: Array) -> Array:
        return interpolate(self.table, self._position(theta, jnp)) + self.link.log_jacobian(theta, jnp)

    def on_host(self, theta: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # on a bound
            position = self._position(theta, np)
            cell = np.fmin(position, _RADII - 2).astype(np.intp)
            logs = np.take(self.table, cell) + (position - cell) * np.take(np.diff(self.table), cell)
            return np.asarray(logs + self.link.log_jacobian(theta))
