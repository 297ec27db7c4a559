"""The generalised linear models other than the logistic and the Poisson."""

from types import ModuleType

import jax
import numpy as np
from scipy import special

from tajax.engine.arrays import Array
from tajax.engine.runtime import pytree
from tajax.errors import TajaxError
from tajax.recipes.sample import Sample
from tajax.recipes.terms import Terms
from tajax.recipes.values import RowValue
from tajax.stages.glm import GeneralizedLinear
from tajax.stages.glm_fit import fit_family
from tajax.stages.linear import Fit
from tajax.stages.logistic import Logistic


@pytree
class Proportion(GeneralizedLinear):
    """The logit link for a response anywhere from 0 to 1."""

    link = "logit"

    @staticmethod
    def row_loss(linear: Array, y: Array, xp: ModuleType) -> Array:
        return y * Logistic.row_loss(linear, y, xp) + (1 - y) * Logistic.row_loss(-linear, y, xp)

    @staticmethod
    def residual(linear: Array, y: Array, xp: ModuleType) -> Array:
        return y * Logistic.residual(linear, y, xp) - (1 - y) * Logistic.residual(-linear, y, xp)

    @staticmethod
    def curvature(linear: Array, residual: Array, y: Array, xp: ModuleType) -> Array:
        return Logistic.residual(linear, y, xp) * Logistic.residual(-linear, y, xp)


def _log_cdf(z: Array, xp: ModuleType) -> Array:
    return special.log_ndtr(z) if xp is np else jax.scipy.special.log_ndtr(z)


def _mills(z: Array, xp: ModuleType) -> Array:
    """The normal's density over its distribution function. Far below 0 the two logarithms would cancel."""
    near = xp.maximum(z, -8)
    far = xp.minimum(z, -8)
    series = -far / (1 - far**-2 + 3 * far**-4 - 15 * far**-6 + 105 * far**-8)
    return xp.where(z < -8, series, xp.exp(-(near**2) / 2 - _log_cdf(near, xp)) * (2 * np.pi) ** -0.5)


@pytree
class Probit(GeneralizedLinear):
    @staticmethod
    def row_loss(linear: Array, y: Array, xp: ModuleType) -> Array:
        return -y * _log_cdf(linear, xp) - (1 - y) * _log_cdf(-linear, xp)

    @staticmethod
    def residual(linear: Array, y: Array, xp: ModuleType) -> Array:
        return y * _mills(linear, xp) - (1 - y) * _mills(-linear, xp)

    @staticmethod
    def curvature(linear: Array, residual: Array, y: Array, xp: ModuleType) -> Array:
        up, down = _mills(linear, xp), _mills(-linear, xp)
        return xp.clip(y * up * (up + linear) + (1 - y) * down * (down - linear), 0, 1)


@pytree
class Gamma(GeneralizedLinear):
    link = "log"

    @staticmethod
    def row_loss(linear: Array, y: Array, xp: ModuleType) -> Array:
        return y * xp.exp(-linear) + linear

    @staticmethod
    def residual(linear: Array, y: Array, xp: ModuleType) -> Array:
        return y * xp.exp(-linear) - 1

    @staticmethod
    def curvature(linear: Array, residual: Array, y: Array, xp: ModuleType) -> Array:
        return y * xp.exp(-linear)


@pytree
class LogGaussian(GeneralizedLinear):
    """Its loss is not convex, so the curvature is floored at its expectation, and only the safeguarded solve serves."""

    link = "log"
    fast_dtype = None
    supports_float32_prior_draws = False

    @staticmethod
    def row_loss(linear: Array, y: Array, xp: ModuleType) -> Array:
        return (y - xp.exp(linear)) ** 2 / 2

    @staticmethod
    def residual(linear: Array, y: Array, xp: ModuleType) -> Array:
        return (y - xp.exp(linear)) * xp.exp(linear)

    @staticmethod
    def curvature(linear: Array, residual: Array, y: Array, xp: ModuleType) -> Array:
        return xp.exp(2 * linear) + xp.maximum(-residual, 0) / 2


def generalized(
    sample: Sample, family: type[GeneralizedLinear], y: RowValue, terms: Terms, ridge: float, label: str
) -> Fit:
    """After checking that y is in the family's range."""
    table = sample.table
    reference = sample.reference
    values = sample.values(y)
    response = sample.source(y)
    is_share = family in (Proportion, Probit)
    mean = float(reference.shares @ sample.values(y, reference))
    low, high = (0, 1) if is_share else (0 if family is Gamma else -np.inf, np.inf)
    if np.any(bad := (values < low) | (values > high) | ((values == 0) & (family is Gamma))):
        allowed = "lie between 0 and 1" if is_share else "be positive"
        raise TajaxError(
            f"In this family {label} must {allowed}, unlike {values[bad][0]:g} in {table.where(bad)}. Mend those rows, "
            "or choose another family."
        )
    if not low < mean < high or mean <= 0:
        raise TajaxError(
            f"The mean of {label} is {mean:g}{sample.words}, which this link cannot reach. Check the column."
        )
    sample.require(
        lambda atoms: not np.any((response.evaluate(atoms, np) < low) | (response.evaluate(atoms, np) > high)),
        f"The base gives {label} values outside the family's range. Use a base within it.",
    )
    separation = f"{label} is at its limit throughout some level or range of the terms"
    return fit_family(sample, family, y, terms, ridge, separation)
