"""A log likelihood of one parameter, as a smooth curve with its error.

It is the log density of weighted draws: a natural cubic spline, fitted to their sums in narrow cells. Each sum counts
as a Poisson number of effective draws, so weights may differ by hundreds of orders of magnitude along the curve.
"""

import dataclasses
import functools
from types import ModuleType

import numpy as np

from tajax.density.interface import TAIL_DRAWS
from tajax.density.logspline import fit_spline, natural_basis
from tajax.engine.arrays import UNBOUNDED, Array, Bounds

FEWEST_DRAWS = 8
_KNEE = 3.0  # in sds, from where the axis grows as a logarithm
_STEP = 0.025  # of a curve's table, on the axis
_CELLS = 256
_LEAST_LOG = -330.0  # of a weight whose square is still a number
_LUMPY_KNOTS = 5


@dataclasses.dataclass(frozen=True)
class Axis:
    """A scale on which draws are near a standard normal's.

    θ goes to a `line` without bounds, by a log or a logit. That is standardised, and its tails are pulled in.
    """

    bounds: Bounds = UNBOUNDED
    centre: float = 0.0  # on the line
    sd: float = 1.0

    @classmethod
    def of(cls, draws: np.ndarray, bounds: Bounds) -> "Axis":
        line = np.sort(cls(bounds).to_line(draws[:: -(-len(draws) // 2**12)]))
        if not len(line := line[np.isfinite(line)]):
            return cls(bounds)
        low, centre, high = line[(np.array([0.16, 0.5, 0.84]) * len(line)).astype(int)]
        return cls(bounds, float(centre), float((high - low) / 2 or line.std() or 1))

    def to_line(self, theta: Array, xp: ModuleType = np) -> Array:
        low, high = self.bounds
        if self.bounds == UNBOUNDED:
            return theta
        with np.errstate(all="ignore"):
            if low == -np.inf:
                return -xp.log(high - theta)
            return xp.log(theta - low) if high == np.inf else xp.log(theta - low) - xp.log(high - theta)

    def from_line(self, line: np.ndarray) -> np.ndarray:
        low, high = self.bounds
        if self.bounds == UNBOUNDED:
            return line
        with np.errstate(over="ignore"):
            if high == np.inf:
                return low + np.exp(line)
            return high - np.exp(-line) if low == -np.inf else low + (high - low) / (1 + np.exp(-line))

    def of_line(self, line: Array, xp: ModuleType = np) -> Array:
        return _KNEE * xp.arcsinh((line - self.centre) * (1 / (_KNEE * self.sd)))

    def line_at(self, place: np.ndarray) -> np.ndarray:
        return self.centre + _KNEE * self.sd * np.sinh(place / _KNEE)

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """The place, to the few digits that sorting draws into cells needs."""
        with np.errstate(over="ignore"):
            scores = ((np.asarray(self.to_line(theta)) - self.centre) * (1 / (_KNEE * self.sd))).astype(np.float32)
        return np.float32(_KNEE) * np.arcsinh(scores)

    def theta_at(self, place: np.ndarray) -> np.ndarray:
        return self.from_line(self.line_at(place))

    def slope(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of the place by θ."""
        scores = (np.asarray(self.to_line(theta)) - self.centre) / (_KNEE * self.sd)
        low, high = self.bounds
        of_line = 1 if self.bounds == UNBOUNDED else 1 / (theta - low) + 1 / (high - theta)
        return of_line / (self.sd * np.sqrt(1 + scores * scores))


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """Beyond its `range` it goes on in a straight line, which is level where it would rise."""

    axis: Axis
    places: np.ndarray  # evenly spaced on the axis
    logs: np.ndarray
    noise: np.ndarray  # (·, places): the error of the logs is the sum of these rows, each times a standard normal

    @classmethod
    def binomial(cls, events: float, others: float, log_constant: float) -> "Curve":
        """Exact, as far as a float can tell a share from 0 and 1."""
        a, b = events + 0.5, others + 0.5
        axis = Axis((0.0, 1.0), float(np.log(a / b)), float(np.sqrt(1 / a + 1 / b)))
        places = _places(*axis.of_line(np.array([-700.0, 36.0])))
        line = axis.line_at(places)
        logs = log_constant - events * np.logaddexp(0, -line) - others * np.logaddexp(0, line)
        return cls(axis, places, logs, np.zeros((0, len(places))))

    @property
    def is_exact(self) -> bool:
        return not len(self.noise)

    @functools.cached_property
    def points(self) -> np.ndarray:
        return self.axis.theta_at(self.places)

    @property
    def range(self) -> Bounds:
        return self.axis.bounds if self.is_exact else (float(self.points[0]), float(self.points[-1]))

    def covers(self, theta: np.ndarray) -> np.ndarray:
        return (theta >= self.range[0]) & (theta <= self.range[1])

    @functools.cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """On the line, with the slopes there."""
        line = self.axis.line_at(self.places)
        back = min(24, len(self.places) - 1)
        left, right = ((self.logs[a] - self.logs[b]) / (line[a] - line[b]) for a, b in ((0, back), (-1, -1 - back)))
        return line[[0, -1]], np.array([max(left, 0), min(right, 0)])

    def _read(self, table: np.ndarray, line: Array, xp: ModuleType) -> Array:
        position = (self.axis.of_line(line, xp) - self.places[0]) * (1 / (self.places[1] - self.places[0]))
        cell = xp.clip(position.astype(int), 0, len(self.places) - 2)
        left, rise = (xp.take(xp.asarray(each), cell, axis=-1) for each in (table, np.diff(table)))
        return left + (position - cell) * rise

    @functools.cached_property
    def _cubics(self) -> np.ndarray:
        """(4, cells): the coefficients of cubics through the logs, whose curvature is their second difference."""
        logs = self.logs
        beyond = 3 * (logs[[0, -1]] - logs[[1, -2]]) + logs[[2, -3]]  # by a parabola
        bends = np.diff(np.concatenate([beyond[:1], logs, beyond[1:]]), 2)
        slopes = np.diff(logs) - bends[:-1] / 3 - bends[1:] / 6
        return np.array([logs[:-1], slopes, bends[:-1] / 2, np.diff(bends) / 6])

    def _read_smoothly(self, line: Array, xp: ModuleType) -> Array:
        position = (self.axis.of_line(line, xp) - self.places[0]) * (1 / (self.places[1] - self.places[0]))
        cell = xp.clip(position.astype(int), 0, len(self.places) - 2)
        value, slope, square, cube = xp.take(xp.asarray(self._cubics), cell, axis=-1)
        step = position - cell
        return value + step * (slope + step * (square + step * cube))

    def __call__(self, theta: Array, xp: ModuleType = np, is_smooth: bool = False) -> Array:
        """The log likelihood, which is −∞ outside θ's bounds.

        Straight lines between the table's values serve for sums. Whatever takes a second derivative needs it smooth.
        """
        low, high = self.axis.bounds
        (first, last), (left, right) = self._ends
        is_possible = (theta >= low) & (theta <= high)
        line = self.axis.to_line(xp.where(is_possible, theta, self.points[len(self.points) // 2]), xp)
        line = line if self.axis.bounds == UNBOUNDED else xp.clip(line, -1e3, 1e3)  # on a bound it is infinite
        within = xp.clip(line, first, last)
        logs = self._read_smoothly(within, xp) if is_smooth else self._read(self.logs, within, xp)
        logs = logs + (line - within) * xp.where(line < within, left, right)
        return xp.where(is_possible, logs, -np.inf)

    def noise_at(self, theta: np.ndarray) -> np.ndarray:
        """(·, values). Beyond the range it is that of the nearer end."""
        line = self.axis.to_line(np.clip(theta, self.points[0], self.points[-1]))
        return np.asarray(self._read(self.noise, np.clip(line, *self._ends[0]), np))

    def error(self, theta: np.ndarray) -> np.ndarray:
        """The standard error of the log, which is infinite beyond the range."""
        return np.where(self.covers(theta), np.linalg.norm(self.noise_at(theta), axis=0), np.inf)


def _places(low: float, high: float) -> np.ndarray:
    return np.linspace(low, high, int(np.clip((high - low) / _STEP, 16, 2**12)))


def _filled(logs: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(len(logs)), np.flatnonzero(is_known), logs[is_known])


def _smoothed_trend(logs: np.ndarray) -> np.ndarray:
    padded = np.concatenate([2 * logs[0] - logs[3:0:-1], logs, 2 * logs[-1] - logs[-2:-5:-1]])
    return np.convolve(padded, np.full(7, 1 / 7), "valid")


def _moving_average(values: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(values, width // 2, "symmetric"), np.full(width, 1 / width), "valid")


def _reliable(counts: np.ndarray, sums: np.ndarray, squares: np.ndarray, middle: int) -> slice:
    """The cells about the middle one, up to where a few draws bear the weight of many.

    A sum of such weights is nearly always too low, and does not show it.
    """
    effective = np.divide(sums * sums, squares, out=np.zeros(len(sums)), where=squares > 0)
    seen, worth = (9 * _moving_average(each.astype(float), 9) for each in (counts, effective))
    poor = np.flatnonzero((worth < 18) & (seen > 8 * worth + 0.5))
    return slice(max(poor[poor < middle - 8], default=-1) + 1, min(poor[poor > middle + 8], default=len(sums)))


def fit_curve(
    theta: np.ndarray, log_weights: np.ndarray, axis: Axis, independent: float = 1.0, is_lumpy: bool = False
) -> Curve | None:
    """The curve whose integral over any interval is the sum of the weights there. None if there are too few draws.

    `independent` is the share of the draws that count as such. Draws that pile up on some values get a stiff curve.
    """
    places = axis(theta)
    if not (is_usable := np.isfinite(places) & np.isfinite(log_weights)).all():
        theta, places, log_weights = theta[is_usable], places[is_usable], log_weights[is_usable]
    if len(theta) < FEWEST_DRAWS:
        return None
    outer = min(TAIL_DRAWS, len(theta) // FEWEST_DRAWS) - 1
    low, high = np.sort(places)[[outer, -1 - outer]].astype(float)
    if not high > low:
        return None
    width, top = (high - low) * (1 + 1e-5) / _CELLS, log_weights.max()
    low -= (high - low) * 5e-6
    cells = np.clip((places - low) * (1 / width) + 1, 0, _CELLS + 1).astype(np.intp)
    weights = np.exp(np.maximum(log_weights - top, _LEAST_LOG)) * axis.slope(theta)
    unit = weights.max()
    weights *= 1 / unit
    counts, sums, squares = (np.bincount(cells, each, _CELLS + 2)[1:-1] for each in (None, weights, weights * weights))
    kept = _reliable(counts, sums, squares, int(np.clip(-low / width, 0, _CELLS - 1)))
    sums = sums[kept]
    squares = squares[kept]
    centres = (np.arange(_CELLS) + 0.5)[kept]
    if np.count_nonzero(is_known := squares > 0) < 3:
        return None

    # The weight of one effective draw is taken from a cell's neighbours too, or a heavy draw would discount itself.
    with np.errstate(divide="ignore", invalid="ignore"):
        if is_lumpy:
            log_each = _filled(np.log(squares / sums), is_known)
            log_width = np.zeros(len(sums))
        else:
            trend = _smoothed_trend(_filled(np.log(sums), is_known))
            first, second = (
                np.convolve(x, np.ones(7), "same") for x in (sums / np.exp(trend), squares / np.exp(2 * trend))
            )
            log_each = trend + _filled(np.log(second / first), second > 0)
            rise = np.clip(np.abs(np.gradient(trend)) / 2, 1e-6, 5)  # a steep cell holds more than its middle shows
            log_width = np.log(np.sinh(rise) / rise)
    log_each -= np.log(independent)
    observed = sums * np.exp(-log_each)

    span = len(centres) * width
    count = _LUMPY_KNOTS if is_lumpy else int(np.clip(1.4 * observed.sum() ** 0.2 * max(span / 7, 1) ** 0.5, 3, 24))
    running = np.cumsum(np.append(0, _moving_average(observed, 33).clip(1e-9) ** 0.25))
    knots = np.interp(np.linspace(0, running[-1], count), running, np.append(centres - 0.5, centres[-1] + 0.5))
    if count >= 8:  # a natural spline is straight at its ends, and the curve need not be
        knots = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    knots, values, information = fit_spline(centres, np.exp(log_width - log_each), observed, knots, not is_lumpy)
    table = _places(low + (centres[0] - 0.5) * width, low + (centres[-1] + 0.5) * width)
    basis = natural_basis(knots, (table - low) / width)
    noise = np.linalg.solve(np.linalg.cholesky(information), np.eye(len(knots))) @ basis.T
    return Curve(axis, table, basis @ values + (top + np.log(unit / width)), noise)
