"""Find the values on which a parameter's draws fall exactly, as a quantile's do on the data."""

from typing import NamedTuple

import numpy as np

from tajax.engine.rounding import Rounded, is_typed, lowest_bit

SAMPLE = 2**13
_PROBE = 2**8
_LEAST_SHARE = 1 / 500  # continuous draws repeat too, as float32 has few values, but less often than this
_COARSE_SHARE = 0.15
_RELATIVE_ERROR = 1e-11  # allowed for arithmetic that we do not see
_RESIDUE_BITS = 18  # what is left where equal numbers cancel has few binary digits, yet is no short decimal
_ISOLATION = 1e3  # values count as one only if all others are so many times further away


class PointMasses(NamedTuple):
    values: np.ndarray  # ascending
    shares: np.ndarray  # of the draws

    @property
    def exist(self) -> bool:
        return bool(np.any(self.shares >= _LEAST_SHARE))

    @property
    def heavy(self) -> np.ndarray:
        """The values that no density could pass for."""
        return self.values[self.shares >= _LEAST_SHARE]

    @property
    def are_coarse(self) -> bool:
        """Whether a smooth curve would misrepresent the draws."""
        return bool(np.any(self.shares > _COARSE_SHARE))


def point_masses(draws: np.ndarray, most: int = SAMPLE) -> PointMasses:
    """From at most so many of one parameter's draws, in the order that they were made.

    A resampler or a Markov chain repeats a draw too, but its copies lie together. A point mass recurs far apart.
    """
    sample = draws.ravel()[:: max(-(-draws.size // most), 1)]
    none, size = PointMasses(np.empty(0), np.empty(0)), len(sample)
    fewest = max(5, int(np.ceil(_LEAST_SHARE * size)))
    ordered = np.sort(sample)
    if size < fewest or not np.any(ordered[fewest - 1 :] == ordered[: size - fewest + 1]):
        return none
    order = np.argsort(sample)
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    counts = np.diff(starts, append=size)
    runs = np.add.reduceat(np.append(True, sample[1:] != sample[:-1])[order], starts, dtype=int)
    spans = np.maximum.reduceat(order, starts) - np.minimum.reduceat(order, starts)
    is_sure = (counts >= fewest) & (((runs >= min(fewest, 8)) & (spans > size / 4)) | (counts > size / 2))
    # Beside sure ones, a value that recurs at all is a light point mass.
    kept = (is_sure | (runs >= 2)) & np.isfinite(ordered[starts])
    return PointMasses(ordered[starts[kept]], counts[kept] / size) if is_sure.any() else none


def are_tied(draws: np.ndarray) -> np.ndarray:
    """For each row of independent draws, from a glance at the first few: whether many are on point masses."""
    ordered = np.sort(draws[:, :_PROBE], axis=1)
    return 4 * np.count_nonzero(ordered[:, 1:] == ordered[:, :-1], axis=1) >= ordered.shape[1]


def _errors(masses: np.ndarray) -> np.ndarray:
    """How far rounding may have moved each of these ascending values, judged by their digits and their neighbours."""
    sizes = np.abs(masses)
    bits = lowest_bit(masses)
    padded = np.concatenate([[-np.inf], masses, [np.inf]])
    bounds = np.stack([4 * bits, _RELATIVE_ERROR * sizes, 4 * sizes * (sizes < 2**_RESIDUE_BITS * bits)])
    below = padded[np.searchsorted(masses, masses - bounds, "left")]
    above = padded[np.searchsorted(masses, masses + bounds, "right") + 1]
    gaps = np.minimum(masses - below, above - masses)
    # With no neighbour there is no scale, so only the last digits are in doubt.
    bounds = np.where(np.isinf(gaps), np.minimum(bounds[0], bounds[1]), bounds * (gaps >= _ISOLATION * bounds))
    return np.where(is_typed(masses), 0, bounds.max(axis=0))


class _Groups(NamedTuple):
    """Ascending ranges, in each of which the values differ by rounding alone."""

    low: np.ndarray
    high: np.ndarray
    centres: Rounded  # short decimals, where one is near enough

    @classmethod
    def of(cls, masses: np.ndarray) -> "_Groups":
        errors = _errors(masses)
        low = np.minimum.accumulate((masses - errors)[::-1])[::-1]
        high = np.maximum.accumulate(masses + errors)
        is_first = np.append(True, low[1:] > high[:-1])
        firsts = np.flatnonzero(is_first)
        best = np.lexsort((-errors, ~is_typed(masses), np.cumsum(is_first)))[firsts]
        return cls(low[firsts], np.maximum.reduceat(high, firsts), Rounded(masses[best], errors[best]).shortened())

    def read(self, table: np.ndarray, draws: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        group = np.maximum(np.searchsorted(self.low, draws, "right") - 1, 0)
        return np.where((draws >= self.low[group]) & (draws <= self.high[group]), table[group], otherwise)


def merged(draws: np.ndarray, masses: PointMasses) -> np.ndarray:
    """The draws, with point masses that differ by rounding alone made one."""
    if not masses.exist or np.array_equal((groups := _Groups.of(masses.values)).centres.values, masses.values):
        return draws
    return groups.read(groups.centres.values, draws, draws)


def merged_with_errors(draws: np.ndarray, masses: PointMasses) -> Rounded:
    if not masses.exist:
        return Rounded.of(draws)
    groups = _Groups.of(masses.values)
    values, errors = Rounded.of(groups.read(groups.centres.values, draws, draws))
    return Rounded(values, np.maximum(errors, groups.read(groups.centres.errors, draws, 0)))


def onto_point_mass(value: float, masses: PointMasses) -> float:
    """The point mass that differs from this value by rounding alone, or else the value."""
    if not masses.exist:
        return value
    both = np.union1d(masses.values, [value])
    errors = np.maximum(_errors(both), Rounded.of(both).errors)
    place = np.searchsorted(both, value)
    nearest = masses.values[np.argmin(np.abs(masses.values - value))]
    return float(nearest) if abs(nearest - value) <= errors[place] + errors[np.searchsorted(both, nearest)] else value
