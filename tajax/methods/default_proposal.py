"""A proposal that suits the data, for users who give none."""

import numpy as np

from tajax.data.table import Table, centre_and_spread, is_binary
from tajax.errors import TajaxError
from tajax.functionals.interface import Estimator, Functional, Roles
from tajax.proposals.scaled_base import ScaledBase

# In standard deviations of the data. Both were chosen by the coverage study in docs/coverage.md.
SPREAD = 2.0
RESIDUAL_SPREAD = 1.5
_MOST_CONCENTRATION = 4.0


def default_concentration(table: Table, functional: Functional, estimator: Estimator) -> float:
    """One pseudo-row for each unknown, up to four."""
    roles = functional.roles(table)
    # With fewer, a difference of shares has a spike in q at 0, which would cut a notch in the posterior there.
    coins = (
        roles is not None and len(table.columns) > 1 and any(is_binary(table.columns[name]) for name in roles.outcomes)
    )
    return _MOST_CONCENTRATION if coins else min(float(estimator.unknowns), _MOST_CONCENTRATION)


def _noise(table: Table, roles: Roles, names: list[str], spread: float) -> np.ndarray:
    """A square root of the covariance that the functional leaves unexplained in the named columns, widened."""
    values = np.array([np.log(table.columns[n]) if n in roles.on_log_scale else table.columns[n] for n in names])
    centres, totals = np.array([centre_and_spread(row, table.shares) for row in values]).T
    present = ~np.isnan(values).any(axis=0)
    root = np.sqrt(table.shares[present] / table.shares[present].sum())
    residuals = (values[:, present] - centres[:, None]) / np.where(totals > 0, totals, 1)[:, None] * root
    if roles.explained_by is not None:
        terms = np.vstack([roles.explained_by[:, present], np.ones(present.sum())]) * root
        residuals -= np.linalg.lstsq(terms.T, residuals.T)[0].T @ terms
    covariance = residuals @ residuals.T
    for name, total, variance in zip(names, totals, np.diag(covariance), strict=True):
        if variance < 1e-24:
            cause = "is fitted exactly by its terms" if total else "has the same value in every row"
            raise TajaxError(
                f"Column {name!r} {cause}, so the data give no scale for a default base. Say what other values are "
                "plausible, as in "
                f"proposal=tajax.DirichletProcess(base={{{name!r}: dist.Normal({centres[0]:.6g}, 1)}}), or under "
                "[proposal.base] in a config."
            )
    return spread * totals[:, None] * np.linalg.cholesky(covariance + 1e-14 * np.diag(np.diag(covariance)))


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def default_base(table: Table, functional: Functional) -> ScaledBase:
    """Covariates come from a random row, so they keep their types and their dependence. Outcomes get noise."""
    names, roles = tuple(table.columns), functional.roles(table)
    spread = RESIDUAL_SPREAD
    if roles is None and len(names) == 1:
        roles = Roles(() if table.levels else names)
    elif roles is None:
        # Any column may be a covariate or an index, so this is a smoothed bootstrap with Silverman's bandwidth.
        roles = Roles(
            tuple(name for name in names if not _is_whole(table.columns[name]) and np.ptp(table.columns[name])),
            np.empty((0, len(table))),
        )
        spread = table.observations ** (-1 / (len(roles.outcomes) + 4))
    coin = np.array([name in roles.outcomes and is_binary(table.columns[name]) for name in names])
    noisy = np.array([name in roles.outcomes for name in names]) & ~coin
    values = np.array([table.columns[name] for name in names])
    centres, cumulative = values, None if table.counts is None else np.cumsum(table.shares)
    if roles.explained_by is None and (coin | noisy).all():
        centres = np.array([[centre_and_spread(row, table.shares)[0]] for row in values])
        cumulative, spread = None, SPREAD
        if len(names) > 1 and coin.all() and values.sum(axis=0).max() == 1:  # the indicators of one factor
            centres = np.eye(len(names), len(names) + int(values.sum(axis=0).min() == 0))
            coin = np.zeros_like(coin)
    noise = np.zeros((len(names), max(len(roles.outcomes), 1)))
    if noisy.any():
        noise[noisy, : noisy.sum()] = _noise(table, roles, [names[j] for j in np.flatnonzero(noisy)], spread)
    multiplicative = np.array([name in roles.on_log_scale for name in names])
    return ScaledBase(centres, cumulative, noise, noisy & ~(values < 0).any(axis=1), multiplicative, coin, names)
