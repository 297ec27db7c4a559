"""A proposal that suits the data, for users who give none."""

import dataclasses

import numpy as np

from tajax.data.table import Table, centre_and_spread, is_binary
from tajax.errors import TajaxError
from tajax.proposals.scaled_base import ScaledBase
from tajax.stages.estimator import Estimator
from tajax.stages.roles import Roles

# In standard deviations of the data. They were chosen by the coverage study in docs/coverage.md.
SPREAD = 3.0
SCALE_FREE_SPREAD = 2.1
RESIDUAL_SPREAD = 2.1
COUNT_SPREAD = 2.9
# A tail is centred so many times as far out as the most extreme row, with this share of that distance as its sd.
TAIL_REACH, SCALE_FREE_TAIL_REACH = 2.0, 1.5
_TAIL_WIDTH = 0.45
_TAIL_SHARE, _MOST_TAIL_SHARE = 0.7, 0.16  # of the base for each tail; the first is divided by √n
_ENOUGH_FOR_A_SMOOTH_Q = 4.0
_MOST_CONCENTRATION = 32.0
BY_LEVERAGE = 0.8


def default_concentration(estimator: Estimator, roles: Roles | None) -> float:
    """About one pseudo-row for each unknown.

    With fewer, many prior draws put next to no weight on some level or arm. q then has a spike, for example at an
    effect of 0, and dividing by it would cut a notch in the posterior.
    """
    binary = roles is None or any(is_binary(estimator.table.columns[name]) for name in roles.outcomes)
    has_spikes = binary and len(estimator.columns) > 1
    least = _ENOUGH_FOR_A_SMOOTH_Q if has_spikes else min(estimator.atoms_needed, _ENOUGH_FOR_A_SMOOTH_Q)
    by_group: dict[object, float] = {}
    for group, traits in zip(estimator.draft.groups, estimator.draft.traits, strict=True):
        by_group[group] = max(by_group.get(group, 0), traits.least_concentration)
    for_each_coin = 2 * len(estimator.groups) if has_spikes else 0
    return float(min(max(least, estimator.free_parameters, sum(by_group.values()), for_each_coin), _MOST_CONCENTRATION))


def _row_chances(table: Table, roles: Roles) -> np.ndarray:
    """Rows are picked mostly by their leverage, so that a rare level gets as many pseudo-rows as a common one."""
    terms = roles.explained_by
    if terms is None or not len(terms):
        values = np.nan_to_num(list(table.columns.values()))
        terms = values - values[:, :1]
        terms = np.vstack([np.ones(len(table)), terms / np.maximum(np.abs(terms).max(axis=1, keepdims=True), 1e-300)])
    directions, sizes, _ = np.linalg.svd((terms * np.sqrt(table.shares)).T, full_matrices=False)
    leverage = np.sum(directions[:, sizes > 1e-9 * sizes[0]] ** 2, axis=1)
    return BY_LEVERAGE * leverage / leverage.sum() + (1 - BY_LEVERAGE) * table.shares


def _noise(table: Table, roles: Roles, names: list[str], spread: float) -> np.ndarray:
    """A square root of the covariance that the functional leaves unexplained in the named columns, widened."""
    values = np.array([np.log(table.columns[n]) if n in roles.on_log_scale else table.columns[n] for n in names])
    centres, totals = np.array([centre_and_spread(row, table.shares) for row in values]).T
    if roles.explained_by is not None and not len(roles.explained_by):  # a user's function: no row need be complete
        seen = ~np.isnan(values)
        filled = centres[:, None] + (values - centres[:, None]) / np.sqrt(seen @ table.shares)[:, None]
        values = values if seen.all() else np.where(seen, filled, centres[:, None])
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


def known_roles(table: Table, roles: Roles | None) -> tuple[Roles, float]:
    """The columns' roles, guessed if the functional cannot tell, and the spread of the noise about a row."""
    if roles is not None:
        return roles, RESIDUAL_SPREAD * roles.noise
    seen, no_terms = {name: x[~np.isnan(x)] for name, x in table.columns.items()}, np.empty((0, len(table)))
    if len(table.columns) == 1:
        has_gaps = len(*seen.values()) < len(table)  # which only atoms made from rows can have too
        return Roles(() if table.levels else tuple(table.columns), no_terms if has_gaps else None), RESIDUAL_SPREAD
    # Any column may be a covariate or an index, so this is a smoothed bootstrap with Silverman's bandwidth.
    continuous = tuple(name for name, values in seen.items() if np.any(values % 1) and np.ptp(values))
    return Roles(continuous, no_terms), table.observations ** (-1 / (len(continuous) + 4))


def _stretch(table: Table, roles: Roles) -> np.ndarray:
    if roles.relative_spread is None or not roles.relative_spread.any():
        return np.ones(len(table))
    stretch = roles.relative_spread / np.sqrt(table.shares @ roles.relative_spread**2)
    return np.where(stretch > 0, stretch, 1)  # equal values in a group are no proof that all would be


def _with_tails(base: ScaledBase, table: Table, reach: float) -> ScaledBase:
    """Turn one normal into a core as wide as the data, and a small part beyond each of their extremes."""
    (values,) = table.columns.values()
    centre, spread = centre_and_spread(values, table.shares)
    offsets = reach * (np.array([values.min(), values.max()]) - centre)
    share = min(_TAIL_SHARE / np.sqrt(table.observations), _MOST_TAIL_SHARE)
    return dataclasses.replace(
        base,
        centres=centre + np.append(0, offsets)[None],
        chances=np.array([1 - 2 * share, share, share]),
        stretch=np.append(1, _TAIL_WIDTH * np.abs(offsets) / spread),
        noise=np.array([[spread]]),
    )


def _about_the_means(base: ScaledBase, means: np.ndarray) -> ScaledBase:
    """Make the one noisy column lognormal about these means. Folding a normal at 0 would raise a small mean."""
    noisy = np.asarray(base.noise.any(axis=1))
    sds = np.linalg.norm(base.noise) * base.stretch * (COUNT_SPREAD / RESIDUAL_SPREAD)
    log_variances = np.log1p((sds / means) ** 2)
    typical = np.sqrt(base.chances @ log_variances)
    return dataclasses.replace(
        base,
        centres=np.where(noisy[:, None], means * np.exp(-log_variances / 2), base.centres),
        stretch=np.sqrt(log_variances) / typical,
        noise=typical * noisy[:, None],
        multiplicative=noisy,
    )


def _about_the_horizon(base: ScaledBase, horizon: float) -> ScaledBase:
    """Make the one noisy column a half-normal time, of which two in three come before the horizon."""
    noisy = np.asarray(base.noise.any(axis=1))[:, None]
    return dataclasses.replace(
        base, centres=np.where(noisy, 0, base.centres), stretch=np.ones_like(base.stretch), noise=horizon * noisy
    )


def default_base(estimator: Estimator, roles: Roles | None) -> ScaledBase:
    """Columns that only further functionals read come from a random row, and leave the law of θ as it was."""
    table, read = estimator.table, estimator.columns
    own = {name: values for name, values in table.columns.items() if name in read}
    levels = {name: labels for name, labels in table.levels.items() if name in read}
    base = base_for(dataclasses.replace(table, columns=own, levels=levels), roles)
    others = {name: values for name, values in table.columns.items() if name not in read}
    return base.with_columns(others, table.shares) if others else base


def base_for(table: Table, known: Roles | None) -> ScaledBase:
    """Covariates come from a random row, so they keep their types and their dependence. Outcomes get noise."""
    names, (roles, spread) = tuple(table.columns), known_roles(table, known)
    coin = np.array([name in roles.outcomes and is_binary(table.columns[name]) for name in names])
    noisy = np.array([name in roles.outcomes for name in names]) & ~coin
    values = np.array([table.columns[name] for name in names])
    if on_rows := roles.explained_by is not None or not (coin | noisy).all():
        centres, chances, stretch = values, _row_chances(table, roles), _stretch(table, roles)
    else:
        centres = np.array([[centre_and_spread(row, table.shares)[0]] for row in values])
        spread = SCALE_FREE_SPREAD if roles.is_scale_free else SPREAD
        if roles.may_be_shares and len(names) > 1 and coin.all() and values.sum(axis=0).max() == 1:
            # These are the indicators of one factor.
            centres = np.eye(len(names), len(names) + int(values.sum(axis=0).min() == 0))
            coin = np.zeros_like(coin)
        chances, stretch = np.full(centres.shape[1], 1 / centres.shape[1]), np.ones(centres.shape[1])
    noise = np.zeros((len(names), max(len(roles.outcomes), 1)))
    if noisy.any():
        noise[noisy, : noisy.sum()] = _noise(table, roles, [names[j] for j in np.flatnonzero(noisy)], spread)
    non_negative, multiplicative = noisy & ~(values < 0).any(axis=1), np.isin(names, roles.on_log_scale)
    base = ScaledBase(centres, chances, stretch, noise, non_negative, multiplicative, coin, names, on_rows)
    base = dataclasses.replace(base, proportions=roles.proportions)
    if roles.rests_on_tails and noisy.all() and len(names) == 1:
        return _with_tails(base, table, SCALE_FREE_TAIL_REACH if roles.is_scale_free else TAIL_REACH)
    if roles.horizons and noisy.sum() == 1:
        return _about_the_horizon(base, float(np.mean([horizon for _, horizon in roles.horizons])))
    if roles.positive_means is not None and noisy.any() and not roles.wants_a_light_tail:
        return _about_the_means(base, roles.positive_means)
    return base
