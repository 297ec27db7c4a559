"""q, the density that the proposal induces on θ, known well enough where a posterior lies."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from tajax.augmentation.model import Model
from tajax.density.discrete import estimate_masses
from tajax.density.estimate import TooFewDraws, estimate_density
from tajax.density.interface import Density, Estimate, log_density
from tajax.draws.stream import DrawStream
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, encodable, listed, quoted, warn
from tajax.samplers.pool import normalised

_TAIL_SHARE = 0.002  # of the posterior, in the part of q that is extrapolated
_WORRYING_TAIL_SHARE = 0.02
_LARGEST_WANTED_ERROR = 0.02
_EXPENSIVE_DRAW_COST = 2**18  # the work of one prior draw
_USUAL_TOTAL_COST = 2**31  # for all prior draws together; a few seconds on a laptop
_LONG_TOTAL_COST, _MAX_TOTAL_COST = 2**37, 2**39  # minutes, and a quarter of an hour


@dataclasses.dataclass(frozen=True)
class Effort:
    """How hard to work on q."""

    wanted_error: float = 0.005  # how far its error may move a posterior mean or sd, in posterior sds
    first_draws: int | None = None  # by default, as many as are cheap
    most_draws: int | None = None  # by default, a few seconds' worth
    worrying_error: float = 0.03
    judged_on: int = 2**12  # draws of the posterior

    @classmethod
    def for_draws(cls, count: int, prior_draws: int | None = None) -> "Effort":
        """q need be no more exact than the mean of so many independent draws is."""
        return cls(float(np.clip(count**-0.5, cls.wanted_error, _LARGEST_WANTED_ERROR)), prior_draws, prior_draws)


@dataclasses.dataclass(frozen=True)
class Accuracy:
    of_means: np.ndarray  # for each parameter, in posterior sds
    of_sds: np.ndarray
    tail_share: float

    @property
    def worst(self) -> float:
        return float(max(self.of_means.max(), self.of_sds.max()))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class InducedDensity:
    """log q. Call it with a value or an array for each of its `parameters`, or pass it to another `fit`."""

    model: Model
    indices: tuple[int, ...]
    discrete: bool
    seed: int
    estimate: Estimate
    prior_draws: int = 0  # 0 if q is exact
    stream: DrawStream | None = None  # None if q cannot be improved
    draws: np.ndarray | None = None

    @classmethod
    def of(
        cls, model: Model, indices: tuple[int, ...], discrete: bool, seed: int, draws: int | None = None
    ) -> "InducedDensity":
        if (exact := model.closed_form(indices)) is not None:
            return cls(model, indices, discrete, seed, Estimate(exact))
        stream = model.prior_stream(seed)
        empty = cls(model, indices, discrete, seed, Estimate(Density()), 0, stream, np.empty((len(indices), 0)))
        fewest = 2**10 if stream.work > _EXPENSIVE_DRAW_COST else 2**11
        if not draws and fewest * stream.work > _MAX_TOTAL_COST:
            raise TajaxError(
                f"With {model.estimator.atoms_needed:,} terms, a prior draw takes about {stream.work / 1e9:.1g} s, "
                "and q needs a thousand. Use fewer terms or no prior, or pass prior_draws=1000 and wait."
            )
        return empty.with_draws(draws or max(empty.most_draws // 256, fewest * min(len(indices), 4)))

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.model.estimator.names[index] for index in self.indices)

    @property
    def most_draws(self) -> int:
        if self.stream is None:
            return 0
        fewest = np.clip(_LONG_TOTAL_COST // self.stream.work, 2**10, 2**15)
        return int(np.clip(_USUAL_TOTAL_COST // self.stream.work, fewest, 2**21))

    def __call__(self, theta: Mapping[str, ArrayLike]) -> np.ndarray:
        if absent := [name for name in self.parameters if name not in theta]:
            raise TajaxError(f"log_q needs a value for {quoted(absent)}.")
        values = np.array(np.broadcast_arrays(*(theta[name] for name in self.parameters)), float)
        flat = values.reshape(len(values), -1)
        lower, upper = self.model.bounds[list(self.indices)].T[:, :, None]
        inside = np.all((flat >= lower) & (flat <= upper), axis=0)
        return np.where(inside, log_density(self.estimate.density, flat), -np.inf).reshape(values.shape[1:])[()]

    def __repr__(self) -> str:
        origin = f"from {self.prior_draws:,} prior draws" if self.prior_draws else "exact"
        return encodable(f"log q({', '.join(self.parameters)}), {origin}")

    def with_draws(self, count: int) -> "InducedDensity":
        """The estimate from `count` prior draws in all. This object stays as it is, since fits may share it."""
        assert self.stream is not None and self.draws is not None
        stream = self.stream.fork()
        draws = np.concatenate([self.draws, stream.take(count - self.prior_draws)[list(self.indices)]], axis=1)
        grown = dataclasses.replace(self, prior_draws=count, stream=stream, draws=draws)
        generator = host_generator(self.seed, "q", count)
        if self.discrete:
            if np.any(np.abs(draws - np.round(draws)) > 1e-9):
                raise continuous_parameter(self.parameters)
            return dataclasses.replace(grown, estimate=estimate_masses(draws, generator))
        try:
            return dataclasses.replace(
                grown, estimate=estimate_density(draws, self.model.bounds[list(self.indices)], generator)
            )
        except TooFewDraws as few:
            if count < self.most_draws // 8:
                return grown.with_draws(8 * count)
            raise discrete_parameter(self.parameters, np.concatenate(few.point_masses)) from None

    def check_has_density_at(self, theta: np.ndarray) -> None:
        for name, index, lumps in zip(self.parameters, self.indices, self.estimate.point_masses, strict=False):
            low, high = self.model.bounds[index]
            if np.isin(theta[index], lumps[(lumps > low) & (lumps < high)]).mean() > 0.05:
                raise discrete_parameter((name,), lumps)

    def accuracy(self, sample: np.ndarray) -> Accuracy:
        """How far q's uncertainty moves a posterior, given a `sample` (parameters, draws) of it."""
        if not self.estimate.variants:
            return Accuracy(np.zeros(len(sample)), np.zeros(len(sample)), 0.0)
        shortfalls, in_tail = self.estimate.doubts(sample[list(self.indices)])
        weights = np.array([normalised(shortfall) for shortfall in shortfalls])
        centred = sample - sample[:, :1]
        centred -= centred.mean(axis=1, keepdims=True)
        spread = centred.std(axis=1, keepdims=True)
        z = centred / np.where(spread > 0, spread, 1)
        means = z @ weights.T
        sds = np.sqrt(np.maximum(z**2 @ weights.T - means**2, 0)) - (spread > 0)
        of_means, of_sds = np.sqrt(np.mean([means**2, sds**2], axis=2))
        return Accuracy(of_means, of_sds, float(in_tail.mean()))

    def draws_needed(self, accuracy: Accuracy, effort: Effort) -> int:
        """How many prior draws would be enough, or affordable; no more than it has if it needs no more."""
        growth = (accuracy.worst / effort.wanted_error) ** 2
        if accuracy.tail_share > _TAIL_SHARE:
            growth = max(growth, 4)
        if growth <= 1:
            return self.prior_draws
        return min(
            int(self.prior_draws * np.clip(1.2 * growth, 2, 6)),
            max(effort.most_draws or self.most_draws, self.prior_draws),
        )

    def warn_of_doubts(self, accuracy: Accuracy, worrying_error: float = Effort.worrying_error) -> None:
        if accuracy.tail_share > _WORRYING_TAIL_SHARE:
            warn(
                f"{accuracy.tail_share:.0%} of the posterior lies in the tail of q, beyond nearly all of the "
                f"{self.prior_draws:,} prior draws, so the weights m = p/q are guesses there. Use a base that is wider "
                "or centred on the data, or a lower concentration; the default proposal is both."
            )
        elif accuracy.worst > worrying_error:
            warn(
                f"The uncertainty in q moves the posterior by about {accuracy.worst:.2g} of its sd, after "
                f"{self.prior_draws:,} prior draws. Raise prior_draws, put the prior on fewer parameters, or use a "
                "wider base."
            )
        if self.stream is not None and self.stream.failed_share > 0.1:
            warn(
                f"{self.stream.failed_share:.0%} of the prior draws were left out of q, because "
                f"{self.stream.commonest_failure}. That is harmless only if their values lie far from the posterior. "
                "Raise the concentration, or add a small ridge to the functional."
            )


def discrete_parameter(names: tuple[str, ...], values: np.ndarray) -> TajaxError:
    examples = f", such as {listed([f'{value:.12g}' for value in values[:4]])}" if len(values) else ""
    return TajaxError(
        f"The prior is continuous, but under this proposal {quoted(names)} is discrete: it falls on a few exact "
        f"values{examples}. Use a discrete prior, or a continuous base with a fine grid and a concentration near 1."
    )


def continuous_parameter(names: tuple[str, ...]) -> TajaxError:
    return TajaxError(
        f"The prior is discrete, but {quoted(names)} is continuous: it takes values other than whole numbers. "
        "Use a continuous prior, or, for a quantile of counts, a discrete base or grid=1."
    )
