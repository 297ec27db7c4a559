"""The Poisson family."""

from types import ModuleType

import numpy as np

from tajax.errors import TajaxError
from tajax.numerics.arrays import Array
from tajax.numerics.runtime import pytree
from tajax.stages.glm import GeneralizedLinear
from tajax.stages.linear import Fit, regression_traits
from tajax.stages.sample import Sample
from tajax.stages.terms import Terms
from tajax.stages.values import RowValue


@pytree
class Poisson(GeneralizedLinear):
    link = "log"

    @staticmethod
    def row_loss(linear: Array, y: Array, xp: ModuleType) -> Array:
        return xp.exp(linear) - y * linear

    @staticmethod
    def residual(linear: Array, y: Array, xp: ModuleType) -> Array:
        return y - xp.exp(linear)

    @staticmethod
    def curvature(linear: Array, residual: Array, y: Array, xp: ModuleType) -> Array:
        return y - residual

    @staticmethod
    def curvature_slope(residual: Array, y: Array) -> Array:
        return y - residual


def poisson(sample: Sample, y: RowValue, terms: Terms, ridge: float, label: str) -> Fit:
    """The β that solves E[x (y − exp(xβ))] = 0, but for the ridge. It is fitted in units of y's mean."""
    table, reference, counts = sample.table, sample.reference, sample.values(y)
    if np.any(counts < 0) or not counts.any():
        cause = f"is negative in {table.where(counts < 0)}" if counts.any() else "is 0 in every row"
        raise TajaxError(f"A Poisson regression needs counts, but {label} {cause}. Check the column.")
    rate = float(reference.shares @ sample.values(y, reference)) * sample.exposure(terms)
    unit = rate if terms.model.has_intercept else 1.0
    stage = Poisson.fit(sample, terms, y, ridge, unit)
    stage.check_finite(sample, terms, y, f"{label} is 0 throughout some level or range of the terms")
    response, fitted = sample.source(y), np.asarray(stage.fitted[: len(terms)])
    sample.require(
        lambda atoms: not np.any(response.evaluate(atoms, np) < 0),
        "The base gives the response negative values. Use a base such as dist.Poisson for it.",
    )
    traits = regression_traits(terms, ridge, fitted)(outcomes=(response,), responses=response.names())
    return Fit(sample, terms, sample.add(stage, traits))
