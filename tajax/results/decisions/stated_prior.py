"""A result's prior, read back from its text. So a loaded result can do whatever a new one can."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from scipy.special import logsumexp, softmax

from tajax.density.quadrature import LinePrior
from tajax.distributions import models, supports, truncation
from tajax.distributions.landmarks import is_a_point, landmarks
from tajax.distributions.text import TextModel, build, parse_model, references
from tajax.engine.padding import power_of_two_from
from tajax.engine.runtime import float64_with_jax_defaults
from tajax.errors import TajaxError, collecting_warnings
from tajax.expressions.expression import find_parameter
from tajax.results.record import Result

_CHECKED_DRAWS = 64
_SAMPLE = 4096
Theta = Mapping[str, np.ndarray]


class Factor(NamedTuple):
    """One term of the prior: of one parameter, or of a vector that has a joint distribution."""

    entry: str  # as the prior names it
    parameters: tuple[str, ...]
    element: int | None = None  # of an entry that has a distribution for each of its parameters


class Parts(NamedTuple):
    """A factor's components at some draws. One that is no mixture has a single component."""

    log_weights: np.ndarray  # (components, draws)
    logs: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return logsumexp(self.log_weights + self.logs, axis=0)

    @property
    def shares(self) -> np.ndarray:
        """The probability of each component, given a draw."""
        return softmax(self.log_weights + self.logs, axis=0)


def _components(distribution: Distribution) -> supports.Components:
    return supports.components(distribution) or supports.Components(np.ones(1), [distribution])


@functools.lru_cache(maxsize=16)
def _kernel(texts: tuple[tuple[str, str], ...], entry: str, element: int | None) -> jax.stages.Wrapped:
    model = parse_model(dict(texts), "prior")

    def at_one_draw(values: dict[str, jax.Array], own: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights, parts = _components(build(model.calls[entry], model.texts[entry], values))
        logs = [supports.log_prob(part, own) for part in parts]
        return jnp.log(weights), jnp.stack([jnp.ravel(each)[(element or 0) % each.size] for each in logs])

    return jax.jit(jax.vmap(at_one_draw, out_axes=1))


@dataclasses.dataclass(frozen=True)
class StatedPrior:
    model: TextModel
    entries: dict[str, tuple[str, ...]]  # the parameters that each names

    @classmethod
    def of(cls, posterior: Result) -> "StatedPrior | None":
        """None unless the text gives the very densities that the fit used."""
        names, cache = list(posterior.draws), posterior._cache
        try:
            with collecting_warnings(quiet=True):
                model = parse_model(posterior.settings.get("prior") or {}, "prior")
                prior = cls(model, {key: tuple(names[j] for j in find_parameter(key, names)) for key in model.texts})
                if cache is not None:
                    theta = dict(zip(names, cache.kept[:, :_CHECKED_DRAWS], strict=True))
                    logs = prior.log_density(prior.factors, theta)
                    if not np.allclose(logs, cache.kept_log_p[:_CHECKED_DRAWS], atol=1e-3, rtol=1e-3):
                        return None
        except TajaxError:
            return None
        return prior if model.texts else None

    def distribution(self, entry: str) -> Distribution:
        """With 1 for any entry that it refers to, which shows its shape."""
        ones = {key: np.ones(len(names) if names[1:] else ()) for key, names in self.entries.items()}
        with float64_with_jax_defaults():
            return build(self.model.calls[entry], self.model.texts[entry], ones)

    def stands_alone(self, entry: str) -> bool:
        return not references(self.model.calls[entry])

    @functools.cached_property
    def factors(self) -> list[Factor]:
        factors = []
        for entry, names in self.entries.items():
            if (distribution := self.distribution(entry)).event_shape:
                factors.append(Factor(entry, names))
            else:
                factors += [Factor(entry, (x,), j if distribution.batch_shape else None) for j, x in enumerate(names)]
        return factors

    @property
    def mixtures(self) -> list[Factor]:
        return [factor for factor in self.factors if len(self.components(factor)) > 1]

    def alone(self, names: Iterable[str]) -> list[Factor] | None:
        """The factors of just these parameters, if they are independent of the others."""
        factors = [each for each in self.factors if set(each.parameters) & set(names)]
        entries = {factor.entry for factor in factors}
        is_referred_to = any(entries & set(references(call)) for call in self.model.calls.values())
        is_whole = {name for factor in factors for name in factor.parameters} == set(names)
        return factors if is_whole and all(map(self.stands_alone, entries)) and not is_referred_to else None

    def on_a_line(self, name: str, weights: np.ndarray | None = None) -> LinePrior | None:
        """The prior of one parameter that is independent of the others; or its components under other `weights`."""
        if (factors := self.alone([name])) is None:
            return None
        [factor] = factors
        distribution = self.distribution(factor.entry)
        if weights is None:
            return LinePrior(lambda values: self.parts(factor, {name: values}).total, landmarks(distribution))

        def log_density(values: np.ndarray) -> np.ndarray:
            return logsumexp(self.parts(factor, {name: values}).logs, axis=0, b=weights[:, None])

        return LinePrior(log_density, landmarks(distribution, weights))

    def components(self, factor: Factor) -> list[Distribution]:
        return _components(self.distribution(factor.entry)).distributions

    def labels(self, factor: Factor) -> list[str]:
        if self.stands_alone(factor.entry):
            return [models.describe(part) for part in self.components(factor)]
        return [f"component {number + 1}" for number in range(len(self.components(factor)))]

    def sample(self, factor: Factor, distribution: Distribution) -> np.ndarray:
        """Fixed draws (parameters, ·) of a factor that stands alone, or of one of its components."""
        with float64_with_jax_defaults(), models.unvalidated():
            draws = np.asarray(distribution.sample(jax.random.key(0), (_SAMPLE,)), float).reshape(_SAMPLE, -1).T
            if isinstance(distribution, truncation.Truncated) and not distribution.shape():
                low, high = supports.bounds(distribution)  # beyond 37 sds NumPyro's draws miss the interval
                draws = np.where((draws > low) & (draws < high), draws, truncation.peak(distribution)[0])
        return draws if factor.element is None else draws[[factor.element % len(draws)]]

    def log_density(self, factors: Iterable[Factor], theta: Theta) -> np.ndarray:
        return sum((self.parts(factor, theta).total for factor in factors), np.zeros(len(next(iter(theta.values())))))

    def parts(self, factor: Factor, theta: Theta) -> Parts:
        def columns(names: tuple[str, ...]) -> np.ndarray:
            padded = [np.pad(theta[name], (0, size - count), "edge") for name in names]
            return np.stack(padded, axis=-1) if names[1:] else padded[0]

        count = len(theta[factor.parameters[0]])
        size = max(int(power_of_two_from(count)), 2**13)  # so that few sizes are compiled

        given = {key: columns(self.entries[key]) for key in references(self.model.calls[factor.entry])}
        with float64_with_jax_defaults(), models.unvalidated():
            found = _kernel(self.model.fingerprint, factor.entry, factor.element)(given, columns(factor.parameters))
        return Parts(*(np.asarray(each)[:, :count] for each in found))


def component_weights(posterior: Result) -> dict[str, list[dict[str, object]]]:
    """For each mixture in the prior: its components, with their weights before and after the data."""
    if not any("Mixture" in text for text in (posterior.settings.get("prior") or {}).values()):
        return {}
    if (prior := StatedPrior.of(posterior)) is None:
        return {}
    found = {}
    theta = {name: draws.ravel()[:: -(-draws.size // 2**18)] for name, draws in posterior.draws.items()}
    for factor in prior.mixtures:
        parts = prior.parts(factor, theta)
        if any(points := [is_a_point(part) for part in prior.components(factor)]):  # beside one, no density counts
            is_on_one = np.isfinite(parts.logs[points]).any(axis=0)
            parts = parts._replace(logs=np.where(is_on_one & ~np.array(points)[:, None], -np.inf, parts.logs))
        before = np.exp(parts.log_weights[:, 0]).round(12).tolist()
        fixed = not np.any(parts.log_weights != parts.log_weights[:, :1])
        found[", ".join(factor.parameters)] = [
            {"component": label, "prior": weight if fixed else None, "posterior": float(share)}
            for label, weight, share in zip(prior.labels(factor), before, parts.shares.mean(axis=1), strict=True)
        ]
    return found
