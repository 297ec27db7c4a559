"""The posterior under a prior on one parameter: that prior times the likelihood's curve, by quadrature.

The draws carry the other parameters. Each thin cell along the parameter gets the mass that the quadrature finds in it.
Where its draws are too few for that mass, as under a spike, values are drawn from the quadrature itself. Each then
takes its other parameters from one of the cell's draws, moved along their regression on this one.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from tajax.density.curve import Curve
from tajax.density.quadrature import LinePrior, Pieces
from tajax.engine.point_masses import are_tied, point_masses
from tajax.engine.random import host_generator
from tajax.results.reweighting_cache import ReweightingCache, Weighted
from tajax.results.weighted_draws import WeightedDraws, cells_of

_CELL = 0.1  # in sds, near the middle
_CELLS = int(240 / _CELL) + 1
_MOST_COPIES = 4  # of a cell's effective draws


class Product(NamedTuple):
    """A prior times a curve."""

    pieces: Pieces
    masses: np.ndarray  # of the pieces; they add up to 1
    log_evidence: float
    beyond: float  # the mass that rests on the curve's continuation
    curve: Curve

    @classmethod
    def of(cls, prior: LinePrior, curve: Curve) -> "Product | None":
        """None if the prior has no mass at any possible value."""
        with np.errstate(over="ignore"):
            cuts = curve.axis.theta_at(np.arange(-400, 401) * _CELL)
        pieces = prior.pieces(np.concatenate([curve.points, cuts[np.abs(cuts) < 1e300]]))
        logs = pieces.log_masses + curve(pieces.middles)
        if (top := logs.max()) == -np.inf:
            return None
        masses = np.exp(logs - top)
        total = masses.sum()
        beyond = masses[~curve.covers(pieces.middles)].sum() / total
        return cls(pieces, masses / total, float(top + np.log(total)), float(beyond), curve)

    def noise_of(self, values: np.ndarray | float) -> np.ndarray:
        """Σ masses·values·noise: what the curve's noise does to a mean of centred values, or for 1 to the evidence."""
        some = self.masses > 1e-12
        return self.curve.noise_at(self.pieces.middles[some]) @ (self.masses * values)[some]

    def effective(self, total: int) -> float:
        """The effective sample size of so many draws from it."""
        return 1 / (self.error() ** 2 + 1 / total)

    def may_serve(self, total: int) -> bool:
        return self.effective(total) >= total / 5

    def error(self) -> float:
        """Of the posterior's mean, in its sds. Mass beyond the curve's range counts as an error of that size."""
        scores = np.where(self.masses > 1e-12, self.pieces.middles - self.pieces.middles[np.argmax(self.masses)], 0)
        scores -= self.masses @ scores
        scores /= np.abs(scores).max() or 1
        scores /= np.sqrt(self.masses @ scores**2) or 1
        return float(np.hypot(np.linalg.norm(self.noise_of(scores)), self.beyond))


def _slopes(theta: np.ndarray, index: int) -> np.ndarray:
    """Of each parameter on one. A regression keeps every linear identity among them."""
    some = theta[:, : 2**12]
    low, high = np.quantile(some[index], [0.05, 0.95])
    some = some[:, (some[index] >= low) & (some[index] <= high)]
    centred = some - some.mean(axis=1, keepdims=True)
    return np.where(are_tied(some), 0, centred @ centred[index] / (centred[index] @ centred[index]))


@dataclasses.dataclass(frozen=True, eq=False)
class AlongCurve:
    product: Product
    draws: WeightedDraws
    theta: np.ndarray  # (parameters, draws)
    weights: np.ndarray  # which add up to 1
    sources: np.ndarray  # the draw that each is, or was moved from
    moved: float  # the share of the weight whose value came from the quadrature
    total: int  # how many equally weighted draws are wanted
    independent: float

    @classmethod
    def of(
        cls, product: Product, prior: LinePrior, draws: WeightedDraws, index: int, total: int, independent: float
    ) -> "AlongCurve":
        (pieces, masses, _, _, curve), own = product, draws.theta[index]
        of_pieces, cells = (cells_of(curve.axis(values), _CELL) for values in (pieces.middles, own))

        def by_cell(logs: np.ndarray, cells: np.ndarray) -> np.ndarray:
            """Weights that add up to 1 in each cell."""
            tops = np.full(_CELLS, -1e300)
            logs = np.where(logs < np.inf, logs, -np.inf)
            np.maximum.at(tops, cells, logs)
            weights = np.exp(logs - tops[cells])
            return weights / np.maximum(np.bincount(cells, weights, _CELLS), 1e-300)[cells]

        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            likelihood = draws.log_weights - draws.log_q
            weights = by_cell(likelihood + prior.log_density(own), cells)
            # A spike between the draws shows only in the quadrature, as a cell whose mass lies in a part of its width.
            in_cells = np.bincount(of_pieces, masses, _CELLS)
            peaked = np.bincount(of_pieces, np.where(masses > 0, masses**2 / pieces.widths, 0), _CELLS)
            filled = in_cells**2 / peaked / np.bincount(of_pieces, pieces.widths, _CELLS)
            squares = np.bincount(cells, weights * weights, _CELLS)
            effective = np.fmin(np.where(squares > 0, 1 / squares, 0), filled * np.bincount(cells, minlength=_CELLS))
        is_sparse = in_cells * total > _MOST_COPIES * effective + 1
        weights *= np.where(is_sparse, 0, in_cells)[cells]
        sources = np.flatnonzero(weights)
        theta, weights = np.take(draws.theta, sources, axis=1), weights[sources]
        if moved := float(in_cells[is_sparse].sum()):
            count = int(np.ceil(moved * total))
            generator = host_generator("along the curve")
            values, held_by = pieces.at_levels(masses * is_sparse[of_pieces], (np.arange(count) + 0.5) / count)
            with np.errstate(invalid="ignore"):
                level = by_cell(likelihood - curve(own), cells)
            order = np.flatnonzero(level)[np.argsort(cells[level > 0].astype(np.int16), kind="stable")]
            occupied = np.unique(cells[order].astype(np.int16))
            nearest = np.searchsorted((occupied[1:] + occupied[:-1]) / 2, of_pieces[held_by])
            places = np.searchsorted(np.cumsum(level[order]), nearest + generator.random(count))
            picked = order[np.minimum(places, len(order) - 1)]
            copies = np.take(draws.theta, picked, axis=1)
            if len(copies) > 1:
                copies += np.outer(_slopes(draws.theta, index), values - copies[index])
                copies = np.clip(copies, draws.theta.min(axis=1)[:, None], draws.theta.max(axis=1)[:, None])
            copies[index] = values
            theta, sources = np.hstack([theta, copies]), np.append(sources, picked)
            weights = np.append(weights, np.full(count, moved / count))
        return cls(product, draws, theta, weights / weights.sum(), sources, moved, total, independent)

    @functools.cached_property
    def own_effective(self) -> float:
        """The effective sample size of the parameter that has the prior."""
        return self.product.effective(self.total)

    @functools.cached_property
    def effective(self) -> float:
        """The least of any parameter."""
        if len(self.theta) == 1:
            return self.own_effective
        shares = np.bincount(self.sources, self.weights)
        return min(self.own_effective, self.independent / float(shares @ shares))

    @property
    def serves(self) -> bool:
        """Whether further draws would be a waste."""
        return self.product.may_serve(self.total) and self.effective >= self.total / 40

    @property
    def rests_on_the_continuation(self) -> bool:
        return self.product.beyond > 0.01

    @property
    def is_poor(self) -> bool:
        """Whether tempering would do better, where it can find the whole posterior."""
        return self.own_effective < self.total / 10 or self.effective < self.total / 100

    def is_outdone_by(self, found: Weighted, cache: ReweightingCache) -> bool:
        """Plain weights may do better where the tails cannot be had: on a tempered posterior's own draws, or under a
        vague prior, which makes much of the curve's continuation. Draws on a point mass cannot be weighted.
        """
        if self.serves or found.effective < 2 * self.effective:
            return False
        return found.theta is not cache.kept or not point_masses(cache.kept[cache.indices[0]]).exist

    def weighted(self) -> Weighted:
        return Weighted(self.theta, self.weights, self.effective * float(self.weights @ self.weights))
