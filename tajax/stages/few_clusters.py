"""Find estimates that rest on so few clusters that their spread cannot be judged."""

import numpy as np

from tajax.data.table import Table, is_binary
from tajax.errors import TajaxError, quoted, warn
from tajax.numerics.random import host_generator
from tajax.stages.estimator import Estimator

_FEWEST_IN_ALL = 6  # the least at which the coverage has been measured
_FEWEST_FOR_A_PART = 2.5  # one or two, in effect
_DOMINATED = 1.4  # in effective clusters: one has over four fifths of the weight
_HALF_SAMPLES = 20
_MEND = "so the interval may be far too narrow. Add clusters, or use fit with a base of your own for how they differ."


def _thin_terms(estimator: Estimator) -> list[str]:
    """The reported coefficients whose information comes from one or two clusters (Carter et al., 2017)."""
    table, thin = estimator.table, []
    for terms in (traits.terms for traits in estimator.draft.traits):
        if terms is not None and set(terms.model.names) <= set(estimator.names):
            x = terms.on(table)
            for name, row in zip(terms.model.names, terms.to_coefficients(), strict=False):
                (parts,) = table.unit_totals((row[None, : len(x)] @ x) ** 2)
                thin += [name] * bool(parts @ parts > parts.sum() ** 2 / _FEWEST_FOR_A_PART)
    return thin


def _effective_count(table: Table) -> float:
    """Kish's, of the units by their total weights."""
    if table.units is None:
        return table.observations
    masses = np.bincount(table.units, table.shares)
    return float(1 / (masses @ masses))


def warn_of_few_clusters(estimator: Estimator) -> None:
    table, draft = estimator.table, estimator.draft
    if table.unit_word != "clusters":
        return
    count, strata = table.unit_count, 1
    if table.layout is not None and table.units is not None:
        strata = len(np.unique(table.layout.strata[np.bincount(table.units, minlength=len(table.layout)) > 0]))
    groups = [table.take(draft.evaluate(group, table.columns) == 1) for group in estimator.groups]
    outcomes = {name for traits in draft.traits for outcome in traits.outcomes or () for name in outcome.names()}
    events = [(name, table.columns[name]) for name in sorted(outcomes) if is_binary(table.columns[name])]
    if count - strata + 1 < _FEWEST_IN_ALL:
        warn(f"There are only {count} clusters{f' in {strata} strata' * (strata > 1)}, {_MEND}")
    elif (least := min((group.unit_count for group in groups), default=count)) < _FEWEST_FOR_A_PART:
        warn(f"One of the groups compared has only {least} of the {count:,} clusters, {_MEND}")
    elif min(map(_effective_count, [table, *groups])) < _DOMINATED:
        warn(f"One of the {count:,} clusters has nearly all the weight{' of its group' * bool(groups)}, {_MEND}")
    elif rare := [
        name for name, y in events if min(table.take(y == v).unit_count for v in (0, 1)) < _FEWEST_FOR_A_PART
    ]:
        warn(f"At most two of the {count:,} clusters have the rarer value of {quoted(rare, 4)}, {_MEND}")
    elif table.layout is not None and (thin := _thin_terms(estimator)):
        warn(f"Only one or two of the {count:,} clusters decide {quoted(thin, 4)}, {_MEND}")


def check_half_samples(estimator: Estimator) -> None:
    """A draw leaves out one unit of each stratum of two. A regression that is then singular would follow its ridge."""
    table, draft, layout = estimator.table, estimator.draft, estimator.table.layout
    if layout is None or not layout.is_survey or not np.any(is_pair := (layout.sizes == 2) & (layout.fractions == 0)):
        return
    coins = host_generator("half-samples").integers(2, size=(_HALF_SAMPLES, len(is_pair)))
    kept = ~is_pair[layout.strata] | ((coins[:, layout.strata] + np.arange(len(layout))) % 2 == 0)
    singular = np.zeros(_HALF_SAMPLES, bool)
    for traits, group in zip(draft.traits, draft.groups, strict=True):
        if traits.terms is not None:
            x, shares = (
                traits.terms.on(table),
                table.shares * (1 if group is None else draft.evaluate(group, table.columns)),
            )
            singular |= [np.linalg.eigvalsh((x * (shares * half[table.units])) @ x.T)[0] < 1e-10 for half in kept]
    cause = "With two units in a stratum a draw keeps one, and the terms are then collinear"
    mend = "Drop terms that few units decide. For matched pairs, name the pair as the cluster, with no strata."
    if singular.all():
        raise TajaxError(f"{cause}. {mend}")
    if singular.any():
        warn(f"{cause} in about {singular.mean():.0%} of the draws, where the ridge decides some coefficient. {mend}")
