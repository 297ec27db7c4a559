"""Priors that cannot go with a model, and ways in which a posterior can be computed well and still mislead."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betainc, logsumexp

from tajax.augmentation.induced import InducedDensity, continuous_parameter, discrete_parameter
from tajax.augmentation.model import Model
from tajax.augmentation.priors import Prior
from tajax.data.table import Table
from tajax.density.interface import log_density
from tajax.distributions.landmarks import Landmarks
from tajax.errors import TajaxError, quoted, warn
from tajax.recipes.arithmetic_checks import check_independent
from tajax.recipes.sample import Summary
from tajax.results.hidden_mass import FAR, FarMass, standard_scores
from tajax.samplers.pool import Pool

_ROWS_THAT_SHOW_A_SIGN = 10
_DRAWS_IN_A_SPIKE = 50
_WORRYING_MODE = 0.05  # of the posterior


def check_pairing(model: Model, prior: Prior) -> None:
    """Refuse a prior that lives on another kind of space than θ does."""
    estimator = model.estimator
    names = tuple(estimator.names[index] for index in prior.indices)
    summaries = [summary for index in prior.indices if (summary := estimator.summaries[index])]
    check_independent(estimator, prior.indices)
    if prior.discrete and estimator.is_smooth:
        raise continuous_parameter(names)
    for kind, column, *_ in summaries:
        continuous = model.is_continuous(column)
        grid = model.grid.get(column, 0)
        if kind == "quantile" and not prior.discrete and not continuous:
            raise discrete_parameter(names, np.unique(model.reference.columns[column]))
        if kind == "quantile" and prior.discrete and continuous and (not grid or grid % 1):
            raise continuous_parameter(names)
        is_binary = not continuous and model.column_bounds(column) == (0, 1)
        if kind == "variance" and is_binary and Summary("mean", column) in summaries:
            raise TajaxError("The mean of a two-valued column fixes its variance. Put the prior on the mean alone.")


def check_whole_shares(prior: Prior | None, theta: np.ndarray, names: Sequence[str]) -> None:
    for shares in prior.whole_shares if prior else ():
        if not np.allclose(theta[list(shares), : 2**12].sum(axis=0), 1, atol=1e-4):
            raise TajaxError(
                f"The prior takes {quoted(names[j] for j in shares)} to add up to 1, and they do not. Include a "
                "column for every category, in the data and in the base."
            )


def refuse_point_masses(prior: Prior | None, needed: str) -> None:
    """Weights on draws would never see them."""
    if prior is not None and prior.has_point_masses:
        raise TajaxError(f"A prior with a point mass needs {needed}. Or use a narrow Normal in its place.")


def check_posterior(q: InducedDensity, prior: Prior, table: Table, sample: np.ndarray) -> None:
    """Check a prior on one continuous parameter, given a `sample` (parameters, draws) of its posterior."""
    if len(prior.indices) > 1 or prior.discrete or q.model.base is None:
        return
    values = sample[prior.indices[0]]
    _check_for_a_notch(q, values)
    summary = q.model.estimator.summaries[prior.indices[0]]
    if q.model.base.is_folded() and not (summary and summary.kind == "variance"):
        _check_the_fold(q, prior, table, values)
    if summary and summary.kind == "quantile":
        _check_the_quantiles_tails(q, summary, prior, table, values)


def _notch_within(q: InducedDensity, values: np.ndarray, tail: float) -> float | None:
    low, high = np.quantile(values, [tail, 1 - tail])
    points = np.linspace(low, high, 201)
    logs = log_density(q.estimate.density, points[None])
    if logs.max() - max(logs[0], logs[-1]) <= 1:
        return None
    # Where the data say little, q's ordinary mode may lie inside the posterior. It is broad, and leaves no dip.
    share = np.mean(logs > logs.max() - 1)
    peak = float(points[np.argmax(logs)])
    left, middle, right = np.histogram(values, peak + share * (high - low) * np.arange(-1.5, 2))[0]
    is_narrow, has_a_dip = share < 0.4, middle < 0.8 * np.sqrt(left * right)
    if tail > 0.05:
        return peak if is_narrow or has_a_dip else None
    return peak if is_narrow and has_a_dip and left + right > 100 else None  # a tail's few draws prove less


def _check_for_a_notch(q: InducedDensity, values: np.ndarray) -> None:
    if not q.prior_draws:
        return
    # The notch itself may have pushed the posterior aside, so its tails are searched too.
    peaks = (_notch_within(q, values, tail) for tail in (0.1, 0.005))
    if (peak := next((each for each in peaks if each is not None), None)) is not None:
        warn(
            f"q has a sharp peak at {q.parameters[0]} = {peak:.4g}, inside the posterior, and "
            "dividing by it cuts a notch there. Raise the concentration, or give the base more weight on rare values."
        )


def _check_the_fold(q: InducedDensity, prior: Prior, table: Table, values: np.ndarray) -> None:
    if q.model.bounds[prior.indices[0], 0] != 0:
        return
    near = table.observations < _ROWS_THAT_SHOW_A_SIGN and values.mean() < 6 * values.std()
    if near and log_density(prior.density, np.array([[-values.std()]]))[0] > -np.inf:
        warn(
            f"No row is negative, so the default base rules out {q.parameters[0]} < 0, which the prior allows. "
            f"{table.observations} rows are too few to show that. If values can be negative, give a base of your own; "
            "if not, use a prior on positive numbers."
        )


def _check_the_quantiles_tails(
    q: InducedDensity, quantile: Summary, prior: Prior, table: Table, values: np.ndarray
) -> None:
    """Beyond the last row a quantile's likelihood is flat, so the posterior keeps a copy of the prior's tail.

    The proposal goes only as far as its base, and so never shows that tail.
    """
    concentration = float(q.model.proposal.concentration or 0)
    centre = values.mean()
    spread = values.std()
    targeted, rows = values[None], table.columns[quantile.column]
    # The evidence is the proposal's mean of m, and so the reciprocal of the posterior's mean of 1/m.
    log_inverse_m = log_density(q.estimate.density, targeted) - log_density(prior.density, targeted)
    log_evidence = np.log(len(values)) - logsumexp(log_inverse_m)
    steps = np.sinh(np.linspace(0, 16, 801)) * spread
    lower, upper = q.model.bounds[prior.indices[0]]
    mass = 0.0
    second_moment = 0.0
    for edge, side, level in (
        (max(values.max(), rows.max()), 1, quantile.level),
        (min(values.min(), rows.min()), -1, 1 - quantile.level),
    ):
        points = edge + side * (steps[1:] + steps[:-1]) / 2
        likelihood = betainc(concentration + table.unit_count, 1e-6, level) / betainc(concentration, 1e-6, level)
        masses = (
            likelihood
            * np.diff(steps)
            * np.exp(np.minimum(log_density(prior.density, points[None]) - log_evidence, 300))
        )
        masses *= (points > lower) & (points < upper)
        mass = mass + masses.sum()
        second_moment = second_moment + masses @ (points - centre) ** 2
    if mass > 0.01 or (mass > 1e-6 and second_moment > 0.2 * spread**2):
        warn(
            f"The prior is too wide for this quantile and {table.unit_count:,} {table.unit_word}. Beyond the last "
            f"row the data say nothing more, so the exact posterior keeps {mass / (1 + mass):.2g} of its mass in the "
            "prior's far tail, which these draws leave out. Use a prior that covers only plausible values, or none."
        )


def warn_of_a_missed_spike(prior: Prior | None, unweighted: np.ndarray, names: Sequence[str]) -> None:
    """A mixture's component can be so narrow that it falls between the draws, and no weight would show that."""
    for index, marks in prior.landmarks if prior and not prior.discrete else ():
        for centre, scale in (*marks.peaks, *((value, 0) for value, _ in marks.atoms)):
            gaps = np.abs(unweighted[index] - centre)
            is_amid = 0.001 < np.mean(unweighted[index] < centre) < 0.999 and scale < 0.05 * np.median(gaps)
            if is_amid and (count := np.count_nonzero(gaps < 2 * scale)) < _DRAWS_IN_A_SPIKE:
                warn(
                    f"The prior's component at {names[index]} = {centre:.4g} is so narrow that only {count} of the "
                    "proposal's draws lie in it, so its share of the posterior is unreliable. Put the prior on that "
                    'parameter alone, with sampler="auto"; or widen it to a twentieth of the posterior\'s sd.'
                )


def warn_of_an_unseen_mode(prior: Prior | None, pool: Pool | None, draws: np.ndarray, names: Sequence[str]) -> None:
    """A sharp peak of the prior beyond the proposal's draws can hold the posterior, and no weight would show it."""
    if prior is None or pool is None or prior.discrete:
        return
    is_alone = len(prior.indices) == 1
    for index in prior.indices:
        own, (lower, upper) = pool.theta[index], pool.bounds[index].tolist()
        peaks = dict(prior.landmarks).get(index, Landmarks()).peaks
        if not (is_alone or peaks):
            continue
        low, centre, high = np.quantile(own[: 2**12], [0.16, 0.5, 0.84])
        sd = (high - low) / 2
        # Among several parameters, one line through the prior can judge only a peak that is sharp and far.
        if not sd or not (is_alone or any(scale < sd < abs(value - centre) / FAR for value, scale in peaks)):
            continue
        line = prior.through(pool.theta[:, np.argmax(pool.weights)], index)
        far = FarMass.of(line, own, (lower, upper), pool.weights if is_alone else None)
        for side in (-1, 1):
            odds = far.odds_under_normal_tails() * (side * far.scores > 0)
            if (share := odds.sum() / (1 + odds.sum())) < _WORRYING_MODE:
                continue
            if share > 5 * np.mean(side * standard_scores(far.axis, draws[index]) > FAR):
                warn(
                    f"The prior is so high near {names[index]} = {far.values[np.argmax(odds)]:.4g}, far from the data, "
                    "that the posterior probably has a second mode there, which these draws miss. Check the prior's "
                    'units. Put it on that parameter alone, with sampler="auto"; or use one without such a sharp peak.'
                )
                return
