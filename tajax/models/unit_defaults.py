"""The default base under a design. Its atoms weigh as much as a unit, so they must spread as units do."""

import dataclasses

import numpy as np

from tajax.data.table import Table, centre_and_spread, is_binary
from tajax.errors import TajaxError
from tajax.models import defaults
from tajax.models.pseudo_clusters import PseudoClusters
from tajax.models.shifts import fit_outcomes, whitened
from tajax.numerics.padding import padded_terms
from tajax.proposals.scaled_base import ScaledBase
from tajax.stages.estimator import Estimator
from tajax.stages.roles import Roles

# As multiples of the real clusters' spread. These were chosen by the study in docs/designs.md.
_SPREADS = (3.0, 2.7, 2.5, 2.3)  # with covariates, for φ = 1, 2, 3 and more
_BINARY_SPREAD = 2.8
# A share cannot be shifted beyond 0 and 1, so more pseudo-clusters must do what a wider one would.
_LEAST_BINARY_CONCENTRATION = 3.0


def _design_effect(table: Table, residuals: np.ndarray) -> float:
    """The variance of the residuals' mean, over what so many independent rows would give."""
    assert table.layout is not None
    variances = np.sum(table.layout.deviations(table.unit_totals(residuals)) ** 2, axis=1) * table.unit_count
    plain = residuals**2 @ table.shares
    return float(np.mean(variances[plain > 0] / plain[plain > 0])) if plain.any() else 1.0


def _for_single_rows(estimator: Estimator, roles: Roles | None) -> ScaledBase:
    """The usual base. For means and regressions its noise follows the design's precision."""
    base, table = defaults.default_base(estimator, roles), estimator.table
    if roles is None or not estimator.is_smooth or roles.rests_on_tails or roles.is_scale_free or not base.noise.any():
        return base
    x = whitened(np.ones((1, len(table))) if roles.explained_by is None else roles.explained_by, table.shares)
    outcomes = fit_outcomes(table, roles, x)
    scale, centres = np.sqrt(max(_design_effect(table, outcomes.residuals), 1e-12)), np.array(base.centres)
    if base.multiplicative.any():
        return dataclasses.replace(base, noise=base.noise * min(scale, 1))
    if base.on_rows and centres.shape[1] == len(table):  # a row's own residual is noise too
        centres[[*map(base.columns.index, outcomes.names)]] -= max(1 - scale, 0) * outcomes.residuals
    return dataclasses.replace(base, noise=base.noise * scale, centres=centres)


def _for_means(table: Table, roles: Roles) -> ScaledBase:
    """A cluster counts only through its mean, so this is the usual base for the clusters' means."""
    values = np.array(list(table.columns.values()))
    origin = values[:, :1]
    masses, *totals = table.unit_totals(np.vstack([np.ones(len(table)), values - origin]))
    (units,) = np.nonzero(masses)
    means = np.array(totals)[:, units] / masses[units] + origin
    columns = dict(zip(table.columns, means, strict=True))
    for name in (name for name, row in zip(columns, means, strict=True) if np.ptp(row) <= 1e-13 * np.abs(row).max()):
        raise _no_scale(name)
    each = Table(columns, weights=masses[units], units=units, layout=table.layout)
    base = defaults.base_for(each, roles)
    residuals = means - np.array([centre_and_spread(row, each.shares)[0] for row in means])[:, None]
    return dataclasses.replace(base, noise=base.noise * np.sqrt(max(_design_effect(each, residuals), 1e-12)))


def _no_scale(name: str) -> TajaxError:
    return TajaxError(
        f"The clusters do not differ in {name!r}, so the data give no scale for a default base. Check the clusters, or "
        "give a base of your own, as wide as their means may differ."
    )


def base_for_units(estimator: Estimator, known: Roles | None) -> ScaledBase:
    table = estimator.table
    if table.unit_count == len(table):
        return _for_single_rows(estimator, known)
    roles, concentration = defaults.known_roles(table, known)[0], defaults.default_concentration(estimator, known)
    # A time that is shifted by a factor can come before any horizon.
    times = tuple(name for name, _ in roles.horizons if table.columns[name].all())
    roles = dataclasses.replace(roles, on_log_scale=roles.on_log_scale + times)
    is_mean = all(summary and summary.kind == "mean" for summary in estimator.summaries)
    if is_mean and roles.outcomes == tuple(table.columns) and not all(map(is_binary, table.columns.values())):
        return _for_means(table, roles)
    terms = (
        roles.explained_by if roles.positive_means is None or roles.explained_by is None else roles.explained_by[:-1]
    )
    is_guessed = terms is not None and not len(terms)
    x = whitened(np.ones((1, len(table))) if terms is None or is_guessed else terms, table.shares)
    outcomes = fit_outcomes(table, roles, x)
    if outcomes.patterns is not None and np.all(
        np.nanmin(outcomes.fitted, axis=1) == np.nanmax(outcomes.fitted, axis=1)
    ):
        return defaults.default_base(estimator, known)  # with no events there is no scale, and a cluster is a coin
    # Where no shift is known to explain θ, the templates themselves must carry it.
    is_rich = known is None or not outcomes.names or roles.is_scale_free or len(table.columns) > len(estimator.columns)
    is_rich |= roles.rests_on_tails or not estimator.is_smooth
    most = 64 if is_rich else min(max(padded_terms(2 * len(x)), 16 if terms is None else 8), 128)
    clusters = PseudoClusters.of(table, x, outcomes, most, keeps_level=is_guessed)
    if outcomes.names and not clusters.root.any():
        raise _no_scale(outcomes.names[0])
    if is_guessed:  # a smoothed bootstrap of the clusters
        spread = table.unit_count ** (-1 / (len(roles.outcomes) + 4))
    elif terms is None:
        spread = defaults.SCALE_FREE_SPREAD if roles.is_scale_free else defaults.SPREAD
    else:
        # A shift can leave a pseudo-cluster with no event before a horizon, so survival needs them all.
        concentration = concentration if roles.horizons else min(concentration, clusters.needed)
        spread = _SPREADS[min(int(concentration), len(_SPREADS)) - 1]
    if outcomes.patterns is not None:
        spread, concentration = _BINARY_SPREAD, max(concentration, _LEAST_BINARY_CONCENTRATION)
    return clusters.as_base(spread, concentration, roles)
