"""The default base where pseudo-values will not serve: a real row, with its outcomes made up anew.

docs/defaults.md says when that is, and gives the rule.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tajax.data.table import Table, centre_and_spread, is_binary
from tajax.engine.host_arrays import totals
from tajax.errors import TajaxError
from tajax.expressions.expression import LOGARITHMS, Expression
from tajax.proposals.dirichlet.scaled_base import ScaledBase
from tajax.proposals.dirichlet.shares import FEW_EVENTS, holds_a_share, is_a_share
from tajax.recipes.estimator import Estimator
from tajax.recipes.sample import DependsOn, Draft, Traits
from tajax.recipes.values import Leaf
from tajax.stages.cox import Cox
from tajax.stages.kaplan_meier import KaplanMeier
from tajax.stages.leverage import Members, cells_of
from tajax.stages.standardised import Standardised

_MOST_CONCENTRATION = 32.0
_SMOOTH_Q_ROWS = 4
_BY_LEVERAGE = 0.8
_MOST_UNSEEN = 0.9  # of the base
_SPREAD, _RESIDUAL_SPREAD = 3.0, 2.1  # in the data's sds, about their mean and about a row
# A tail is centred so many times as far out as the most extreme row, with this share of that distance as its sd.
_TAIL_REACH, _TAIL_WIDTH = 1.5, 0.45
_TAIL_SHARE, _MOST_TAIL_SHARE = 0.7, 0.16  # of the base for each tail; the first is divided by √n


def _has_two_values(table: Table, values: np.ndarray) -> bool:
    """In so many rows that it is no accident of their number."""
    low, high = values.min(axis=-1, keepdims=True), values.max(axis=-1, keepdims=True)
    is_two_valued = np.all((values == low) ^ (values == high), axis=-1)
    return bool(table.agreed(is_two_valued & (table.observations_of_each >= 2 * FEW_EVENTS)))


def _are_events(traits: Traits, table: Table) -> bool:
    """Whether a stage's outcomes are 0 or 1. For moments, any other two values are the same thing in another coding."""
    columns = (each.evaluate(table.columns, np) for each in traits.outcomes or ())
    is_moment = traits.depends_on is DependsOn.MOMENTS
    return bool(traits.outcomes) and all(
        table.is_binary(y) or (is_moment and _has_two_values(table, y)) for y in columns
    )


def _has_few_events(estimator: Estimator) -> bool:
    """Whether some group or level has few of either value of an outcome with two."""
    draft, table = estimator.draft, estimator.table
    if 2 * estimator.atoms_needed > _MOST_CONCENTRATION:  # made-up rows could not reach every level
        return False
    for traits, own_group in zip(draft.traits, draft.groups, strict=True):
        if not _are_events(traits, table):
            continue
        outcomes = traits.outcomes or ()
        lows = [np.fmin.reduce(each.evaluate(table.columns, np), axis=-1, keepdims=True) for each in outcomes]
        for group in (own_group,) if own_group else estimator.groups or (None,):
            rows = Members.in_group(draft, group).table
            pairs = [(each.evaluate(rows.columns, np), low) for each, low in zip(outcomes, lows, strict=True)]
            kinds = [kind for y, low in pairs for kind in (y == low, y > low)]
            if len(outcomes) == 2:  # two events may each be common, and never meet
                kinds = [first & second for first in kinds[:2] for second in kinds[2:]]
            for cells in (np.zeros(rows.shape, np.intp), *(cells_of(traits.terms.model, rows) if traits.terms else ())):
                size = int(cells.max()) + 1
                fewest = np.min([totals(cells, rows.row_counts * kind, size) for kind in kinds], axis=0)
                if table.shows((fewest < FEW_EVENTS) & (totals(cells, 1.0, size) > 0)):
                    return True
    return False


def _are_shares(estimator: Estimator) -> bool:
    """Of the whole of F, or arithmetic on them."""
    summaries = (summary for _, summary in estimator.draft.estimates.values())
    return all(each and not each.is_of_a_group and is_a_share(each, estimator.table) for each in summaries)


def _are_shares_of_cells(estimator: Estimator) -> bool:
    """Of a table of 0/1 columns in the whole of F, or arithmetic on them."""
    draft = estimator.draft
    return not estimator.groups and all(Expression.name(name) in draft.shares for name in draft.estimates)


def _add_up_to_one(estimator: Estimator) -> bool:
    table = estimator.table
    return bool(table.agreed(np.all(sum(table.columns[name] for name in estimator.columns) == 1, axis=-1)))


def needs_unseen_rows(estimator: Estimator) -> bool:
    """Whether θ rests on values that the sample may lack, and that no change of its weights can show."""
    table = estimator.table
    if not estimator.takes_made_up_rows:
        return False
    if estimator.draft.separations or estimator.unseen or DependsOn.TAILS in estimator.depends_on:
        return True
    # One made-up row cannot stand for how whole clusters differ.
    if DependsOn.RANKS in estimator.depends_on and table.unit_count == table.observations:
        return True
    if _are_shares(estimator) and (table.layout is None or _add_up_to_one(estimator)):
        return True
    if table.layout is None and _are_shares_of_cells(estimator):
        return True
    return _has_few_events(estimator)


class _Roles(NamedTuple):
    outcomes: tuple[str, ...]
    logged: tuple[str, ...]  # those whose logarithm is the response
    terms: np.ndarray | None  # (terms, rows) that explain them; None if nothing does
    is_guessed: bool = False


def _guessed_roles(table: Table) -> _Roles:
    """For a user's function. Of several columns, one of whole numbers may be an index, so it is left alone."""
    seen = {name: values[~np.isnan(values)] for name, values in table.columns.items()}
    if len(seen) == 1 and len(*seen.values()) == len(table) and not table.levels:
        return _Roles(tuple(seen), (), None)
    continuous = tuple(name for name, values in seen.items() if np.any(values % 1) and np.ptp(values))
    return _Roles(continuous, (), np.ones((1, len(table))), is_guessed=True)


def _outcomes(draft: Draft) -> dict[str, bool] | None:
    """The columns that are responses, and whether by their logarithm. None if some stage cannot tell.

    Any other response stays as it is in the rows.
    """
    if any(traits.outcomes is None for traits in draft.traits):
        return None
    covariates = {name for traits in draft.traits if traits.terms for name in traits.terms.input.columns}
    responses = [response for traits in draft.traits for response in traits.outcomes or ()]
    columns = [(each.operands[0] if each.operation in LOGARITHMS else each).plain_name for each in responses]
    pairs = zip(columns, responses, strict=True)
    return {name: bool(each.operands) for name, each in pairs if name is not None and name not in covariates}


def _roles(estimator: Estimator, table: Table) -> _Roles:
    draft = estimator.draft
    if (is_logged := _outcomes(draft)) is None:
        return _guessed_roles(table)
    outcomes = tuple(is_logged)
    inputs = {traits.terms.index: traits.terms.input for traits in draft.traits if traits.terms}.values()
    terms = np.vstack([np.ones(len(table)), *(each.on(table.columns) for each in inputs)])
    if members := [draft.evaluate(group, table.columns) == 1 for group in estimator.groups]:
        terms = np.vstack([terms * member for member in members])
    is_explained = len(terms) > 1 or len(outcomes) < len(table.columns)
    return _Roles(outcomes, tuple(name for name in outcomes if is_logged[name]), terms if is_explained else None)


def _row_chances(table: Table, terms: np.ndarray) -> np.ndarray:
    """Rows are picked mostly by their leverage, so that a rare level gets as many made-up rows as a common one."""
    counts = np.ones(len(table)) if table.counts is None else table.counts
    directions, sizes, _ = np.linalg.svd((terms * np.sqrt(counts)).T, full_matrices=False)
    leverage = np.sum(directions[:, sizes > 1e-9 * sizes[0]] ** 2, axis=1)
    return _BY_LEVERAGE * leverage / leverage.sum() + (1 - _BY_LEVERAGE) * counts / counts.sum()


def _residuals(table: Table, roles: _Roles, name: str) -> np.ndarray:
    """Of least squares on the terms, and 0 where the outcome is missing."""
    values = np.log(table.columns[name]) if name in roles.logged else table.columns[name]
    shares = table.shares
    present = ~np.isnan(values)
    residuals = np.where(present, values - centre_and_spread(values, shares)[0], 0)
    if roles.terms is not None:
        root = np.sqrt(shares) * present
        residuals -= present * (np.linalg.lstsq((roles.terms * root).T, residuals * root)[0] @ roles.terms)
    return residuals


def _noise(table: Table, roles: _Roles, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """A root of the residuals' covariance, and each row's residual in those sds."""
    residuals = np.array([_residuals(table, roles, name) for name in names])
    for name, row in zip(names, residuals, strict=True):
        centre, total = centre_and_spread(table.columns[name], table.shares)
        if not total or np.abs(row).max() <= 1e-12 * (1 if name in roles.logged else total):
            cause = "is fitted exactly by its terms" if total else "has the same value in every row"
            raise TajaxError(
                f"Column {name!r} {cause}, so the data give no scale for a default base. Say what other values are "
                f"plausible, as in proposal=tajax.DirichletProcess(base={{{name!r}: dist.Normal({centre:.6g}, 1)}}), "
                "or under [proposal.base] in a config."
            )
    sds = np.array([[centre_and_spread(row, table.shares)[1]] for row in residuals])
    scores = residuals / sds
    sds /= np.sqrt([[table.shares @ ~np.isnan(table.columns[name])] for name in names])  # of the values present
    root = sds * np.linalg.cholesky((scores * table.shares) @ scores.T + 1e-12 * np.eye(len(names)))
    return root, np.sqrt(np.mean(scores**2, axis=0))


def _with_tails(base: ScaledBase, table: Table) -> ScaledBase:
    """Turn one normal into a core as wide as the data, and a small part beyond each of their extremes."""
    (values,) = table.columns.values()
    centre, spread = centre_and_spread(values, table.shares)
    offsets = _TAIL_REACH * (np.array([values.min(), values.max()]) - centre)
    share = min(_TAIL_SHARE / np.sqrt(table.observations), _MOST_TAIL_SHARE)
    return dataclasses.replace(
        base,
        centres=centre + np.append(0, offsets)[None],
        chances=np.array([1 - 2 * share, share, share]),
        stretch=np.append(1, _TAIL_WIDTH * np.abs(offsets) / spread),
        noise=np.array([[spread]]),
    )


def _row_weights(table: Table, roles: _Roles) -> np.ndarray:
    """Under a design: the weight of a made-up copy of each row, where a unit weighs 1 on average."""
    assert table.weights is not None
    counts = 1 if table.counts is None else table.counts
    weights = table.weights / counts
    per_unit = table.observations / table.unit_count
    for y in (table.columns[name] for name in roles.outcomes if is_binary(table.columns[name])):
        rarer = min(y == 0, y == 1, key=lambda rows: table.shares @ rows)
        if np.sum(counts * rarer) >= FEW_EVENTS:  # else a heavy row with its outcome flipped would swamp these
            weights = np.minimum(weights, weights[rarer].max())
    # A copy counts for so many rows that it varies as a cluster does; with nothing to judge by, for a whole cluster.
    sizes = []
    for residuals in (_residuals(table, roles, name) for name in roles.outcomes):
        alone = np.sum((table.shares * residuals) ** 2 / counts)
        sizes += [np.sqrt(per_unit * np.sum(table.unit_totals(residuals[None]) ** 2) / alone)] if alone > 0 else []
    return weights * np.clip(max(sizes, default=per_unit), 1, per_unit)


def _steps(estimator: Estimator, table: Table, outcomes: Sequence[str]) -> dict[str, float]:
    """For each outcome that has two values and is no share, the step between them. Others may lie a step beyond."""
    moments = (traits for traits in estimator.draft.traits if traits.depends_on is DependsOn.MOMENTS)
    averaged = {each.plain_name for traits in moments for each in traits.outcomes or ()}
    steps = dict[str, float]()
    for name in outcomes:
        if is_binary(values := table.columns[name]):
            steps |= {} if holds_a_share(table, name) else {name: 1.0}
        elif name in averaged and _has_two_values(table, values):
            steps[name] = float(np.ptp(values))
    return steps


def _base_for(estimator: Estimator, table: Table, is_wide: bool) -> ScaledBase:
    names, roles = tuple(table.columns), _roles(estimator, table)
    if changed := {name for each in estimator.unseen for name in each.changed}:  # which are made up in their own way
        terms = np.ones((1, len(table))) if roles.terms is None else roles.terms
        roles = roles._replace(outcomes=tuple(name for name in roles.outcomes if name not in changed), terms=terms)
    values = np.array(list(table.columns.values()))
    is_outcome = np.isin(names, roles.outcomes)
    steps = _steps(estimator, table, roles.outcomes)
    is_stepped = np.array([name in steps for name in names])
    coin = is_outcome & ~is_stepped & np.array([is_binary(row) for row in values])
    noisy = is_outcome & ~is_stepped & ~coin
    noise = np.zeros((len(names), max(len(roles.outcomes), 1)))
    own_sizes = np.ones(len(table))
    if noisy.any():
        noise[noisy, : noisy.sum()], own_sizes = _noise(table, roles, [names[j] for j in np.flatnonzero(noisy)])
    is_location = all(each and each.kind != "variance" for each in estimator.summaries)
    if on_rows := roles.terms is not None or not (is_wide or is_location):
        centres = values
        chances = _row_chances(table, np.ones((1, len(table))) if roles.terms is None else roles.terms)
        if roles.is_guessed:  # any column may be a covariate, so this is a smoothed bootstrap with Silverman's rule
            stretch = np.full(len(table), table.observations ** (-1 / (len(roles.outcomes) + 4)))
        else:
            stretch = np.full(len(table), _RESIDUAL_SPREAD) if is_wide else np.maximum(own_sizes, 0.1)
    else:
        centres = np.array([[centre_and_spread(row, table.shares)[0]] for row in values])
        if len(names) > 1 and _are_shares(estimator) and values.sum(axis=0).max() == 1:  # the levels of one factor
            centres = np.eye(len(names), len(names) + int(values.sum(axis=0).min() == 0))
            coin = np.zeros_like(coin)
        chances = np.full(centres.shape[1], 1 / centres.shape[1])
        stretch = np.ones(centres.shape[1])
        noise *= _SPREAD
    # At a concentration of 2 in each group, this varies as one row a step below and one a step above would.
    for place, (name, step) in enumerate(steps.items(), int(noisy.sum())):
        noise[names.index(name), place] = step / np.sqrt(chances @ stretch**2)
    starts_at_zero = np.array([name in table.ranges and table.ranges[name][0] == 0 for name in names])
    non_negative = (noisy & ~(values < 0).any(axis=1)) | (is_stepped & starts_at_zero)
    multiplicative = np.isin(names, roles.logged)
    is_proportion = on_rows & noisy & non_negative & ~multiplicative & ~(values > 1).any(axis=1)
    base = ScaledBase(
        centres, chances, stretch, noise, non_negative, is_proportion, multiplicative, coin, names, on_rows
    )
    if not on_rows and len(names) == 1 and DependsOn.TAILS in estimator.depends_on:
        base = _with_tails(base, table) if noisy.all() else base
    if table.weights is None:
        return base
    weights = _row_weights(table, roles)
    return dataclasses.replace(base, weights=weights if on_rows else np.full(len(base.chances), weights.mean()))


def _with_unseen_rows(base: ScaledBase, estimator: Estimator) -> ScaledBase:
    """Add each kind of row that the sample may lack to the centres, with about the weight of one real row."""
    table, kinds = estimator.table, [kind for each in estimator.unseen for kind in each.kinds]
    masses = np.array([each.weight for each in estimator.unseen for _ in each.kinds])
    shares = masses / max(default_concentration(estimator, is_default=True), masses.sum() / _MOST_UNSEEN)
    centres = np.hstack([base.centres, *([kind.columns[name] for name in base.columns] for kind in kinds)])
    of_kinds = (share * kind.shares for share, kind in zip(shares, kinds, strict=True))
    chances = np.concatenate([base.chances * (1 - shares.sum()), *of_kinds])
    stretch = np.pad(base.stretch, (0, len(chances) - len(base.stretch)), mode="mean")
    weights = base.weights
    if weights is not None:  # a kind's rows weigh as the real ones that they were, on average
        scale = weights.sum() / np.sum(table.weights / np.asarray(table.row_counts))
        means = [np.full(len(kind), np.mean(kind.weights / np.asarray(kind.row_counts))) for kind in kinds]
        weights = np.concatenate([weights, scale * np.concatenate(means)])
    changed = tuple(dict.fromkeys(name for each in estimator.unseen for name in each.changed))
    return dataclasses.replace(
        base, centres=centres, chances=chances, stretch=stretch, weights=weights, changed=changed
    )


def default_base(estimator: Estimator, is_wide: bool) -> ScaledBase:
    """A base that `is_wide` reaches well beyond the data. Columns that only further functionals read come from a
    random row, and leave the law of θ as it was.
    """
    table, read = estimator.table, estimator.columns
    own = {name: values for name, values in table.columns.items() if name in read}
    levels = {name: labels for name, labels in table.levels.items() if name in read}
    base = _base_for(estimator, dataclasses.replace(table, columns=own, levels=levels), is_wide)
    others = {name: values for name, values in table.columns.items() if name not in read}
    base = base.with_columns(others, table.shares) if others else base
    return _with_unseen_rows(base, estimator) if estimator.unseen else base


def _least_concentration(draft: Draft, number: int) -> int:
    """For this stage's group. With fewer rows, many prior draws have no events, or are fitted exactly."""
    stage = draft.stages[number]
    if isinstance(stage, Standardised):
        return draft.traits[stage.model].atoms_needed * (2 if stage.model_link == "logit" else 1)
    if isinstance(stage, KaplanMeier):
        return 0 if draft.groups[number] is None else 3
    return 4 if isinstance(stage, Cox) else 0


def default_concentration(estimator: Estimator, is_default: bool = False) -> float:
    """For any base of rows, the user's own too: about one row for each unknown.

    With fewer, many prior draws put next to no weight on some level or arm. q then has a spike, for example at an
    effect of 0, and dividing by it would cut a notch in the posterior.
    """
    draft, columns = estimator.draft, estimator.table.columns
    outcomes = _outcomes(draft)
    has_coins = len(estimator.columns) > 1 and (outcomes is None or any(is_binary(columns[name]) for name in outcomes))
    least = max(_SMOOTH_Q_ROWS, 2 * len(estimator.groups)) if has_coins else min(estimator.atoms_needed, _SMOOTH_Q_ROWS)
    if is_default and estimator.unseen:
        least = max(least, _SMOOTH_Q_ROWS, sum(len(each.kinds) + 1 for each in estimator.unseen))
    elif is_default and _steps(estimator, estimator.table, list(outcomes or ())):
        least = max(least, 2 * max(len(estimator.groups), 1))
    by_group: dict[object, int] = {}
    for number, group in enumerate(draft.groups):
        by_group[group] = max(by_group.get(group, 0), _least_concentration(draft, number))
    # The shares of one table count once, or a comparison of five classifiers would get 15 rows of coins.
    tables = [Leaf.named(name).number for name in draft.estimates if Expression.name(name) in draft.shares]
    free = estimator.free_parameters - len(tables) + len(set(tables))
    return float(min(max(least, free, sum(by_group.values())), _MOST_CONCENTRATION))
