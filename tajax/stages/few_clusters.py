"""Find estimates that rest on so few clusters that their spread cannot be judged."""

from tajax.errors import quoted, warn
from tajax.stages.estimator import Estimator

_FEWEST_IN_ALL = 6  # the least at which the coverage has been measured
_FEWEST_FOR_A_PART = 2.5  # one or two, in effect
_MEND = "so the interval may be far too narrow. Add clusters, or use fit with a base of your own for how they differ."


def _thin_terms(estimator: Estimator) -> list[str]:
    """The reported coefficients whose information comes from one or two clusters (Carter et al., 2017)."""
    table, thin = estimator.table, []
    for terms in (traits.terms for traits in estimator.draft.traits):
        if terms is not None and set(terms.model.names) <= set(estimator.names):
            size = len(terms)
            parts = table.unit_totals((terms.to_coefficients()[:size, :size] @ terms.on(table)) ** 2)
            parts /= parts.sum(axis=1, keepdims=True)
            thin += [name for name, p in zip(terms.model.names, parts, strict=True) if p @ p > 1 / _FEWEST_FOR_A_PART]
    return thin


def warn_of_few_clusters(estimator: Estimator) -> None:
    table = estimator.table
    if table.design is None or table.unit_word != "clusters":
        return
    if (count := table.unit_count) < _FEWEST_IN_ALL:
        warn(f"There are only {count} clusters, {_MEND}")
        return
    members = [estimator.draft.evaluate(group, table.columns) == 1 for group in estimator.groups]
    least = min((table.take(rows).unit_count for rows in members), default=count)
    if least < _FEWEST_FOR_A_PART:
        warn(f"One of the groups compared has only {least} of the {count:,} clusters, {_MEND}")
    elif table.layout is not None and (thin := _thin_terms(estimator)):
        warn(f"Only one or two of the {count:,} clusters decide {quoted(thin, 4)}, {_MEND}")
