"""Find the parts of a posterior that weights on the proposal's plain draws cannot show.

Uneven weights give away a prior that is high where draws are few. Nothing in them gives away one that is high between
the draws, or beyond them. So the prior itself is searched, by the quadrature that closes in on its peaks.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from tajax.density.curve import Axis
from tajax.density.quadrature import LinePrior
from tajax.engine.arrays import Bounds

FAR = 3.0  # in sds
_PLACES = np.linspace(-10, 10, 401)  # on the axis: about 40 sds each way
_DRAWS_FOR_Q = 2**11
_HIGH = 5.0  # times the prior's mean height among the draws; a lower one would need q to fall steeply to matter
HEAVY = 50.0  # times the mean weight
HARMLESS_ODDS = 0.002


class FarMass(NamedTuple):
    """The pieces of a prior that lie far from the draws, and where a draw would weigh much."""

    values: np.ndarray
    scores: np.ndarray  # in sds of the proposal's posterior
    log_masses: np.ndarray  # of m over the scores, as a multiple of its mean over the nearer draws
    axis: Axis

    @classmethod
    def of(cls, prior: LinePrior, draws: np.ndarray, bounds: Bounds, weights: np.ndarray | None) -> "FarMass":
        """From one parameter's plain draws. Their `weights` p/q reveal q, which without them is taken to be level."""
        axis = Axis.of(draws, bounds)
        with np.errstate(all="ignore"):
            grid = axis.theta_at(_PLACES)
            grid = np.unique(grid[(grid > bounds[0]) & (grid < bounds[1]) & (np.abs(grid) < 1e300)])
            if len(grid) < len(_PLACES) / 4:
                return cls(np.empty(0), np.empty(0), np.empty(0), axis)
            inner_edges = tuple(edge for edge in prior.landmarks.edges if grid[0] <= edge <= grid[-1])
            pieces = dataclasses.replace(prior, landmarks=prior.landmarks._replace(edges=inner_edges)).pieces(grid)
            scores = standard_scores(axis, pieces.middles)
            log_widths = np.log(pieces.widths) + _log_slope(axis, pieces.middles)

            def relative(logs: np.ndarray) -> np.ndarray:
                near = np.abs(scores) <= FAR
                masses = logs[near] + _log_normal(scores[near])
                top = masses.max(initial=-1e300)
                return logs - top - np.log(np.exp(masses - top).sum() + 1e-300)

            logs = relative(pieces.log_masses)
            is_far = np.abs(scores) > FAR
            if weights is not None and np.any(is_far & (logs - log_widths > np.log(_HIGH))):
                logs = relative(pieces.log_masses - _log_q(prior, draws, weights, axis, scores))
            kept = is_far & (logs - log_widths > np.log(HEAVY))
        return cls(pieces.middles[kept], scores[kept], np.minimum(logs[kept], 600), axis)

    def odds_under_normal_tails(self) -> np.ndarray:
        """Of each piece, against the part of the posterior that is near the data."""
        return np.exp(self.log_masses + _log_normal(self.scores))

    @property
    def may_matter(self) -> bool:
        return bool(np.exp(self.log_masses + log_heavy_tails(self.scores)).sum() > HARMLESS_ODDS)


def log_heavy_tails(scores: np.ndarray) -> np.ndarray:
    """Tails that fall by only a factor of e for each sd, since a base makes them heavier than a normal's."""
    return np.asarray(_log_normal(np.float64(FAR)) - (np.abs(scores) - FAR))


def standard_scores(axis: Axis, values: np.ndarray) -> np.ndarray:
    return (np.asarray(axis.to_line(values)) - axis.centre) / axis.sd


def _log_normal(scores: np.ndarray | np.float64) -> np.ndarray:
    return np.asarray(-(scores**2) / 2 - np.log(2 * np.pi) / 2)


def _log_slope(axis: Axis, values: np.ndarray) -> np.ndarray:
    """Of the scores by θ."""
    low, high = axis.bounds
    of_line = 1 / (values - low) + 1 / (high - values)  # which is 0 without bounds
    return np.log(np.where(of_line > 0, of_line, 1) / axis.sd)


def _log_q(prior: LinePrior, draws: np.ndarray, weights: np.ndarray, axis: Axis, scores: np.ndarray) -> np.ndarray:
    """The density of the scores under q, up to a constant. Beyond the draws it stays level."""
    draws, weights = draws[:_DRAWS_FOR_Q], weights[:_DRAWS_FOR_Q]
    logs = prior.log_density(draws) - np.log(weights) - _log_slope(axis, draws)
    (known,) = np.nonzero(np.isfinite(logs))
    known = known[np.argsort(draws[known])]
    return np.interp(scores, standard_scores(axis, draws[known]), logs[known]) if len(known) else 0 * scores


def hides_mass(prior: LinePrior, draws: np.ndarray, bounds: Bounds, weights: np.ndarray) -> bool:
    """Whether only the likelihood's curve can find the whole posterior: neither weights nor tempering would.

    That is so under a spike, and under a far peak when the posterior of the draws' weights stays near the data.
    """
    if prior.landmarks.has_a_spike(draws):
        return True
    far = FarMass.of(prior, draws, bounds, weights)
    return far.may_matter and bool(weights @ (np.abs(standard_scores(far.axis, draws)) < 2) > 0.5)
