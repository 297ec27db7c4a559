"""Recognise the pairs of parameters and base for which q is known exactly."""

from collections.abc import Mapping, Sequence

import numpy as np

from tajax.density.interface import Density
from tajax.measures.random_measure import Base
from tajax.proposals.dirichlet.exact_densities import CauchyMeans, QuantileDensity, ShareDensity, SimplexMeans
from tajax.recipes.sample import Share, Summary


def _means(base: Base, concentration: float, columns: list[str]) -> Density | None:
    if all(cauchys := [base.cauchy(name) for name in columns]):
        return CauchyMeans(*np.array(cauchys).T)
    if (support := base.finite_support()) is None:
        return None
    atoms, chances = support
    points, groups = np.unique(np.array([atoms[name] for name in columns])[:, chances > 0], axis=1, return_inverse=True)
    return SimplexMeans.of(points, concentration * np.bincount(groups.ravel(), chances[chances > 0]))


def share_density(base: Base, concentration: float, share: Share) -> Density | None:
    """P(event | given) is a beta variable, whose parameters are the base's masses of hits and of misses."""
    if (support := base.finite_support()) is None:
        return None
    atoms, chances = support
    event = share.event.evaluate(atoms, np)
    masses = concentration * chances * share.given.evaluate(atoms, np)
    hits, misses = masses @ event, masses @ (1 - event)
    return ShareDensity.of(hits, misses, share.odds) if hits > 0 and misses > 0 else None


def closed_form(
    base: Base, concentration: float, grid: Mapping[str, float], summaries: Sequence[Summary]
) -> Density | None:
    if all(summary.kind == "mean" for summary in summaries):
        return _means(base, concentration, [summary.column for summary in summaries])
    kind, name, level, _ = summaries[0]
    if kind == "quantile" and len(summaries) == 1 and (marginal := base.marginal(name)) is not None:
        return QuantileDensity.of(marginal, concentration, level, grid[name], not base.is_continuous(name))
    return None
