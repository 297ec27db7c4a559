"""Distributions written as text, such as "Normal(3.5, sqrt(variance))" or a mixture of them."""

import ast
import dataclasses
import graphlib
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from tajax.distributions import models
from tajax.engine.runtime import float64_with_jax_defaults
from tajax.errors import TajaxError, listed, one_line, unknown
from tajax.expressions.expression import Expression, Parser, normal_name

NAMES = (
    "AsymmetricLaplace", "Bernoulli", "Beta", "BetaBinomial", "BetaProportion", "Binomial", "Categorical", "Cauchy",
    "Chi2", "Delta", "Dirichlet", "DiscreteUniform", "Exponential", "Gamma", "GammaPoisson", "Geometric", "Gompertz",
    "Gumbel", "HalfCauchy", "HalfNormal", "InverseGamma", "Kumaraswamy", "Laplace", "Levy", "LogNormal", "LogUniform",
    "Logistic", "Mixture", "MultivariateNormal", "MultivariateStudentT", "NegativeBinomial2", "Normal", "Pareto",
    "Poisson", "SoftLaplace", "StudentT", "TruncatedCauchy", "TruncatedNormal", "Uniform", "Weibull",
    "ZeroInflatedPoisson",
)  # fmt: skip
# The places and names of the arguments that NumPyro wants as integers.
_WHOLE_ARGUMENTS = {
    "Binomial": (0, "total_count"),
    "BetaBinomial": (2, "total_count"),
    "DiscreteUniform": (0, 1, "low", "high"),
}
# How a result describes a truncated prior, which must be read back.
_TRUNCATED = ("LeftTruncatedDistribution", "RightTruncatedDistribution", "TwoSidedTruncatedDistribution")
_MIXTURE = '"Mixture([0.8, 0.2], [Normal(2, 0.5), Normal(0, 5)])"'


@dataclasses.dataclass(frozen=True)
class Call:
    """`Name(arguments, keyword=...)`, with the distributions that it is made of."""

    name: str
    arguments: tuple[Expression, ...]
    keywords: dict[str, Expression]
    parts: tuple["Call", ...] = ()


def _read(parser: Parser, node: ast.expr, constants: Mapping[str, float]) -> Call:
    if not isinstance(node, ast.Call) or any(keyword.arg is None for keyword in node.keywords):
        raise parser.error('write a distribution like "Normal(0, 5)"')
    name = parser.function_name(node.func)
    parts: list[ast.expr] = []
    arguments = list(node.args)
    keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
    if name == "Mixture":
        arguments += [keywords.pop(key) for key in ("weights", "components")[len(arguments) :] if key in keywords]
        match arguments:
            case [ast.List(weights) | ast.Tuple(weights), ast.List(parts) | ast.Tuple(parts)] if parts and not keywords:
                if len(weights) != len(parts):
                    raise parser.error(f"give a weight for each of its {len(parts)} component(s), not {len(weights)}")
                arguments.pop()
            case _:
                raise parser.error(f"write a mixture like {_MIXTURE}")
    elif name in _TRUNCATED and "base_dist" in keywords:
        parts = [keywords.pop("base_dist")]
    elif name not in NAMES:
        raise unknown("distribution", name, NAMES)
    if "scale_tril" in keywords:  # a result describes a multivariate prior by both
        keywords.pop("covariance_matrix", None)
        keywords.pop("precision_matrix", None)
    numbers = {key: Expression.number(value) for key, value in constants.items()}
    return Call(
        name,
        tuple(parser.convert(argument).substituted(numbers.get) for argument in arguments),
        {key: parser.convert(argument).substituted(numbers.get) for key, argument in keywords.items()},
        tuple(_read(parser, part, constants) for part in parts),
    )


def references(call: Call | dist.Distribution) -> list[str]:
    """The other entries that a distribution depends on."""
    if not isinstance(call, Call):
        return []
    own = [name for argument in (*call.arguments, *call.keywords.values()) for name in argument.names()]
    return own + [name for part in call.parts for name in references(part)]


def _mixture(weights: ArrayLike, parts: Sequence[dist.Distribution], text: str) -> dist.Distribution:
    if isinstance(weights, np.ndarray) and not (
        weights.ndim == 1 and weights.min() >= 0 and abs(weights.sum() - 1) < 1e-3
    ):
        raise TajaxError(f"The weights in {text!r} must be 0 or more and add up to 1, such as [0.8, 0.2]. Change them.")
    # Each component counts on its own support only, which `supports.log_prob` sees to.
    same = len({type(part.support) for part in parts}) == 1
    anywhere = None if same else dist.constraints.independent(dist.constraints.real, parts[0].event_dim)
    shares = weights / np.sum(weights) if isinstance(weights, np.ndarray) else jnp.moveaxis(weights, 0, -1)
    return dist.MixtureGeneral(dist.Categorical(shares), list(parts), support=anywhere)


def build(call: Call | dist.Distribution, text: str, values: Mapping[str, ArrayLike]) -> dist.Distribution:
    """The distribution, given the values of the entries that it refers to."""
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

    parts = [build(part, text, values) for part in call.parts]
    try:
        with models.unvalidated():  # the fit checks the arguments, and names the culprit
            if call.name == "Mixture":
                return _mixture(argument(0, call.arguments[0]), parts, text)
            return getattr(dist, call.name)(
                *parts,
                *(argument(*item) for item in enumerate(call.arguments)),
                **{key: argument(key, expression) for key, expression in call.keywords.items()},
            )
    except TajaxError:
        raise
    except Exception as error:  # NumPyro refuses arguments with assertions and several kinds of error
        raise TajaxError(
            f"Cannot make {text!r} ({one_line(error)}). Use NumPyro's arguments for {call.name}."
        ) from None


@dataclasses.dataclass(frozen=True)
class TextModel:
    """A NumPyro model made of distributions that refer to one another."""

    texts: dict[str, str]
    calls: dict[str, Call | dist.Distribution]  # each after those that it refers to
    constants: tuple[tuple[str, float], ...] = ()  # named numbers that the texts may use

    @property
    def fingerprint(self) -> tuple[tuple[str, str], ...]:
        """Empty if the texts do not say everything."""
        return tuple(self.texts.items()) if all(isinstance(call, Call) for call in self.calls.values()) else ()

    def __call__(self) -> None:
        values: dict[str, ArrayLike] = {}
        for name, call in self.calls.items():
            values[name] = numpyro.sample(name, build(call, self.texts[name], values))


def parse_distributions(given: Mapping[str, object], role: str) -> dict[str, dist.Distribution] | TextModel:
    """Check distributions, each an object or text. They come back as a mapping if independent, and a model if not."""
    model = parse_model(given, role)
    if any(map(references, model.calls.values())):
        return model
    with float64_with_jax_defaults():
        built = {name: build(model.calls[name], text, {}) for name, text in model.texts.items()}
    for name, distribution in built.items():
        if isinstance(model.calls[name], Call):
            models.check_distribution(distribution, f"The {role} for {name!r}")
    return built


def parse_model(given: Mapping[str, object], role: str, constants: Mapping[str, float] | None = None) -> TextModel:
    texts: dict[str, str] = {}
    calls: dict[str, Call | dist.Distribution] = {}
    # A result describes an open end as `inf`, which may also be a parameter's name.
    numbers = ({} if "inf" in given else {"inf": np.inf}) | dict(constants or {})
    for written, entry in given.items():
        if (name := normal_name(written)) in calls:
            raise TajaxError(f"The {role} names {name!r} twice. Remove one.")
        if isinstance(entry, str):
            parser = Parser(entry)
            texts[name], calls[name] = entry, _read(parser, parser.tree, numbers)
        else:
            calls[name] = models.check_distribution(entry, f"The {role} for {name!r}")
            texts[name] = models.describe(entry)
    for name, call in calls.items():
        for reference in references(call):
            if reference not in calls:
                raise TajaxError(
                    f"The {role} for {name!r} refers to {reference!r}, which needs a {role} of its own. "
                    f"{unknown('name', reference, calls)}"
                )
    graph = {name: references(call) for name, call in calls.items()}
    try:
        ordered = {name: calls[name] for name in graphlib.TopologicalSorter(graph).static_order()}
        return TextModel(texts, ordered, tuple((constants or {}).items()))
    except graphlib.CycleError as cycle:
        raise TajaxError(
            f"The {role}s for {listed(cycle.args[1][1:])} refer to each other in a circle. Break it."
        ) from None
