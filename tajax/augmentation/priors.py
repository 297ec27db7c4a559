"""The user's prior on θ, or on part of it, as one traced log density."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Delta, Distribution, constraints

from tajax.density.interface import Density
from tajax.distributions import models, supports, truncation
from tajax.distributions.text import parse_distributions
from tajax.engine import vectorised
from tajax.engine.arrays import Array
from tajax.engine.runtime import float64_with_jax_defaults, pytree
from tajax.engine.staging import Staged, stage
from tajax.errors import TajaxError, listed, unknown
from tajax.expressions.expression import find_parameter
from tajax.functionals.user_function import call

LogFunction: TypeAlias = Callable[[Mapping[str, jax.Array]], ArrayLike]  # of the parameters, by name


@pytree
class TracedDensity(Density):
    function: Staged

    def log_density(self, theta: Array) -> Array:
        return jax.vmap(lambda one: self.function(one, evaluate=vectorised.evaluate), in_axes=1)(theta)

    @classmethod
    def of(cls, function: Callable[[Array], ArrayLike], size: int) -> "TracedDensity":
        return cls(
            stage(
                lambda theta: jnp.asarray(function(theta), float),
                jax.ShapeDtypeStruct((size,), float),
                differentiable=False,
            )[0]
        )


@dataclasses.dataclass(frozen=True)
class Prior:
    density: TracedDensity  # of θ[indices]
    indices: tuple[int, ...]
    discrete: bool
    description: dict[str, str]
    whole_shares: tuple[tuple[int, ...], ...] = ()  # parameters that the prior takes to add up to 1
    peaks: tuple[tuple[int, float, float], ...] = ()  # of each mixture's components: the parameter, centre and scale


def _peaks(distribution: Distribution) -> list[tuple[float, float]]:
    peaks: list[tuple[float, float]] = []
    if (mixture := supports.components(distribution)) is None or distribution.shape():
        return peaks
    for weight, part in zip(np.asarray(mixture.weights), mixture.distributions, strict=True):
        plain = part.support is constraints.real and {"loc", "scale"} <= vars(part).keys()
        with float64_with_jax_defaults(), contextlib.suppress(NotImplementedError):
            if plain:
                centre, scale = vars(part)["loc"], vars(part)["scale"]
            elif isinstance(part, truncation.Truncated):
                centre, scale = truncation.peak(part)
            else:
                centre, scale = part.mean, np.sqrt(part.variance)
            peaks += [(float(centre), float(scale))] * bool(weight > 0)
    return peaks


def _identity(given: object) -> object | None:
    """What fixes a distribution beyond doubt: its text, or a class of NumPyro's with plain numbers. Else None."""
    if isinstance(given, str):
        return given
    if not isinstance(given, Distribution) or not type(given).__module__.startswith("numpyro."):
        return None
    fields = []
    for name, value in vars(given).items():
        is_plain = isinstance(value, int | float | np.generic | np.ndarray | jax.Array) or name.endswith("_shape")
        if not is_plain or (array := np.asarray(value)).dtype.kind not in "biuf":
            return None
        fields.append((name, type(value), array.dtype.str, array.shape, array.tobytes()))
    return type(given), *fields


@dataclasses.dataclass(frozen=True)
class _Keyed:
    key: tuple[object, ...]
    prior: object = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=32)
def _traced_once(keyed: _Keyed, names: tuple[str, ...]) -> Prior:
    return _traced(copy.deepcopy(keyed.prior), names)  # the user may change its arrays later


def build_prior(prior: object, names: Sequence[str]) -> Prior:
    """Trace a mapping of distributions or texts, or a NumPyro model, for a functional with these parameter `names`.

    Tracing takes as long as thousands of draws, so a prior that is provably the same as an earlier one is spared it.
    """
    if isinstance(prior, Mapping) and None not in (texts := [_identity(each) for each in prior.values()]):
        found = _traced_once(_Keyed(tuple(zip(prior, texts, strict=True)), prior), tuple(names))
        return dataclasses.replace(found, description=dict(found.description))
    return _traced(prior, names)


def named_parameters(prior: object) -> list[str]:
    """The keys of a mapping, or the sites of a model. Anything else names none, and `build_prior` refuses it."""
    if isinstance(prior, Mapping):
        return list(map(str, prior))
    named: list[str] = []

    def record_sites(value: Array) -> None:
        def value_of(name: str, distribution: Distribution) -> Array:
            named.append(name)
            return jnp.full(distribution.shape(), value)

        if callable(prior) and not isinstance(prior, Distribution):
            models.run_model(prior, value_of, "prior")

    jax.eval_shape(record_sites, jax.ShapeDtypeStruct((), np.float32))
    return named


def _traced(prior: object, names: Sequence[str]) -> Prior:
    if isinstance(prior, Mapping):
        prior = parse_distributions(prior, "prior")
    if isinstance(prior, Mapping):
        model = models.independent_model(prior)
    elif callable(prior) and not isinstance(prior, Distribution):
        model = prior
    else:
        raise TajaxError(
            f"prior must name its parameters, as in {{{names[0]!r}: dist.Normal(0, 1)}}, or be a NumPyro model."
        )
    sites: dict[str, tuple[int, ...]] = {}
    shapes, discrete, on_simplex = {}, set(), []

    def record_sites(value: Array) -> None:
        def value_of(name: str, distribution: Distribution) -> Array:
            indices = sites[name] = find_parameter(name, names)
            models.check_distribution(distribution, f"The prior for {name!r}")
            if distribution.shape() not in ((), (len(indices),)):
                raise TajaxError(
                    f"The prior for {name!r} has the shape {distribution.shape()}, but there are {len(indices)} such "
                    "parameter(s)."
                )
            if isinstance(supports.unmasked(distribution), Delta):
                raise TajaxError(f"A point mass for {name!r} leaves nothing to infer. Use a narrow Normal.")
            if len(kinds := supports.discreteness(distribution)) > 1:
                raise TajaxError(
                    f"The prior for {name!r} has both point masses and a density, and a parameter can take only one "
                    "kind. Use a narrow Normal for each point mass."
                )
            shapes[name] = distribution.shape() or ((len(indices),) if len(indices) > 1 else ())
            discrete.update(kinds)
            if distribution.support is constraints.simplex:
                on_simplex.append(name)
            return jnp.full(shapes[name], value)

        models.run_model(model, value_of, "prior")

    with float64_with_jax_defaults():
        jax.eval_shape(record_sites, jax.ShapeDtypeStruct((), float))
    if not sites:
        raise TajaxError(f"The prior names no parameter. Name some of {listed(names)}, or leave the prior out.")
    if len(discrete) > 1:
        raise TajaxError("The prior mixes discrete and continuous distributions. Put it on parameters of one kind.")
    named = [index for indices in sites.values() for index in indices]
    if len(set(named)) < len(named):
        raise TajaxError(f"The prior names {names[max(named, key=named.count)]!r} twice. Remove one.")
    # Shares that add up to 1 have a density only without the last.
    free = tuple(sorted(set(named) - {sites[name][-1] for name in on_simplex}))

    def log_prior(theta: Array) -> Array:
        def value_of(name: str, _: Distribution) -> Array:
            values = jnp.stack([theta[free.index(index)] for index in sites[name] if index in free])
            return (jnp.append(values, 1 - values.sum()) if name in on_simplex else values).reshape(shapes[name])

        return models.log_joint(models.run_model(model, value_of, "prior"))

    if isinstance(prior, Mapping):
        description = {name: models.describe(distribution) for name, distribution in prior.items()}
    else:
        description = getattr(prior, "texts", None) or {", ".join(sites): models.describe(prior)}
    given = prior.items() if isinstance(prior, Mapping) else ()
    peaks = tuple((j, *peak) for name, each in given for peak in _peaks(each) for j in sites[name])
    shares = tuple(sites[name] for name in on_simplex)
    return Prior(TracedDensity.of(log_prior, len(free)), free, discrete.pop(), description, shares, peaks)


def trace_log_function(function: object, names: Sequence[str], argument: str) -> TracedDensity:
    """The user's own log q or log m, a function of a dict of parameters."""
    if not callable(function):
        raise TajaxError(f"{argument} must be a function of a dict of parameters, not {function!r:.60}.")

    class Parameters(dict[str, Array]):
        def __missing__(self, name: str) -> Array:
            raise unknown(f"parameter in {argument}:", name, names)

    def flat(theta: Array) -> Array:
        value = call(lambda: jnp.asarray(function(Parameters(zip(names, theta, strict=True)))), is_estimator=False)
        if np.size(value) != 1:
            raise TajaxError(f"{argument} must return one number, not an array of shape {np.shape(value)}.")
        return value.reshape(())

    return TracedDensity.of(flat, len(names))
