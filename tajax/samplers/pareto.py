"""The Pareto k of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, JMLR 2024)."""

import numpy as np

UNRELIABLE = 0.7  # beyond this, averages converge too slowly to trust
HEAVIEST_HARMLESS = 50  # times the mean weight


def pareto_k(weights: np.ndarray) -> float:
    """The shape of a generalised Pareto fit to the largest weights, by the method of Zhang and Stephens (2009).

    It is negative for bounded weights, and above ½ for weights of infinite variance.
    """
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    largest = np.sort(np.partition(weights, len(weights) - size - 1)[-size - 1 :])
    excess = largest[1:] - largest[0]
    # Ties, as among a quantile's draws, leave too little to fit.
    excess = excess[excess > 1e-9 * largest[-1]]
    if len(excess) < 20:
        return -1.0 if largest[0] > 1e-9 * largest[-1] or largest[-1] < 2 * largest[largest > 0][0] else 10.0
    count = 30 + int(np.sqrt(len(excess)))
    rates = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * excess[len(excess) // 4])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = len(excess) * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    return float(np.log1p(-rate * excess).mean())


def looks_unbounded(weights: np.ndarray, k: float) -> bool:
    """A heavy tail matters only once some draw outweighs the typical one by far."""
    return bool(k > UNRELIABLE and weights.max() > HEAVIEST_HARMLESS * weights.mean())
