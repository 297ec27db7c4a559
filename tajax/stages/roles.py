"""What a default base needs to know of a recipe: which columns are outcomes, and what explains them."""

import dataclasses

import numpy as np

from tajax.data.expressions import LOGARITHMS, Expression
from tajax.data.table import centre_and_spread
from tajax.stages.estimator import Estimator
from tajax.stages.sample import Draft


@dataclasses.dataclass(frozen=True)
class Roles:
    outcomes: tuple[str, ...]
    explained_by: np.ndarray | None = None  # (terms, rows)
    on_log_scale: tuple[str, ...] = ()
    relative_spread: np.ndarray | None = None  # of the outcome in each row, where it is known to differ
    positive_means: np.ndarray | None = None  # of an outcome that is a count, in each row
    proportions: tuple[str, ...] = ()  # outcomes that must stay between 0 and 1
    horizons: tuple[tuple[str, float], ...] = ()  # columns of times, and how far they matter
    wants_a_light_tail: bool = False  # θ is on the scale of a count's mean, and not of its logarithm
    noise: float = 1.0  # these four are as in `Traits`
    is_scale_free: bool = False
    rests_on_tails: bool = False
    may_be_shares: bool = False


def _column_of(response: Expression) -> str | None:
    """A response that is a column, or its logarithm, is an outcome. Any other stays as it is in the rows."""
    return (response.operands[0] if response.operation in LOGARITHMS else response).plain_name


def _count_means(draft: Draft) -> np.ndarray | None:
    """Each row's, from the regression of its own group."""
    means = None
    for traits, group in zip(draft.traits, draft.groups, strict=True):
        if traits.count_means is not None:
            is_member = group is None or draft.evaluate(group, draft.table.columns) == 1
            means = traits.count_means if means is None else np.where(is_member, traits.count_means, means)
    return means


def roles_of(estimator: Estimator) -> Roles | None:
    """None if some stage cannot tell its outcomes from its covariates."""
    draft, table = estimator.draft, estimator.draft.table
    if any(traits.outcomes is None for traits in draft.traits):
        return None
    # Without a regression of the outcome, the terms of any other, such as the propensity's, are taken to explain it.
    fits = [traits.terms for traits in draft.traits if traits.terms and traits.outcomes]
    fits = fits or [traits.terms for traits in draft.traits if traits.terms]
    terms = [each.input for each in {each.index: each for each in fits}.values()]
    offsets = [o for t in draft.traits if t.terms and t.outcomes and (o := t.terms.offset_expression)]
    covariates = {name for each in terms for name in each.columns}
    responses = {_column_of(response): response for traits in draft.traits for response in traits.outcomes or ()}
    outcomes = tuple(name for name in responses if name is not None and name not in covariates)
    positive_ones, shares_ones = (
        {each.plain_name for traits in draft.traits if getattr(traits, flag) for each in traits.outcomes or ()}
        for flag in ("is_positive", "is_share")
    )
    logged = tuple(name for name in outcomes if responses[name].operation in LOGARITHMS or name in positive_ones)
    members = [draft.evaluate(group, table.columns) == 1 for group in estimator.groups]
    x = np.concatenate([each.on(table.columns) for each in terms]) if terms else np.ones((1, len(table)))
    x = np.vstack([x, *(draft.evaluate(offset, table.columns) for offset in offsets)])
    explained_by = np.concatenate([x * member for member in members]) if members else x if terms else None
    spread = positive = None
    if members and not terms and len(outcomes) == 1:
        y, shares = table.columns[outcomes[0]], table.shares
        spread = np.sum(
            [centre_and_spread(y[rows], shares[rows] / shares[rows].sum())[1] * rows for rows in members], axis=0
        )
    elif len(responses) == 1 and (means := _count_means(draft)) is not None and explained_by is not None:
        # The fitted means explain a count, and its spread grows as their square root.
        total = table.shares @ next(iter(responses.values())).evaluate(table.columns, np)
        explained_by, spread = np.vstack([explained_by, means / total]), np.sqrt(means)
        # Without an intercept the fitted means may be nowhere near the data.
        positive = means if not logged and abs(table.shares @ means - total) < 0.05 * total else None
    flags = ("is_scale_free", "rests_on_tails", "may_be_shares")
    held = {flag: any(getattr(traits, flag) for traits in draft.traits) for flag in flags}
    return Roles(
        outcomes,
        explained_by,
        logged,
        spread,
        positive,
        tuple(name for name in outcomes if name in shares_ones),
        tuple(traits.horizon for traits in draft.traits if traits.horizon),
        any(t.count_means is not None and j not in estimator.recipe.reported for j, t in enumerate(draft.traits)),
        min(traits.noise for traits in draft.traits),
        **held,
    )
