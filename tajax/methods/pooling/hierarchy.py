"""The posterior of a normal hierarchy, by quadrature.

Given the overall effect and the spread, the groups are independent, and each is an integral over one number. Their
product is computed on a lattice of the two, which is moved until it fits the posterior. Between its nodes the log
likelihood is interpolated, and the priors are not, so they may have any shape.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from tajax.density.curve import Axis
from tajax.density.quadrature import LinePrior, Pieces
from tajax.engine.random import host_generator
from tajax.engine.runtime import parallel_map
from tajax.errors import TajaxError
from tajax.methods.pooling.group import SCORES, Group

_MANY = 100  # groups, whose posterior is so near a normal that a coarse lattice will do
_HALF_WIDTH = 5.5  # of a row, on an `Axis`: 9 sds
_LEFT_OUT = 1e-6  # of the spread's posterior, at each end
_MOST_MOVES = 60
_FLOOR = 200.0  # below the highest log: so far down, only smoothness matters
_STANDARD = Axis()
LogLikelihood = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of overall effects (spreads, ·), and spreads


class _Lattice(NamedTuple):
    """A row for each spread, with overall effects about their posterior given that spread."""

    places: np.ndarray  # asinh(spread / unit), evenly spaced
    unit: float
    centres: np.ndarray
    sds: np.ndarray
    columns: int

    @property
    def spreads(self) -> np.ndarray:
        return self.unit * np.sinh(np.maximum(self.places, 1e-6 * self.places[1]))

    def overalls(self, columns: int | None = None) -> np.ndarray:
        scores = _STANDARD.line_at(np.linspace(-_HALF_WIDTH, _HALF_WIDTH, columns or self.columns))
        return self.centres[:, None] + self.sds[:, None] * scores

    def column_of(self, overall: np.ndarray, row: np.ndarray | int) -> np.ndarray:
        place = np.asarray(_STANDARD.of_line((overall - self.centres[row]) / self.sds[row]))
        return (place / _HALF_WIDTH + 1) * ((self.columns - 1) / 2)

    def moved(self, low: float, high: float, rows: int, columns: int) -> "_Lattice":
        places = np.linspace(low, high, rows)
        centres, logs = (np.interp(places, self.places, each) for each in (self.centres, np.log(self.sds)))
        return _Lattice(places, self.unit, centres, np.exp(logs), columns)


def _cubics(logs: np.ndarray) -> np.ndarray:
    """(rows, 4, intervals) for rows of logs. Akima's is exact for a parabola, and a cliff does not make it ring."""
    floors = logs.max(axis=1, keepdims=True) - _FLOOR * logs.shape[1]
    # Scipy takes slopes that are small beside the largest of any row for equal, so the rows get one size.
    logs = np.maximum(logs, floors)
    sizes = np.ptp(logs, axis=1, keepdims=True) + 1
    return Akima1DInterpolator(np.arange(logs.shape[1]), (logs / sizes).T).c.transpose(2, 0, 1) * sizes[:, :, None]


def _interpolated(cubics: np.ndarray, positions: np.ndarray) -> np.ndarray:
    intervals = np.clip(positions, 0, cubics.shape[1] - 1).astype(np.intp)
    third, second, first, value = np.take(cubics, intervals, axis=1)
    within = positions - intervals
    return value + within * (first + within * (second + within * third))


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, float]:
    if not len(logs) or (top := logs.max()) == -np.inf:
        return np.zeros(len(logs)), -np.inf
    masses = np.exp(logs - top)
    return masses / masses.sum(), float(top + np.log(masses.sum()))


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    lattice: _Lattice
    overall: Pieces
    given_spread: np.ndarray  # (rows, pieces): the posterior of the overall effect
    spread: Pieces
    of_spread: np.ndarray

    @classmethod
    def on(cls, lattice: _Lattice, log_likelihood: LogLikelihood, overall: LinePrior, spread: LinePrior) -> "Hierarchy":
        logs = log_likelihood(lattice.overalls(), lattice.spreads)
        pieces = overall.pieces(lattice.overalls(121).ravel())
        evidence = np.empty(len(logs))
        given = np.zeros((len(logs), len(pieces.starts)))
        for row, own in enumerate(_cubics(logs)):
            columns = lattice.column_of(pieces.middles, row)
            inside = np.flatnonzero((columns >= 0) & (columns <= lattice.columns - 1))
            given[row, inside], evidence[row] = _normalised(
                pieces.log_masses[inside] + _interpolated(own, columns[inside])
            )
        low, high = lattice.places[[0, -1]]
        spreads = spread.pieces(lattice.unit * np.sinh(np.linspace(low, high, 2001)))
        rows = (np.arcsinh(spreads.middles / lattice.unit) - low) / (lattice.places[1] - low)
        logs = spreads.log_masses + (
            _interpolated(_cubics(evidence[None])[0], rows) if np.isfinite(evidence).any() else 0
        )
        return cls(lattice, pieces, given, spreads, _normalised(logs)[0])

    def better_lattice(self) -> _Lattice | None:
        """None if this one fits."""
        lattice = self.lattice
        middles = self.overall.middles
        has_mass = self.given_spread.any(axis=1)
        if not self.of_spread.any():
            raise TajaxError("The prior for the spread has no mass near these data. Check its units.")
        centres = np.where(has_mass, self.given_spread @ middles, lattice.centres)
        squares = (middles - centres[:, None]) ** 2 + self.overall.widths**2 / 12
        sds = np.where(has_mass, np.sqrt(np.sum(self.given_spread * squares, axis=1)), 4 * lattice.sds)
        sds = np.maximum(sds, 1e-13 * np.abs(centres))
        shifts = np.abs(centres - lattice.centres) / lattice.sds
        sds = np.where(shifts > 5, np.maximum(sds, 2 * lattice.sds), sds)  # the posterior lies beyond this row's end
        fits = (shifts < 1) & (np.abs(np.log(sds / lattice.sds)) < 0.35)

        ends = self.spread.at_levels(self.of_spread, np.array([_LEFT_OUT, 1 - _LEFT_OUT]))[0]
        low, high = np.arcsinh(ends / lattice.unit)
        first, last = lattice.places[[0, -1]]
        span, margin = last - first, (high - low) / 6
        is_cut_below = first > 0 and low < first + span / 200
        is_cut_above = high > last - span / 200
        if fits.all() and not is_cut_below and not is_cut_above and high - low > span / 2:
            return None
        low = max(low - (span if is_cut_below else margin), 0)
        high = high + (span if is_cut_above else margin)
        return lattice._replace(centres=centres, sds=sds).moved(low, min(high, 200), len(sds), lattice.columns)

    @classmethod
    def fitted(cls, lattice: _Lattice, log_likelihood: LogLikelihood, *priors: LinePrior) -> "Hierarchy":
        for _ in range(_MOST_MOVES):
            if (better := (found := cls.on(lattice, log_likelihood, *priors)).better_lattice()) is None:
                return found
            lattice = better
        raise TajaxError(
            "The pooled posterior could not be found: it has no bounds, or the priors have no mass near the data. "
            "Give overall and spread proper priors, in the units of the pooling scale."
        )

    @classmethod
    def of(
        cls, groups: Sequence[Group], overall: LinePrior, spread: LinePrior, earlier: "Hierarchy | None" = None
    ) -> "Hierarchy":
        """Normal approximations, which cost next to nothing, bring the lattice near its place; or an `earlier` fit."""
        centres, sds = np.array([(group.centre, group.sd) for group in groups]).T

        def roughly(overalls: np.ndarray, spreads: np.ndarray) -> np.ndarray:
            precisions = 1 / (spreads[:, None] ** 2 + sds**2)
            total = precisions.sum(axis=1, keepdims=True)
            mean = np.sum(precisions * centres, axis=1, keepdims=True) / total
            rest = np.sum(np.log(precisions) - precisions * (centres - mean) ** 2, axis=1, keepdims=True)
            return (rest - total * (overalls - mean) ** 2) / 2

        def exactly(overalls: np.ndarray, spreads: np.ndarray) -> np.ndarray:
            def of_some(first: int) -> np.ndarray:
                return np.sum(
                    [each.log_marginal(overalls, spreads, _cells(groups)) for each in groups[first : first + 32]],
                    axis=0,
                )

            return np.sum(list(parallel_map(of_some, range(0, len(groups), 32))), axis=0)

        if earlier is not None:
            return cls.fitted(earlier.lattice, exactly, overall, spread)
        unit, extent = sds.min() / 2, np.ptp(centres) + sds.max()
        places = np.linspace(0, np.arcsinh(1e5 * extent / unit), 49)
        start = _Lattice(places, unit, np.full(49, np.median(centres)), 5 * (extent + unit * np.sinh(places)), 25)
        near = cls.fitted(start, roughly, overall, spread).lattice
        size = (17, 15) if len(groups) >= _MANY else (49, 33)
        return cls.fitted(near.moved(near.places[0], near.places[-1], *size), exactly, overall, spread)

    def draws(self, groups: Sequence[Group], count: int, seed: int) -> np.ndarray:
        """Independent ones (3 + groups, count): the overall effect, the spread, a new group's effect, and each's."""
        lattice, generator = self.lattice, host_generator(seed, "pool")
        found, spreads = np.empty((3 + len(groups), count)), lattice.spreads
        spread = found[1] = self.spread.at_levels(self.of_spread, generator.random(count))[0]
        below = np.clip(np.searchsorted(spreads, spread) - 1, 0, len(spreads) - 2)
        up = np.clip((spread - spreads[below]) / np.diff(spreads)[below], 0, 1)
        rows, overall = below + (generator.random(count) < up), found[0]
        for row in np.unique(rows):
            levels = generator.random(np.count_nonzero(rows == row))
            overall[rows == row] = self.overall.at_levels(self.given_spread[row], levels)[0]
        found[2] = overall + spread * generator.standard_normal(count)

        # An effect's quantiles are interpolated between the four nodes about its draw of those two.
        corners, overalls = [], lattice.overalls()
        for row, weight in ((below, 1 - up), (below + 1, up)):
            left = np.clip(lattice.column_of(overall, row), 0, lattice.columns - 2).astype(np.intp)
            right = (overall - overalls[row, left]) / (overalls[row, left + 1] - overalls[row, left])
            node = (row * lattice.columns + left) * len(SCORES)
            corners += [(node, weight * (1 - right.clip(0, 1))), (node + len(SCORES), weight * right.clip(0, 1))]

        def fill(index: int) -> None:
            table = groups[index].quantiles(overalls, spreads, _cells(groups)).ravel()
            scores = host_generator(seed, "pool", index).standard_normal(count)
            position = np.clip((scores - SCORES[0]) / (SCORES[1] - SCORES[0]), 0, len(SCORES) - 1.001)
            cell = position.astype(np.intp)
            effects = overall.copy()
            rises = np.diff(table)
            position -= cell
            for node, weight in corners:
                at = node + cell
                effects += weight * (table.take(at) + position * rises.take(at))
            found[3 + index] = np.clip(effects, *groups[index].bounds)

        list(parallel_map(fill, range(len(groups))))
        return found


def _cells(groups: Sequence[Group]) -> int:
    return 40 if len(groups) >= _MANY else 80
