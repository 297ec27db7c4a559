"""What every sampler is given and what it returns."""

import dataclasses
import functools
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Pool:
    """Independent draws from the proposal's posterior, with the weighting function m."""

    theta: np.ndarray  # (parameters, draws)
    log_weights: np.ndarray  # log m at each draw; at least one is finite
    # For a sampler that looks beyond the draws: log m itself, and the range (parameters, 2) of θ.
    log_m: Any = None
    bounds: Any = None

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return normalised(self.log_weights)

    @property
    def effective(self) -> float:
        """Kish's effective number of draws."""
        return float(1 / np.sum(self.weights**2))


@dataclasses.dataclass(frozen=True)
class Chains:
    draws: np.ndarray  # (parameters, chains, draws), equally weighted
    effective: np.ndarray  # (parameters,)
    acceptance_rate: float | None = None


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def systematic_counts(weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """How often to take each draw: its expected number of times, rounded up or down at random."""
    running = np.cumsum(weights)
    taken = np.minimum((running / running[-1] * count + generator.random()).astype(np.intp), count)
    return np.diff(taken, prepend=0)


def effective_draws(theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The effective sample size of each parameter's mean, when independent draws are weighted or repeated.

    It is never more than Kish's figure, so copies never count as independent draws.
    """
    weights = weights / weights.sum()
    kish = 1 / np.sum(weights**2)
    centred = theta - theta[:, [np.argmax(weights)]]
    centred[:, weights == 0] = 0
    squares = (centred - np.sum(centred * weights, axis=1, keepdims=True)) ** 2 * weights
    variance, error = np.sum(squares, axis=1), np.sum(squares * weights, axis=1)
    return np.minimum(np.divide(variance, error, out=np.full(len(theta), kish), where=error > 0), kish)
