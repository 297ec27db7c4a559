"""Map bounded parameters to the whole line, and back."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from tajax.engine import elementary
from tajax.engine.arrays import UNBOUNDED, Array, Bounds
from tajax.engine.fusion import stacked
from tajax.engine.runtime import pytree, static

_KNEE = np.log(2)  # twice the estimate's distance from its bound, or twice its odds


def _functions(xp: ModuleType) -> ModuleType:
    """In a kernel, the logarithms that XLA can vectorise."""
    return np if xp is np else elementary


def _stacked(rows: list[Array], xp: ModuleType) -> Array:
    return np.stack(rows, axis=-2) if xp is np else stacked(rows)


def _log_odds(values: Array, low: float, high: float, xp: ModuleType) -> Array:
    if low == -np.inf:
        return -_functions(xp).log(high - values)
    return _functions(xp).log(values - low if high == np.inf else (values - low) / (high - values))


def _from_log_odds(logs: Array, low: float, high: float, xp: ModuleType) -> Array:
    if low == -np.inf:
        return high - xp.exp(-logs)
    return low + (xp.exp(logs) if high == np.inf else (high - low) / (1 + xp.exp(-logs)))


@pytree
class Link:
    """From θ (parameters, draws) to η. A value on a bound becomes infinite, and one beyond it NaN.

    η is the log of the distance from one bound, or of the odds between two. Beyond a knee on the side of the farther
    bound, it goes on in proportion to that distance or those odds. With no knee, a long tail of η would be an immense
    one of θ.
    """

    knees: Array
    sides: Array  # 1 if the farther bound is above the estimate, and else −1
    bounds: tuple[Bounds, ...] = static()

    @classmethod
    def none(cls, parameters: int) -> "Link":
        return cls(np.zeros(parameters), np.ones(parameters), (UNBOUNDED,) * parameters)

    @classmethod
    def about(cls, estimate: np.ndarray, bounds: np.ndarray) -> "Link":
        """An estimate that lies on a bound has no logarithm, so its parameter is left as it is."""
        lows, highs = bounds.T
        is_inside = np.all(((lows < estimate) & (estimate < highs)).reshape(-1, len(bounds)), axis=0)
        usable = tuple(
            (low, high) if inside else UNBOUNDED for (low, high), inside in zip(bounds.tolist(), is_inside, strict=True)
        )
        sides = np.where(estimate - lows <= highs - estimate, 1.0, -1.0)
        logs = np.zeros(estimate.shape)
        for index, ends in enumerate(usable):
            if ends != UNBOUNDED:
                logs[..., index] = _log_odds(estimate[..., index], ends[0], ends[1], np)
        return cls(logs + sides * _KNEE, sides, usable)

    def of(self, indices: Sequence[int]) -> "Link":
        places = np.array(indices, int)
        return Link(self.knees[..., places], self.sides[..., places], tuple(self.bounds[j] for j in indices))

    def followed_by(self, other: "Link") -> "Link":
        return Link(np.append(self.knees, other.knees), np.append(self.sides, other.sides), self.bounds + other.bounds)

    @property
    def bounded(self) -> list[int]:
        return [index for index, ends in enumerate(self.bounds) if ends != UNBOUNDED]

    def _beyond(self, values: Array, index: int) -> Array:
        return self.sides[..., index, None] * (values - self.knees[..., index, None])

    def _from_the_knee(self, distance: Array, index: int) -> Array:
        return self.knees[..., index, None] + self.sides[..., index, None] * distance

    def to_line(self, theta: Array, xp: ModuleType = np) -> Array:
        if not self.bounded:
            return theta
        rows = list(xp.moveaxis(theta, -2, 0))
        with np.errstate(all="ignore"):
            for j in self.bounded:
                logs = _log_odds(rows[j], *self.bounds[j], xp)
                beyond = self._beyond(logs, j)
                rows[j] = xp.where(beyond > 0, self._from_the_knee(xp.expm1(beyond), j), logs)
        return _stacked(rows, xp)

    def from_line(self, eta: Array, xp: ModuleType = np) -> Array:
        if not self.bounded:
            return eta
        rows = list(xp.moveaxis(eta, -2, 0))
        with np.errstate(all="ignore"):
            for j in self.bounded:
                beyond = self._beyond(rows[j], j)
                logs = xp.where(beyond > 0, self._from_the_knee(_functions(xp).log1p(beyond), j), rows[j])
                rows[j] = _from_log_odds(logs, *self.bounds[j], xp)
        return _stacked(rows, xp)

    def log_jacobian(self, theta: Array, xp: ModuleType = np) -> Array | float:
        """log |dη/dθ|, summed over the parameters."""
        total: Array | float = 0.0
        with np.errstate(all="ignore"):
            for j in self.bounded:
                values, (low, high) = theta[j], self.bounds[j]
                if np.isfinite([low, high]).all():
                    total = total - _functions(xp).log((values - low) * (high - values) / (high - low))
                else:
                    total = total - _functions(xp).log(values - low if high == np.inf else high - values)
                total = total + xp.maximum(self._beyond(_log_odds(values, low, high, xp), j), 0)
        return total
