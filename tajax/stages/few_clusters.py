"""Warn of estimates that rest on so few clusters, or rows, that their spread cannot be judged."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from tajax.engine.random import host_generator
from tajax.errors import TajaxError, quoted, warn
from tajax.recipes.estimator import Estimator
from tajax.recipes.values import Leaf, leaves
from tajax.stages.leverage import Members, deciding_rows, scarce_count

_FEWEST_CLUSTERS = 6  # the least at which the coverage has been measured
_DOMINATED = 1.4  # in effective units: one has over four fifths of the weight
_HALF_SAMPLES = 20
_NARROW = "so the interval may be far too narrow."
_MENDS = {
    "clusters": "Add clusters, or use fit with a base of your own for how they differ.",
    "rows": "Add rows, merge rare levels, transform a term with outliers, or trim extreme weights.",
}


def _too_few_clusters(estimator: Estimator) -> str | None:
    table, draft = estimator.table, estimator.draft
    count = sampled = table.unit_count
    strata = 1
    if (layout := table.layout) is not None and layout.is_survey and table.units is not None:
        of_units = layout.strata[np.bincount(table.units, minlength=len(layout)) > 0]
        of_units = of_units[layout.fractions[of_units] < 1]  # a census says nothing of the sampling error
        sampled, strata = len(of_units), len(np.unique(of_units))
    if table.shows(0 < sampled < _FEWEST_CLUSTERS + strata - 1):
        others = ", apart from those that were certain to be sampled" * (sampled < count)
        return f"There are only {sampled} clusters{f' in {strata} strata' * (strata > 1)}{others}"
    outcomes = {name for traits in draft.traits for outcome in traits.outcomes or () for name in outcome.names()}
    rare, members = [], Members(table, slice(None))
    for name in sorted(outcomes):
        if table.is_binary(y := table.columns[name]):
            with_value = [members.unit_counts((y != value) * 1)[..., 0] for value in (0, 1)]
            rare += [name] * table.shows(np.minimum(*with_value) <= scarce_count(table))
    return f"At most two of the {count:,} clusters have the rarer value of {quoted(rare, 4)}" if rare else None


def _thin_group(estimator: Estimator) -> str | None:
    """Whether one or two units make up a group, or one has nearly all its weight."""
    table, draft = estimator.table, estimator.draft
    groups = [Members.in_group(draft, group) for group in estimator.groups]
    for group in groups:
        count = group.table.units_of_each
        if table.shows((count > 0) & (count <= scarce_count(table)) & (group.concentration > 0)):
            return f"One of the groups compared has only {count} of the {table.unit_count:,} {table.unit_word}"
    for group in [] if table.weights is None else [Members(table, slice(None)), *groups]:
        if table.shows(group.concentration > 1 / _DOMINATED):
            whose = " of its group" * (group in groups)
            return f"One of the {table.unit_count:,} {table.unit_word} has nearly all the weight{whose}"
    return None


def _fixed_effects(estimator: Estimator) -> set[Leaf]:
    """The coefficients of factors whose levels each lie within one cluster. The intercept is the first level's."""
    draft, found = estimator.draft, set[Leaf]()
    for number, (traits, group) in enumerate(zip(draft.traits, draft.groups, strict=True)):
        if traits.terms is None:
            continue
        model, members = traits.terms.model, Members.in_group(draft, group)
        for _, factor, _ in model.factor_levels:
            levels = np.unique(factor.evaluate(members.table.columns, np), return_inverse=True)[1]
            if members.unit_counts(levels).max() == 1:
                names = set(factor.names())
                read = [set(term.names()) for term in model.expressions]
                entries = [j for j, each in enumerate(read) if each >= names or (not each and names in read)]
                found |= {Leaf("estimate", number, entry) for entry in entries}
    return found


def warn_of_few_units(estimator: Estimator, with_prior: Collection[str] = ()) -> list[str]:
    """Raise at most one warning, which leads with the parameters that matter. Without clusters, the units are rows.

    Returns the clusters' own effects, if it has said that their intervals mean nothing.
    """
    table, word = estimator.table, estimator.table.unit_word
    estimates = {name: leaves(value.expression) for name, value in estimator.parameters.items()}
    rows = deciding_rows(estimator.draft, dict.fromkeys(one for each in estimates.values() for one in each))
    fixed = _fixed_effects(estimator) if rows and word == "clusters" else set()
    own = [name for name, each in estimates.items() if each and fixed.issuperset(each) and name not in with_prior]
    decided = [name for name, each in estimates.items() if rows.keys() & each and name not in own]
    families = Counter(name.partition("[")[0] for name in decided)  # a factor's many levels must not bury the rest
    decided.sort(key=lambda name: (name not in with_prior, families[name.partition("[")[0]]))
    sentences = []
    if cause := (_too_few_clusters(estimator) if word == "clusters" else None) or _thin_group(estimator):
        sentences.append(f"{cause}, {_NARROW} {_MENDS[word]}")
    elif decided:
        first = next(rows[one] for one in estimates[decided[0]] if one in rows)
        sentences += [
            f"Only one or two of the {table.unit_count:,} {word} decide {quoted(decided, 4)}, {_NARROW}",
            f"For {decided[0]!r}, see {table.where(first)}. {_MENDS[word]}",
        ]
    if own:
        sentences.append(
            f"Ignore the intervals of the clusters' own effects, {quoted(own, 2)}: one cluster cannot show how "
            "clusters differ. They do the other parameters no harm."
        )
    if sentences:
        warn(" ".join(sentences))
    return own


def check_half_samples(estimator: Estimator) -> None:
    """A draw leaves out one unit of each stratum of two. A regression that is then singular would follow its ridge."""
    table = estimator.table
    draft = estimator.draft
    layout = estimator.table.layout
    if layout is None or not layout.is_survey or not np.any(is_pair := (layout.sizes == 2) & (layout.fractions == 0)):
        return
    coins = host_generator("half-samples").integers(2, size=(_HALF_SAMPLES, len(is_pair)))
    kept = ~is_pair[layout.strata] | ((coins[:, layout.strata] + np.arange(len(layout))) % 2 == 0)
    singular = np.zeros(_HALF_SAMPLES, bool)
    for traits, group in zip(draft.traits, draft.groups, strict=True):
        if traits.terms is not None:
            x = traits.terms.on(table)
            shares = table.shares * (1 if group is None else draft.evaluate(group, table.columns))
            singular |= [np.linalg.eigvalsh((x * (shares * half[table.units])) @ x.T)[0] < 1e-10 for half in kept]
    cause = "With two units in a stratum a draw keeps one, and the terms are then collinear"
    mend = "Drop terms that few units decide. For matched pairs, name the pair as the cluster, with no strata."
    if singular.all():
        raise TajaxError(f"{cause}. {mend}")
    if singular.any():
        warn(f"{cause} in about {singular.mean():.0%} of the draws, where the ridge decides some coefficient. {mend}")
