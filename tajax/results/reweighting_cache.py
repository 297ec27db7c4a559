"""What a posterior keeps of how the prior acted, so that it can be drawn, and given another prior."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tajax.errors import TajaxError
from tajax.results.weighted_draws import WeightedDraws

_TILTED = "evidence_tilted_"


class Weighted(NamedTuple):
    theta: np.ndarray  # (parameters, draws)
    weights: np.ndarray  # which add up to 1, or are all 0
    independent: float  # the share of the draws that count as independent before any weighting

    @property
    def effective(self) -> float:
        return float(self.independent / np.sum(self.weights**2)) if self.weights.any() else 0.0


def _weighted(theta: np.ndarray, log_weights: np.ndarray, independent: float) -> Weighted:
    logs = np.where(log_weights < np.inf, log_weights, -np.inf)  # which catches NaN too
    weights = np.exp(logs - logs.max()) if logs.max() > -np.inf else np.zeros(len(logs))
    return Weighted(theta, weights / (weights.sum() or 1), independent)


def _stored_name(field: str) -> str:
    """As in version 1 of the format."""
    return "evidence_" + field.replace("indices", "places").replace("unweighted", "proposal")


@dataclasses.dataclass(frozen=True)
class ReweightingCache:
    indices: np.ndarray  # of the parameters that have a prior
    independent: np.ndarray  # the share of the proposal's draws that count as independent
    unweighted: np.ndarray  # (parameters, draws) from the proposal's posterior
    unweighted_log_p: np.ndarray
    unweighted_log_q: np.ndarray  # +∞ where m is 0 whatever the prior
    unweighted_in_tail: np.ndarray
    kept: np.ndarray  # (parameters, draws): the posterior's draws, or an even selection of them
    kept_log_p: np.ndarray
    kept_log_q: np.ndarray
    curve_points: np.ndarray  # (indices, points): each parameter varied, with the others at their posterior medians
    curve_log_p: np.ndarray
    binomial: np.ndarray | None = None  # the arguments of `Curve.binomial`, if that is the likelihood
    tilted: WeightedDraws | None = None  # further draws, towards the prior of the first fit

    @property
    def sets(self) -> tuple[WeightedDraws, ...]:
        evenly = np.broadcast_to(-np.log(len(self.unweighted_log_q)), self.unweighted_log_q.shape)
        plain = WeightedDraws(self.unweighted, evenly, self.unweighted_log_q, self.unweighted_in_tail)
        return (plain,) if self.tilted is None else (plain, self.tilted)

    @property
    def weighable(self) -> np.ndarray:
        """The proposal's draws, without those that rounding put on the edge of θ's range."""
        return self.unweighted[:, self.unweighted_log_q < np.inf]

    def arrays(self) -> dict[str, np.ndarray]:
        own = {_stored_name(name): value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return own | ({} if self.tilted is None else self.tilted.arrays(_TILTED))

    @classmethod
    def within(cls, arrays: Mapping[str, np.ndarray]) -> "ReweightingCache | None":
        if "evidence_places" not in arrays:
            return None
        own = {
            field.name: arrays[key] for field in dataclasses.fields(cls) if (key := _stored_name(field.name)) in arrays
        }
        return cls(**own, tilted=WeightedDraws.within(arrays, _TILTED))

    def from_unweighted(self, log_prior: np.ndarray) -> Weighted:
        """The posterior under a prior with these log densities at the proposal's draws."""
        with np.errstate(invalid="ignore"):
            return _weighted(self.unweighted, log_prior - self.unweighted_log_q, float(self.independent))

    def under(self, at_unweighted: np.ndarray, at_kept: np.ndarray, effective: float) -> Weighted:
        """The posterior under a prior with these log densities, from whichever draws serve it better.

        `effective` is the effective sample size of the posterior as it is.
        """
        anew = self.from_unweighted(at_unweighted)
        with np.errstate(invalid="ignore"):
            adjusted = _weighted(self.kept, at_kept - self.kept_log_p, min(effective / len(at_kept), 1))
        # The posterior's own draws know nothing of where the old prior was 0, or next to it.
        unseen = anew.weights[self.unweighted_log_p < self.kept_log_p.min()].sum()
        return adjusted if adjusted.effective > anew.effective and (unseen < 0.01 or anew.effective < 20) else anew


def required(cache: ReweightingCache | None, purpose: str) -> ReweightingCache:
    if cache is None:
        raise TajaxError(
            f"{purpose} needs q, which only tajax.fit with a prior computes. Fit with a prior, however wide."
        )
    return cache
