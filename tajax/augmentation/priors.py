"""The user's prior on θ, or on part of it, as one traced log density."""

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
from tajax.density.quadrature import LinePrior
from tajax.distributions import models, supports
from tajax.distributions.landmarks import Landmarks, is_a_point, landmarks, leaves
from tajax.distributions.text import parse_distributions
from tajax.engine import vectorised
from tajax.engine.arrays import Array
from tajax.engine.runtime import float64_with_jax_defaults, pytree
from tajax.engine.tracing import Traced, trace
from tajax.errors import TajaxError, listed, unknown
from tajax.expressions.expression import find_parameter
from tajax.functionals.user_function import call

LogFunction: TypeAlias = Callable[[Mapping[str, jax.Array]], ArrayLike]  # of the parameters, by name


@pytree
class TracedDensity(Density):
    function: Traced

    def log_density(self, theta: Array) -> Array:
        return jax.vmap(lambda one: self.function(one, evaluate=vectorised.evaluate), in_axes=1)(theta)

    @classmethod
    def of(cls, function: Callable[[Array], ArrayLike], size: int) -> "TracedDensity":
        return cls(
            trace(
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
    landmarks: tuple[tuple[int, Landmarks], ...] = ()  # of each parameter that has a distribution to itself
    has_point_masses: bool = False  # beside a density, which is all that m then sees

    @property
    def on_a_line(self) -> LinePrior:
        """For a prior on one parameter."""
        marks = self.landmarks[0][1] if self.landmarks else Landmarks()
        return LinePrior(lambda values: self.density.on_host(values[None]), marks)

    def has_a_spike(self, theta: np.ndarray) -> bool:
        """Whether a component is so narrow that these draws (parameters, ·) of the proposal would weigh it badly."""
        return not self.discrete and any(marks.has_a_spike(theta[index]) for index, marks in self.landmarks)

    def through(self, point: np.ndarray, index: int) -> LinePrior:
        """Along one parameter, with the others as they are at this point."""

        def log_density(values: np.ndarray) -> np.ndarray:
            return self.density.on_host(
                np.array([values if j == index else np.full(len(values), point[j]) for j in self.indices])
            )

        return LinePrior(log_density, dict(self.landmarks).get(index, Landmarks()))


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


def build_prior(prior: object, names: Sequence[str], point_masses: bool = False) -> Prior:
    """Trace a mapping of distributions or texts, or a NumPyro model, for a functional with these parameter `names`.

    Tracing takes as long as thousands of draws, so a prior that is provably the same as an earlier one is spared it.
    `point_masses` says that the caller can honour those of a mixture.
    """
    if isinstance(prior, Mapping) and None not in (texts := [_identity(each) for each in prior.values()]):
        found = _traced_once(_Keyed(tuple(zip(prior, texts, strict=True)), prior), tuple(names))
        found = dataclasses.replace(found, description=dict(found.description))
    else:
        found = _traced(prior, names)
    if found.has_point_masses and not point_masses:
        raise TajaxError(
            "Only tajax.fit and tajax.reweight take a prior with both point masses and a density. Use a narrow Normal "
            "for each point mass."
        )
    return found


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


def _distributions_of(model: models.NumPyroModel) -> dict[str, Distribution]:
    """With their numbers, which a trace hides. Only for a model of one site, where they can depend on no other."""
    found = {}

    def value_of(name: str, distribution: Distribution) -> Array:
        found[name] = distribution
        return jnp.full(distribution.shape(), 0.5)

    with float64_with_jax_defaults():
        models.run_model(model, value_of, "prior")
    return found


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
    shapes, discrete, on_simplex, mixed = {}, set(), [], []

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
                raise TajaxError(f"A point mass for {name!r} leaves nothing to infer. Mix it with a density.")
            if len(kinds := supports.discreteness(distribution)) > 1:
                parts = [part for _, part in leaves(prior[name])] if isinstance(prior, Mapping) else [distribution]
                if not all(is_a_point(part) or supports.discreteness(part) == {False} for part in parts):
                    raise TajaxError(
                        f"The prior for {name!r} has both point masses and a density. Give it in a dict, as a mixture "
                        'with a Delta for each point, such as "Mixture([0.5, 0.5], [Delta(0), Normal(0, 1)])".'
                    )
                kinds = {False}
                mixed.append(name)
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
    if mixed and len(named) > 1:
        raise TajaxError(
            f"The prior for {mixed[0]!r} has a point mass, so it must be the only parameter with a prior. Leave the "
            "others' out, or use a narrow Normal."
        )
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
    given = prior if isinstance(prior, Mapping) else _distributions_of(model) if len(named) == 1 else {}
    marks = tuple((j, landmarks(each)) for name, each in given.items() for j in sites[name])
    shares = tuple(sites[name] for name in on_simplex)
    return Prior(TracedDensity.of(log_prior, len(free)), free, discrete.pop(), description, shares, marks, bool(mixed))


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
