"""Add a generalised linear model of any family to a recipe."""

import numpy as np

from tajax.recipes.sample import Sample
from tajax.recipes.terms import Terms
from tajax.recipes.values import RowValue
from tajax.stages.glm import GeneralizedLinear
from tajax.stages.linear import Fit, regression_traits


def fit_family(
    sample: Sample,
    family: type[GeneralizedLinear],
    y: RowValue,
    terms: Terms,
    ridge: float,
    separation: str,
    ridge_scale: np.ndarray | float = 1.0,
) -> Fit:
    """`separation` words the cause of an infinite fit. Under a log link the fit is in units of y's mean."""
    unit: np.ndarray | float = 1.0
    if family.link == "log":
        exposure = sample.exposure(terms)  # which also refuses an offset that lacks its logarithm
        if terms.model.has_intercept:
            unit = np.vecdot(sample.reference.shares, sample.values(y, sample.reference)) * exposure
    stage = family.fit(sample, terms, y, ridge * ridge_scale, unit)
    stage.check_finite(sample, terms, y, separation)
    response = sample.source(y)
    traits = regression_traits(terms, ridge, np.asarray(stage.fitted[..., : len(terms)]))
    return Fit(sample, terms, sample.add(stage, traits(outcomes=(response,), responses=response.names())))
