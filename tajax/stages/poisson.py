"""The Poisson family."""

from types import ModuleType

import numpy as np

from tajax.engine.arrays import Array
from tajax.engine.runtime import pytree
from tajax.errors import TajaxError
from tajax.recipes.sample import Sample
from tajax.recipes.terms import Terms
from tajax.recipes.values import RowValue
from tajax.stages.glm import GeneralizedLinear
from tajax.stages.glm_fit import fit_family
from tajax.stages.linear import Fit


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
    """The β that solves E[x (y − exp(xβ))] = 0, but for the ridge."""
    table = sample.table
    counts = sample.values(y)
    response = sample.source(y)
    if table.shows(counts < 0) or table.shows(~counts.any(axis=-1)):
        cause = f"is negative in {table.where(counts < 0)}" if counts.any() else "is 0 in every row"
        raise TajaxError(f"A Poisson regression needs counts, but {label} {cause}. Check the column.")
    sample.require(
        lambda atoms: not np.any(response.evaluate(atoms, np) < 0),
        "The base gives the response negative values. Use a base such as dist.Poisson for it.",
    )
    return fit_family(sample, Poisson, y, terms, ridge, f"{label} is 0 throughout some level or range of the terms")
