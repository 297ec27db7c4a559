"""Recognise the pairs of functional and base for which q is known exactly."""

import numpy as np

from tajax.density.exact import CauchyMeans, QuantileDensity, SimplexMeans
from tajax.density.interface import Density
from tajax.functionals.moments import MeanEstimator, MeanVarianceEstimator
from tajax.functionals.quantile import QuantileEstimator
from tajax.methods.model import Model
from tajax.proposals.dirichlet import StickBreaking


def _means(process: StickBreaking, columns: list[str]) -> Density | None:
    if all(cauchys := [process.base.cauchy(name) for name in columns]):
        return CauchyMeans(*np.array(cauchys).T)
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
        if (marginal := process.base.marginal(name)) is not None:
            discrete = not process.base.is_continuous(name)
            return QuantileDensity.of(
                marginal, float(process.concentration), float(estimator.level), process.grid[name], discrete
            )
    return None
