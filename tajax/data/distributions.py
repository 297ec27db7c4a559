"""Distributions written as text, such as "Normal(3.5, sqrt(variance))"."""

import dataclasses
import graphlib
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from tajax.data.expressions import Call, Expression, normal_name, parse_call
from tajax.errors import TajaxError, listed, one_line, unknown
from tajax.numerics import models
from tajax.numerics.runtime import precise

NAMES = (
    "AsymmetricLaplace", "Bernoulli", "Beta", "BetaBinomial", "BetaProportion", "Binomial", "Categorical", "Cauchy",
    "Chi2", "Dirichlet", "DiscreteUniform", "Exponential", "Gamma", "GammaPoisson", "Geometric", "Gompertz", "Gumbel",
    "HalfCauchy", "HalfNormal", "InverseGamma", "Kumaraswamy", "Laplace", "Levy", "LogNormal", "LogUniform",
    "Logistic", "MultivariateNormal", "MultivariateStudentT", "NegativeBinomial2", "Normal", "Pareto", "Poisson",
    "SoftLaplace", "StudentT", "TruncatedCauchy", "TruncatedNormal", "Uniform", "Weibull", "ZeroInflatedPoisson",
)  # fmt: skip
# The places and names of the arguments that NumPyro wants as integers.
_WHOLE_ARGUMENTS = {
    "Binomial": (0, "total_count"),
    "BetaBinomial": (2, "total_count"),
    "DiscreteUniform": (0, 1, "low", "high"),
}


def _references(call: Call | dist.Distribution) -> list[str]:
    if not isinstance(call, Call):
        return []
    return [name for argument in (*call.arguments, *call.keywords.values()) for name in argument.names()]


def _build(call: Call | dist.Distribution, text: str, values: Mapping[str, ArrayLike]) -> dist.Distribution:
    if not isinstance(call, Call):
        return call

    def argument(key: int | str, expression: Expression) -> ArrayLike:
        if expression.names():
            return expression.evaluate(values, jnp)
        with np.errstate(all="ignore"):
            value = np.asarray(expression.evaluate({}, np))
        if key in _WHOLE_ARGUMENTS.get(call.name, ()):
            if np.any(value % 1):
                raise ValueError(f"{value} is not a whole number")
            value = value.astype(int)
        return value if value.ndim else value.item()

    try:
        with models.unvalidated():  # the fit checks the arguments, and names the culprit
            return getattr(dist, call.name)(
                *(argument(*item) for item in enumerate(call.arguments)),
                **{key: argument(key, expression) for key, expression in call.keywords.items()},
            )
    except Exception as error:  # NumPyro refuses arguments with assertions and several kinds of error
        raise TajaxError(
            f"Cannot make {text!r} ({one_line(error)}). Use NumPyro's arguments for {call.name}."
        ) from None


@dataclasses.dataclass(frozen=True)
class TextModel:
    """A NumPyro model made of distributions that refer to one another."""

    texts: dict[str, str]
    calls: dict[str, Call | dist.Distribution]  # each after those that it refers to

    @property
    def fingerprint(self) -> tuple[tuple[str, str], ...]:
        """Empty if the texts do not say everything."""
        return tuple(self.texts.items()) if all(isinstance(call, Call) for call in self.calls.values()) else ()

    def __call__(self) -> None:
        values: dict[str, ArrayLike] = {}
        for name, call in self.calls.items():
            values[name] = numpyro.sample(name, _build(call, self.texts[name], values))


def parse_distributions(given: Mapping[str, object], role: str) -> dict[str, dist.Distribution] | TextModel:
    """Check distributions, each an object or text. They come back as a mapping if independent, and a model if not."""
    model = parse_model(given, role)
    if any(map(_references, model.calls.values())):
        return model
    # As NumPyro would make them by default, so that the same text is the same distribution under any setting.
    with precise(), jax.enable_x64(False):
        built = {name: _build(model.calls[name], text, {}) for name, text in model.texts.items()}
    for name, distribution in built.items():
        if isinstance(model.calls[name], Call):
            models.check_distribution(distribution, f"The {role} for {name!r}")
    return built


def parse_model(given: Mapping[str, object], role: str) -> TextModel:
    texts: dict[str, str] = {}
    calls: dict[str, Call | dist.Distribution] = {}
    for written, entry in given.items():
        if (name := normal_name(written)) in calls:
            raise TajaxError(f"The {role} names {name!r} twice. Remove one.")
        if isinstance(entry, str):
            texts[name], calls[name] = entry, parse_call(entry, '"Normal(0, 5)"')
        else:
            calls[name] = models.check_distribution(entry, f"The {role} for {name!r}")
            texts[name] = models.describe(entry)
    for name, call in calls.items():
        if isinstance(call, Call) and call.name not in NAMES:
            raise unknown("distribution", call.name, NAMES)
        for reference in _references(call):
            if reference not in calls:
                raise TajaxError(
                    f"The {role} for {name!r} refers to {reference!r}, which needs a {role} of its own. "
                    f"{unknown('name', reference, calls)}"
                )
    graph = {name: _references(call) for name, call in calls.items()}
    try:
        return TextModel(texts, {name: calls[name] for name in graphlib.TopologicalSorter(graph).static_order()})
    except graphlib.CycleError as cycle:
        raise TajaxError(
            f"The {role}s for {listed(cycle.args[1][1:])} refer to each other in a circle. Break it."
        ) from None
