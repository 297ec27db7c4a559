"""Draws far from the data: a ladder of tilted proposals, weighted as one mixture (Veach and Guibas, 1995).

θ gets far from its estimate in two ways: the units' weights lean along their influence, or the base takes much weight
and puts it far away. Either may be the likelier, so the rungs cover every blend of the two.

A rung is a point with these coordinates, about which its draws scatter nearly as standard normals do:

- how far the weights lean. Unit i has the rate rᵢ = 1 − κzᵢ, which multiplies the density of the normalised weights w
  by Πrᵢ^cᵢ / (Σrᵢwᵢ)^Σc, for the gamma shapes c. The coordinate is the signed root of twice that tilt's divergence;
- the normal scores of the base's weight, of how uneven its sticks are, and of its atoms' mean.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tajax.engine.random import host_generator
from tajax.measures.tilted import Leaning
from tajax.proposals.dirichlet.tilted_draws import TiltedSolver, Wanted, has_fixed_total

MOST_UNITS = 2**17  # each takes one solve, for its influence
_RADII = np.array([0.0, 3, 6, 9])
_FARTHEST = 9.5
_CHECKS, _DIRECTIONS = 128, 512
_LEAST_CORRELATION = 0.45  # of θ with the lean; with less, tilting would miss most ways into the tails
_SCORES = np.linspace(-16, 16, 321)

# From bootstrap draws, the base's share of the weight, and the further scores (·, draws), to posterior draws.
Mix = Callable[[np.ndarray, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


@functools.lru_cache(maxsize=16)
def _log_base_weights(concentration: float, total: float | None) -> np.ndarray:
    """At the normal `_SCORES`: Gamma(φ), or that over the units' Gamma(total)."""
    below, above = special.ndtr(_SCORES), special.ndtr(-_SCORES)
    if total is None:
        found = np.where(
            _SCORES < 0, special.gammaincinv(concentration, below), special.gammainccinv(concentration, above)
        )
    else:
        share = np.where(
            _SCORES < 0,
            special.betaincinv(concentration, total, below),
            special.betainccinv(concentration, total, above),
        )
        found = share / np.maximum(1 - share, 1e-15)
    return np.log(np.maximum(found, 1e-300))


@dataclasses.dataclass(frozen=True)
class _Leans:
    """The tilts of the units' weights, by their coordinate."""

    z: np.ndarray  # centred, with a variance of 1; or all 0
    shapes: np.ndarray

    def _at(self, kappa: float) -> tuple[float, float, float]:
        """Σc·log r, the mean of 1/r, and the mean of z under the weights 1/r."""
        weights = self.shapes / (1 - kappa * self.z)
        return (
            self.shapes @ np.log1p(-kappa * self.z),
            weights.sum() / self.shapes.sum(),
            weights @ self.z / weights.sum(),
        )

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coordinate, κ and the lean, all ascending."""
        if not self.z.any():
            return np.zeros(1), np.zeros(1), np.zeros(1)
        total, sides = self.shapes.sum(), []
        for end in (self.z.min(), self.z.max()):  # a rate of 0 would give that unit all the weight
            first = special.logit(min(abs(end) / total**0.5, 0.3))
            sides.append(special.expit(np.linspace(first, 9, 28)) / end)
        kappas = np.concatenate([sides[0][::-1], [0], sides[1]])
        logs, scales, leans = np.array([self._at(kappa) for kappa in kappas]).T
        return np.sign(kappas) * np.sqrt(2 * np.maximum(logs + total * np.log(scales), 0)), kappas, leans

    def tilts(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """κ, Σc·log r, and the factor on the rates that keeps the weights' total as it was."""
        kappas = np.interp(coordinates, *self._table[:2])
        logs, scales, _ = np.array([self._at(kappa) for kappa in kappas]).T
        return kappas, logs, scales

    def coordinates(self, leans: np.ndarray) -> np.ndarray:
        return np.interp(leans, self._table[2], self._table[0])


class Rungs(NamedTuple):
    """Draws from some rungs, with those that have no θ left out."""

    centres: np.ndarray  # (rungs, coordinates)
    counts: np.ndarray  # drawn from each
    theta: np.ndarray  # (parameters, draws)
    leans: np.ndarray
    scores: np.ndarray  # (coordinates − 1, draws)

    def joined(self, other: "Rungs") -> "Rungs":
        axes = (0, 0, 1, 0, 1)
        return Rungs(*(np.concatenate(pair, axis) for *pair, axis in zip(self, other, axes, strict=True)))


@dataclasses.dataclass
class Ladder:
    """Along the parameter of this `index`. `mix` gives pseudo-values; without it, the solver's base makes up rows."""

    solver: TiltedSolver
    index: int
    concentration: float
    mix: Mix | None
    drawn: int = 0

    def __post_init__(self) -> None:
        self.leans = _Leans(np.zeros(len(self.solver.shapes)), self.solver.shapes)
        self.generator, process = host_generator(int(self.solver.state)), self.solver.process
        self.width = 2 + (1 if process is None else process.atoms.width)
        self.estimate = np.empty((0, 1))

    def _base_weights(self, scores: np.ndarray) -> np.ndarray:
        if self.mix is not None:
            total: float | None = self.solver.stream.table.unit_count
        else:
            total = None if has_fixed_total(self.solver.rows) else float(self.solver.shapes.sum())
        return np.exp(np.interp(scores, _SCORES, _log_base_weights(self.concentration, total)))

    def _solved(
        self, leaning: Leaning, scores: np.ndarray, has_fixed_atoms: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """θ before any pseudo-values, and the lean."""
        numbers = self.drawn + np.arange(scores.shape[1])
        self.drawn += len(numbers)
        base = np.empty((0, len(numbers)))
        if self.mix is None:
            base = np.vstack([self._base_weights(scores[0]), -special.log_ndtr(-scores[1]), scores[2:]])
        return self.solver(self.leans.z, Wanted(numbers, leaning, 0 * numbers if has_fixed_atoms else numbers, base))

    def _mixed(self, theta: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if self.mix is None:
            return theta
        odds = self._base_weights(scores[0])
        return self.mix(theta, odds / (1 + odds), scores[1:], self.generator)

    def _untilted(self, bumped: np.ndarray, scores: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        leaning = Leaning(np.ones(len(bumped)), np.zeros(len(bumped)), bumped.astype(float))
        return self._solved(leaning, np.zeros((self.width, len(bumped))) if scores is None else scores, scores is None)

    def find_influences(self, spread: float) -> bool:
        """Whether tilting can serve. `spread` is that of the parameter under the proposal's posterior."""
        shapes = self.solver.shapes
        if len(shapes) > MOST_UNITS:
            return False
        theta = self._untilted(np.append(np.arange(len(shapes)), self.solver.rows.unit_count))[0]
        self.estimate = theta[:, -1:]
        z = np.nan_to_num((theta[self.index, :-1] - theta[self.index, -1]) / spread)
        z -= np.average(z, weights=shapes)
        self.leans = _Leans(z / (np.sqrt(np.average(z * z, weights=shapes)) or 1), shapes)
        theta, leans = self._untilted(np.full(_CHECKS, -1))
        own, leans = (each[~np.isnan(theta[0])] for each in (theta[self.index], leans))
        if len(own) < _CHECKS / 2:
            return False
        if own.std() < 0.02 * spread:  # as with no events, where only the base moves θ
            self.leans = _Leans(0 * z, shapes)
            return True
        ranks = [pd.Series(each).rank() for each in (own, leans)]
        return bool(leans.std() > 0 and np.corrcoef(ranks)[0, 1] > _LEAST_CORRELATION)

    def _base_directions(self) -> dict[int, np.ndarray]:
        """For each side and radius, the base's scores that take θ furthest."""
        points = self.generator.standard_normal((self.width, len(_RADII) - 1, _DIRECTIONS))
        points /= np.linalg.norm(points, axis=0)
        scores = (points * _RADII[1:, None]).reshape(self.width, -1)
        if self.mix is None:
            theta = self._untilted(np.full(scores.shape[1], self.solver.rows.unit_count), scores)[0]
        else:
            theta = self._mixed(np.repeat(self.estimate, scores.shape[1], axis=1), scores)
        found = {}
        for side in (-1, 1):
            best = np.argsort(-side * theta[self.index].reshape(-1, _DIRECTIONS), axis=1)[:, : _DIRECTIONS // 25]
            means = np.take_along_axis(points, best[None], axis=2).mean(axis=2)
            found[side] = np.vstack([np.zeros(self.width), (means / np.linalg.norm(means, axis=0) * _RADII[1:]).T])
        return found

    def _draw(self, centres: np.ndarray, counts: np.ndarray) -> Rungs:
        kappas, _, scales = self.leans.tilts(centres[:, 0])
        scores = self.generator.standard_normal((self.width, counts.sum())) + np.repeat(centres[:, 1:].T, counts, 1)
        leaning = Leaning(np.repeat(scales, counts), np.repeat(scales * kappas, counts), np.full(counts.sum(), -1.0))
        theta, leans = self._solved(leaning, scores)
        theta = self._mixed(theta, scores)
        if not (is_solved := np.isfinite(theta).all(axis=0)).all():
            theta = theta[:, is_solved]
            leans = leans[is_solved]
            scores = scores[:, is_solved]
        return Rungs(centres, counts, theta, leans, scores)

    def pilot(self, sides: Sequence[int], each: int) -> Rungs:
        """So many draws from `each` rung of a fixed ladder, which goes down (−1), up (1) or both ways."""
        directions = self._base_directions()
        radii = _RADII if self.leans.z.any() else _RADII[:1]
        centres = [np.zeros(1 + self.width)] + [
            np.append(side * lean, scores)
            for side in sides
            for lean in radii
            for radius, scores in zip(_RADII, directions[side], strict=True)
            if 0 < np.hypot(lean, radius) <= _FARTHEST
        ]
        return self._draw(np.array(centres), np.full(len(centres), each))

    def _densities(self, rungs: Rungs) -> tuple[np.ndarray, np.ndarray]:
        """Each rung's count times its density over the plain one (rungs, draws), as a multiple of exp(the second)."""
        kappas, logs, _ = self.leans.tilts(rungs.centres[:, 0])
        shifts = rungs.centres[:, 1:]
        constants = np.log(rungs.counts) + logs - np.sum(shifts * shifts, axis=1) / 2
        found = np.outer(-kappas.astype(np.float32), rungs.leans.astype(np.float32))
        np.log1p(np.maximum(found, np.float32(-1 + 1e-6), out=found), out=found)
        found *= np.float32(-self.solver.shapes.sum())
        found += shifts.astype(np.float32) @ rungs.scores.astype(np.float32)
        found += constants.astype(np.float32)[:, None]
        top = found.max(axis=0)
        found -= top
        return np.exp(np.maximum(found, np.float32(-60), out=found), out=found), top

    def log_weights(self, rungs: Rungs) -> np.ndarray:
        """Their sum over any region estimates its probability under the proposal's posterior."""
        (densities, top), stream = self._densities(rungs), self.solver.stream
        return (
            np.log(max(stream.attempted, 1) / max(stream.returned, 1))
            - top
            - np.log(densities.sum(axis=0, dtype=float))
        )

    def towards(self, rungs: Rungs, target: np.ndarray, count: int) -> Rungs:
        """With so many more draws, from rungs fitted to the draws under the `target` weights by one step of EM."""
        shares = self._densities(rungs)[0]
        shares = shares / shares.sum(axis=0) * (target / target.sum())
        masses = shares.sum(axis=1)
        points = np.vstack([self.leans.coordinates(rungs.leans), rungs.scores])
        is_used = masses > 0.02 * masses.max()
        counts = np.ceil(count * masses[is_used] / masses[is_used].sum()).astype(int)
        return rungs.joined(self._draw(shares[is_used] @ points.T / masses[is_used, None], counts))
