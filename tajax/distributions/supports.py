"""Where a NumPyro distribution really lives.

One that is built from others may misreport it. A mixture gives its first component's support, an affine transform
gives the whole line, and a `log_prob` runs on past the edge of its own. So only the plain distributions at the
bottom are believed. Each is cut off at its support, and NumPyro's own formulas combine them.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.discrete import HurdleProbs, ZeroInflatedProbs
from scipy.special import expit

from tajax.distributions import truncation
from tajax.errors import TajaxError, one_line

_WRAPPERS = (
    dist.ExpandedDistribution, dist.FoldedDistribution, dist.Independent, dist.MaskedDistribution, ZeroInflatedProbs,
)  # fmt: skip


def _is_transformed(distribution: Distribution) -> bool:
    """LogNormal and its like are not meant: they state a support of their own."""
    return type(distribution).support is dist.TransformedDistribution.support


def parts(distribution: Distribution) -> list[Distribution]:
    """The distributions that decide this one's support; none if it is plain."""
    if isinstance(distribution, dist.MixtureGeneral):
        return list(distribution.component_distributions)
    if isinstance(distribution, dist.MixtureSameFamily):
        return [distribution.component_distribution]
    is_wrapper = isinstance(distribution, _WRAPPERS) or _is_transformed(distribution)
    return [vars(distribution)["base_dist"]] if is_wrapper else []


def _names_holding(distribution: Distribution, value: object) -> list[str]:
    """The attributes behind a public property. They are found by their value, as their names are private."""
    return [name for name, stored in vars(distribution).items() if stored is value]


def _replace(distribution: Distribution, old: object, new: object) -> None:
    if not (names := _names_holding(distribution, old)):
        raise TajaxError(
            f"NumPyro {numpyro.__version__} builds a {type(distribution).__name__} in a way that tajax does not know. "
            "Upgrade tajax, or install numpyro==0.22."
        )
    vars(distribution).update(dict.fromkeys(names, new))


class Components(NamedTuple):
    weights: ArrayLike
    distributions: list[Distribution]


def components(distribution: Distribution) -> Components | None:
    """Those of a mixture, each as a distribution by itself."""
    if isinstance(distribution, dist.MixtureGeneral):
        return Components(distribution.mixing_distribution.probs, parts(distribution))
    if not isinstance(distribution, dist.MixtureSameFamily):
        return None
    family, count = distribution.component_distribution, distribution.mixture_size
    if family.shape() != (count,) or parts(family):
        return None

    def one(index: int) -> Distribution:
        part = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) == 0 else leaf[index % len(leaf)], family)
        _replace(part, part.batch_shape, ())
        return part

    return Components(distribution.mixing_distribution.probs, [one(index) for index in range(count)])


def unmasked(distribution: Distribution) -> Distribution:
    """A mask changes a density, but not what is drawn."""
    return unmasked(distribution.base_dist) if isinstance(distribution, dist.MaskedDistribution) else distribution


def _support(distribution: Distribution) -> constraints.Constraint:
    return constraints.real if distribution.support is None else distribution.support


def discreteness(distribution: Distribution) -> set[bool]:
    """{True} if it is discrete, {False} if it is continuous, and both if it has point masses and a density."""
    if inner := parts(distribution):
        return set().union(*map(discreteness, inner))
    own = isinstance(distribution, dist.Delta) or bool(_support(distribution).is_discrete)
    return {own, True} if isinstance(distribution, HurdleProbs) else {own}


def _steps(chain: Sequence[transforms.Transform]) -> Iterator[transforms.Transform]:
    for step in chain:
        yield from _steps(step.parts) if isinstance(step, transforms.ComposeTransform) else [step]


def _edges(constraint: object) -> tuple[ArrayLike, ArrayLike]:
    if constraint is constraints.boolean:
        return 0.0, 1.0
    return getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)


def is_known(value: object) -> bool:
    """False for what depends on another site."""
    return not isinstance(value, jax.core.Tracer)


def _known(value: ArrayLike) -> np.ndarray:
    """NaN stands for what depends on another site."""
    return np.asarray(np.nan if isinstance(value, jax.core.Tracer) else value, float)


def _span(low: ArrayLike, high: ArrayLike) -> tuple[float, float]:
    least, most = float(_known(low).min()), float(_known(high).max())
    return -np.inf if np.isnan(least) else least, np.inf if np.isnan(most) else most


def _image(step: transforms.Transform, low: float, high: float) -> tuple[float, float]:
    ends = np.array([low, high])
    if isinstance(step, transforms.AffineTransform):
        ends = _known(step.loc)[..., None] + _known(step.scale)[..., None] * ends
    elif isinstance(step, transforms.AbsTransform):
        ends = np.abs([low, high, np.clip(0, low, high)])
    elif isinstance(step, transforms.ExpTransform):
        ends = np.exp(ends)
    elif isinstance(step, transforms.SigmoidTransform):
        ends = expit(ends)
    elif isinstance(step, transforms.PowerTransform) and low >= 0 and not np.isnan(_known(step.exponent)).any():
        ends = ends ** _known(step.exponent)[..., None]
    else:
        return _span(*_edges(step.codomain))
    return _span(ends, ends)


def bounds(distribution: Distribution) -> tuple[float, float]:
    """An interval that holds every draw."""
    if not (inner := parts(distribution)):
        return _span(*_edges(distribution.support))
    ends = np.array([bounds(part) for part in inner] + [(0, 0)] * isinstance(distribution, ZeroInflatedProbs))
    low, high = _span(ends, ends)
    with np.errstate(all="ignore"):
        for step in _steps(getattr(distribution, "transforms", ())):
            low, high = _image(step, low, high)
    return low, high


def _conditions(distribution: Distribution, value: Array) -> Iterator[tuple[constraints.Constraint, Array]]:
    """The constraints that a distribution adds to those of its parts, each with the value that it applies to."""
    if not parts(distribution):
        yield _support(distribution), value
    elif isinstance(distribution, dist.FoldedDistribution):
        yield constraints.nonnegative, value
    elif isinstance(distribution, dist.MixtureGeneral) and _names_holding(distribution, distribution.support):
        yield _support(distribution), value  # it was given one, and does not just report its first component's
    elif _is_transformed(distribution):
        for step in reversed(list(_steps(vars(distribution)["transforms"]))):
            if not isinstance(step, transforms.AffineTransform):  # whose codomain ignores a traced scale's sign
                yield step.codomain, value
            value = jnp.asarray(step.inv(value))
            yield step.domain, value


class _Confined:
    """Stands in for a distribution inside another, with no density outside its support."""

    def __init__(self, distribution: Distribution, observed: bool = False) -> None:
        inner = [_Confined(part, observed) for part in parts(distribution)]
        self._original, self._observed, self._inner = distribution, observed, inner
        self._copy = copy.copy(distribution)
        # What holds this one must not apply the reported support as well.
        self.support = constraints.independent(constraints.real, distribution.event_dim)
        Distribution.__init__(self._copy, distribution.batch_shape, distribution.event_shape, validate_args=False)
        if isinstance(distribution, dist.MixtureGeneral):
            _replace(self._copy, distribution.component_distributions, inner)
        elif inner:
            _replace(self._copy, parts(distribution)[0], inner[0])

    def __getattr__(self, name: str) -> object:
        return getattr(self._original, name)

    def log_prob(self, value: ArrayLike) -> Array:
        value = given = jnp.asarray(value, float)
        if not self._inner and _support(self._original).is_discrete:
            given = jnp.round(value).astype(int)
            value = jnp.where(jnp.abs(value - given) < 1e-9, given, value)  # undoing a transform rounds
        is_truncated = isinstance(self._copy, truncation.Truncated)
        logs = truncation.log_prob(self._copy, given) if is_truncated else jnp.asarray(self._copy.log_prob(given))
        inside = ~jnp.isnan(logs)
        for constraint, point in _conditions(self._original, value):
            met = jnp.asarray(constraint.check(point))
            inside &= jnp.all(met, axis=tuple(range(jnp.ndim(value) - self._original.event_dim - met.ndim, 0)))
        if isinstance(self._original, dist.MaskedDistribution) and not self._observed:
            # A masked parameter is flat on its support, which is NumPyro's way to write an improper prior.
            inside &= self._inner[0].log_prob(value) > -jnp.inf
        return jnp.where(inside, logs, -jnp.inf)

    def cdf(self, value: Array) -> Array:
        if self._inner:
            return jnp.asarray(self._copy.cdf(value))
        low, high = _edges(self._original.support)
        return jnp.where(value < low, 0, jnp.where(value >= high, 1, self._copy.cdf(value)))


def log_prob(distribution: Distribution, value: ArrayLike, observed: bool = False) -> Array:
    """`distribution.log_prob(value)`, and −∞ outside the support. A masked `observed` value may be anything."""
    try:
        return _Confined(distribution, observed).log_prob(value)
    except Exception as error:  # perhaps the user's own class
        raise TajaxError(
            f"NumPyro gives no density for this {type(distribution).__name__} ({one_line(error)}). Check its shapes, "
            "and use only transforms that can be inverted."
        ) from error


def cdf(distribution: Distribution, value: Array) -> Array:
    """`distribution.cdf(value)`, with each part 0 below its support and 1 above. It may still be wrong."""
    return _Confined(distribution).cdf(jnp.asarray(value))
