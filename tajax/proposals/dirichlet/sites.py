"""What each site of a user's base can give. A base only draws, so scales and masks mean nothing in it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from tajax.distributions import models, supports
from tajax.engine.runtime import float64_with_jax_defaults
from tajax.engine.tracing import scalar
from tajax.errors import TajaxError
from tajax.expressions.expression import normal_name

_NO_MASS = -1e30  # NumPyro clips the log of a probability of 0 to the least finite number


class Range(NamedTuple):
    bounds: tuple[float, float]
    discrete: bool
    size: float  # how many values there are, if NumPyro can list them whatever the other sites are; else ∞


def dtype_of(distribution: dist.Distribution) -> type:
    """Integers for a site that other sites may use as an index or a count."""
    says_whole = getattr(distribution.support, "is_discrete", False)
    return int if says_whole and all(dtype_of(part) is int for part in supports.parts(distribution)) else float


def _size(distribution: dist.Distribution) -> float:
    if distribution.shape() != () or not distribution.has_enumerate_support:
        return math.inf
    try:
        return len(jnp.asarray(distribution.enumerate_support()))
    except (NotImplementedError, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return math.inf


def site_ranges(model: models.NumPyroModel) -> dict[str, Range | None]:
    """The range of each site; None for a deterministic one."""
    ranges: dict[str, Range | None] = {}

    def trace(value: Array) -> None:
        for written, site in models.run_model(
            model, lambda _, fn: jnp.full(fn.shape(), value, dtype_of(fn)), "base"
        ).items():
            name = normal_name(written)
            ranges[name] = None
            if site["type"] == "sample":
                if site["is_observed"]:
                    raise TajaxError(f"The base model must only draw; remove the observed site or factor {name!r}.")
                fn = models.check_distribution(site["fn"], f"The base for {name!r}")
                ranges[name] = Range(supports.bounds(fn), all(supports.discreteness(fn)), _size(fn))

    with float64_with_jax_defaults():
        jax.eval_shape(trace, scalar())
    return ranges


def can_give(site: models.Site, value: Array, margin: Array) -> Array:
    """Whether a site can give this value or, if it is continuous, one that is `margin` away."""
    if site["type"] != "sample":
        return jnp.array(True)
    fn = supports.unmasked(site["fn"])
    if isinstance(fn, dist.BernoulliProbs):  # whose log_prob never quite reaches −∞
        return jnp.where(value == 1, jnp.greater(fn.probs, 0), (value == 0) & jnp.less(fn.probs, 1))
    nudges = np.array([0.0] if all(supports.discreteness(fn)) else [-1.0, 0, 1])
    try:
        return jnp.any(jax.vmap(lambda point: supports.log_prob(fn, point))(value + nudges * margin) > _NO_MASS)
    except TajaxError:  # a base needs no density
        low, high = supports.bounds(fn)
        return (value + margin >= low) & (value - margin <= high)
