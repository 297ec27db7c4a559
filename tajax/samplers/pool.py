"""What every sampler is given and what it returns."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from numpyro.diagnostics import effective_sample_size

from tajax.samplers.pareto import pareto_k


@dataclasses.dataclass(frozen=True)
class Pool:
    """Independent draws from the proposal's posterior, with the weighting function m."""

    theta: np.ndarray  # (parameters, draws)
    log_weights: np.ndarray  # log m at each draw; at least one is finite
    # For a sampler that looks beyond the draws: log m itself, and the range (parameters, 2) of θ.
    log_m: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    bounds: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((0, 2)))
    independent: float = 1.0  # the share of the draws that count as such; less than 1 for a Markov chain

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return normalised(self.log_weights)

    @functools.cached_property
    def _running(self) -> np.ndarray:
        return np.cumsum(self.weights)

    def indices_at(self, levels: np.ndarray) -> np.ndarray:
        """The draws at which the running weight reaches these levels in (0, 1]."""
        return np.searchsorted(self._running, self._running[-1] * levels)

    @functools.cached_property
    def pareto_k(self) -> float:
        return pareto_k(self.weights)

    @functools.cached_property
    def effective(self) -> float:
        """Kish's effective number of draws."""
        return float(1 / (self.weights @ self.weights))


@dataclasses.dataclass(frozen=True)
class Chains:
    """What a study does not report is found only on demand."""

    draws: np.ndarray  # (parameters, chains, draws), equally weighted
    find_effective: Callable[[], np.ndarray]  # the effective sample size of each parameter
    acceptance_rate: float | None = None
    # Finds the draw of the pool (chains, draws) that each one is, or stands nearest to.
    find_sources: Callable[[], np.ndarray] | None = None

    @classmethod
    def independent(cls, theta: np.ndarray, chains: int) -> "Chains":
        return cls(theta.reshape(len(theta), chains, -1), lambda: np.full(len(theta), float(theta.shape[1])))

    @functools.cached_property
    def effective(self) -> np.ndarray:
        return self.find_effective()

    @functools.cached_property
    def sources(self) -> np.ndarray:
        assert self.find_sources is not None
        return self.find_sources()

    def with_rows(self, draws: np.ndarray, effective: np.ndarray) -> "Chains":
        joined = np.concatenate([self.draws, draws])
        return dataclasses.replace(self, draws=joined, find_effective=lambda: np.append(self.effective, effective))

    def first(self, count: int) -> "Chains":
        effective = self.effective[:count]
        return dataclasses.replace(self, draws=self.draws[:count].copy(), find_effective=lambda: effective)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = log_weights - log_weights.max()
    np.exp(weights, out=weights)
    weights *= 1 / weights.sum()
    return weights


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
    squared, heaviest, is_used = weights**2, np.argmax(weights), weights > 0
    kish, sums = 1 / squared.sum(), []
    for row in theta:  # one at a time, so that the temporaries stay in the cache
        centred = row - row[heaviest]
        centred *= is_used
        centred -= centred @ weights
        centred *= centred
        sums.append((centred @ weights, centred @ squared))
    variance, error = np.reshape(sums, (-1, 2)).T
    return np.minimum(np.divide(variance, error, out=np.full(len(theta), kish), where=error > 0), kish)


def effective_by_lags(states: np.ndarray) -> np.ndarray:
    """The effective sample size of each of the parameters (parameters, chains, draws), from autocorrelations."""
    effective = np.full(len(states), float(states[0].size))
    for index, values in enumerate(states):
        if np.ptp(values) > 0 and (found := effective_sample_size((values - values[0, 0]) / np.ptp(values))) > 0:
            effective[index] = min(effective[index], found)
    return effective
