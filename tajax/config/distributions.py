"""Distributions written as text, such as "Normal(3.5, sqrt(variance))"."""

import dataclasses
import graphlib
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from tajax.data.expressions import Call, Expression, normal_name, parse_call
from tajax.errors import TajaxError, listed, one_line, unknown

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


def _references(call: Call) -> list[str]:
    return [name for argument in (*call.arguments, *call.keywords.values()) for name in argument.names()]


def _build(call: Call, text: str, values: Mapping[str, Any]) -> Any:
    def argument(key: int | str, expression: Expression) -> Any:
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
        with numpyro.validation_enabled(False):  # the fit checks the arguments, and names the culprit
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
    calls: dict[str, Call]  # each after those that it refers to

    @property
    def fingerprint(self) -> tuple[tuple[str, str], ...]:
        return tuple(self.texts.items())

    def __call__(self) -> None:
        values: dict[str, Any] = {}
        for name, call in self.calls.items():
            values[name] = numpyro.sample(name, _build(call, self.texts[name], values))


def parse_distributions(given: Mapping[str, str], role: str) -> dict[str, Any] | TextModel:
    """A mapping of distributions if they are independent, and a model if not."""
    model = parse_model(given, role)
    if any(map(_references, model.calls.values())):
        return model
    return {name: _build(call, model.texts[name], {}) for name, call in model.calls.items()}


def parse_model(given: Mapping[str, str], role: str) -> TextModel:
    texts = {normal_name(name): text for name, text in given.items()}
    calls = {name: parse_call(text, '"Normal(0, 5)"') for name, text in texts.items()}
    for name, call in calls.items():
        if call.name not in NAMES:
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
