"""Where a distribution of one number has features that a grid could miss."""

import contextlib
from typing import NamedTuple

import numpy as np
from numpyro.distributions import Cauchy, Delta, Distribution, FoldedDistribution, HalfCauchy, StudentT, constraints

from tajax.distributions import supports, truncation
from tajax.engine.runtime import float64_with_jax_defaults

_SPIKE = 0.1  # in sds
_UNRESOLVED = 1e-12  # of its centre: floats cannot follow a narrower component, so it counts as a point


class Landmarks(NamedTuple):
    peaks: tuple[tuple[float, float], ...] = ()  # centres and scales, of components or of a heavy-tailed whole
    edges: tuple[float, ...] = ()  # of their supports
    atoms: tuple[tuple[float, float], ...] = ()  # the value and probability of each point mass

    def has_a_spike(self, draws: np.ndarray) -> bool:
        """Whether a component is so narrow that these draws of the proposal would weigh it badly."""
        if self.atoms or not self.peaks:
            return bool(self.atoms)
        robust_sd = np.median(np.abs(draws[:256] - np.median(draws[:256]))) / 0.6745
        return bool(min(scale for _, scale in self.peaks) < _SPIKE * robust_sd)


def leaves(distribution: Distribution, weight: float = 1.0) -> list[tuple[float, Distribution]]:
    """The components of a mixture, and of any mixtures among those, with their probabilities."""
    if (mixture := supports.components(distribution)) is None or not supports.is_known(mixture.weights):
        return [(weight, distribution)]
    pairs = zip(np.asarray(mixture.weights, float), mixture.distributions, strict=True)
    return [leaf for share, part in pairs for leaf in leaves(part, weight * share)]


def is_a_point(distribution: Distribution) -> bool:
    return isinstance(distribution, Delta) and not distribution.shape() and supports.is_known(distribution.v)


def _heavy_tailed_peak(part: Distribution) -> tuple[float, float] | None:
    """Such tails are nearly level far from the peak, so the weights of draws there can be even."""
    if isinstance(part, HalfCauchy):
        return 0.0, float(part.scale)
    base = part.base_dist if isinstance(part, truncation.Truncated | FoldedDistribution) else part
    if not isinstance(base, Cauchy | StudentT):
        return None
    centre = abs(float(base.loc)) if isinstance(part, FoldedDistribution) else float(base.loc)
    low, high = supports.bounds(part)
    return (centre, float(base.scale)) if low <= centre <= high else None


def _peak(part: Distribution) -> tuple[float, float] | None:
    if is_a_point(part):
        return float(vars(part)["v"]), 0.0
    if peak := _heavy_tailed_peak(part):
        return peak
    if part.support is constraints.real and {"loc", "scale"} <= vars(part).keys():
        return float(vars(part)["loc"]), float(vars(part)["scale"])
    with float64_with_jax_defaults(), contextlib.suppress(NotImplementedError):
        if isinstance(part, truncation.Truncated):
            return truncation.peak(part)
        return float(part.mean), float(np.sqrt(part.variance))
    return None


def landmarks(distribution: Distribution, weights: np.ndarray | None = None) -> Landmarks:
    """`weights` replace those of a mixture's own components."""
    if distribution.shape():
        return Landmarks()
    parts = leaves(distribution)
    if weights is not None and (mixture := supports.components(distribution)) is not None:
        parts = [
            leaf for weight, part in zip(weights, mixture.distributions, strict=True) for leaf in leaves(part, weight)
        ]
    parts = [(weight, part) for weight, part in parts if weight > 0]
    edges = tuple({end for _, part in parts for end in supports.bounds(part) if np.isfinite(end)})
    if supports.components(distribution) is None:  # any other single peak shows in the weights, however narrow it is
        peak = _heavy_tailed_peak(distribution)
        return Landmarks((peak,) if peak else (), edges)
    found = [(weight, *peak) for weight, part in parts if (peak := _peak(part)) and np.isfinite(peak[0])]
    atoms = tuple((centre, weight) for weight, centre, scale in found if scale <= _UNRESOLVED * abs(centre))
    peaks = tuple((centre, scale) for _, centre, scale in found if scale > _UNRESOLVED * abs(centre))
    return Landmarks(peaks, edges, atoms)
