"""Moments and chain diagnostics that hold up for constant draws and for huge ones."""

import math

import numpy as np
from numpyro.diagnostics import split_gelman_rubin

FEWEST_EFFECTIVE = 400  # draws, for a summary that can be trusted


def mean_and_sd(values: np.ndarray) -> tuple[float, float]:
    origin = values.flat[0]
    shifted = np.subtract(values.ravel(), origin, dtype=float)
    size = float(max(shifted.max(), -shifted.min())) or 1.0
    mean = shifted.sum() / values.size
    shifted -= mean
    shifted /= size
    return float(origin + mean), size * math.sqrt(np.square(shifted, out=shifted).sum() / max(values.size - 1, 1))


def r_hat(values: np.ndarray) -> float:
    """Split R-hat of (chains, draws): 1 if all draws are equal, infinite if only each chain's are."""
    if (size := np.ptp(values)) == 0:
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(split_gelman_rubin((values - values.flat[0]) / size))
