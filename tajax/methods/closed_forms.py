"""Recognise the pairs of functional and base for which q is known exactly."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from tajax.density.exact import CauchyMeans, QuantileDensity, SimplexMeans
from tajax.density.interface import Density
from tajax.functionals.moments import MeanEstimator, MeanVarianceEstimator
from tajax.functionals.quantile import QuantileEstimator
from tajax.methods.model import Model
from tajax.numerics.runtime import precise
from tajax.numerics.staging import scalar
from tajax.proposals.dirichlet import StickBreaking


def _has_cdf(marginal: Any) -> bool:
    try:
        with precise():
            jax.eval_shape(marginal.cdf, scalar())
    except (NotImplementedError, ImportError):
        return False
    return True


def _means(process: StickBreaking, columns: list[str]) -> Density | None:
    marginals = [process.base.marginal(name) for name in columns]
    if all(type(marginal) is dist.Cauchy for marginal in marginals):
        return CauchyMeans(np.array([m.loc for m in marginals]), np.array([m.scale for m in marginals]))
    if (support := process.base.finite_support()) is None:
        return None
    atoms, chances = support
    points, groups = np.unique(np.array([atoms[name] for name in columns])[:, chances > 0], axis=1, return_inverse=True)
    return SimplexMeans.of(points, process.concentration * np.bincount(groups.ravel(), chances[chances > 0]))


def closed_form(model: Model, places: tuple[int, ...]) -> Density | None:
    """q for the parameters at `places`, if there is a formula for it."""
    estimator, process = model.estimator, model.dirichlet
    if process is None:
        return None
    if isinstance(estimator, MeanEstimator) or (isinstance(estimator, MeanVarianceEstimator) and places == (0,)):
        return _means(process, [estimator.standardise.columns[place] for place in places])
    if isinstance(estimator, QuantileEstimator):
        name = estimator.column
        if (marginal := process.base.marginal(name)) is not None and _has_cdf(marginal):
            discrete = not process.base.is_continuous(name)
            return QuantileDensity.of(
                marginal, float(process.concentration), float(estimator.level), process.grid[name], discrete
            )
    return None
