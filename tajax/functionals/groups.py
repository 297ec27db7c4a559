"""Any functional in each of several groups, with contrasts."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from tajax.data.labels import level_labels
from tajax.data.table import Needs, Table
from tajax.errors import TajaxError, listed, unknown
from tajax.expressions.expression import Expression
from tajax.formula.formula import Variable, other_columns
from tajax.functionals.interface import Functional, column_name
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue, leaves

_MOST_GROUPS = 32  # each adds its stages to the kernel
CONTRASTS: dict[str, Callable[[DrawValue, DrawValue], DrawValue]] = {
    "difference": lambda value, reference: value - reference,
    "ratio": lambda value, reference: value / reference,
    "odds_ratio": lambda value, reference: (value / (1 - value)) / (reference / (1 - reference)),
}


@dataclasses.dataclass(frozen=True)
class ByGroup(Functional):
    """A functional within each group, as `rmst[a]` and `rmst[b]`, and each group's contrast with the first.

    The contrast is named `difference`, or with more groups `difference[b]`, `difference[c]`. For a functional of
    several parameters it is `difference[x]`, or `difference[x, b]`.

    Args:
        of: The functional.
        group: The column of the groups, which come in sorted or declared order.
        contrast: "difference", "ratio" or "odds_ratio".

    >>> import tajax
    >>> from tajax.functionals import Quantile
    >>> tajax.plug_in({"y": [1, 2, 9, 4, 5, 6], "arm": list("aaabbb")}, ByGroup(Quantile("y"), "arm"))
    {'quantile[a]': 2.0, 'quantile[b]': 5.0, 'difference': 3.0}
    """

    kind: ClassVar[str] = "by_group"
    takes_batches: ClassVar[bool] = True
    of: Functional
    group: str
    contrast: str = "difference"

    def __post_init__(self) -> None:
        if not isinstance(self.of, Functional):
            raise TajaxError(f'ByGroup needs a functional, such as Mean("y"), not {self.of!r:.60}.')
        if not isinstance(self.contrast, str) or self.contrast not in CONTRASTS:
            raise unknown("contrast", self.contrast, CONTRASTS)

    @property
    def parts(self) -> list[Functional]:
        return [self.of]

    def needs(self, available: Sequence[str]) -> Needs:
        needs, name = self.of.needs(available), column_name(self.group, "group")
        if name in needs.columns:
            raise TajaxError(f"The group {name!r} is the same within each group, so the functional cannot use it too.")
        return needs | Needs(factors=(name,))

    def with_columns(self, available: Sequence[str]) -> Functional:
        return dataclasses.replace(self, of=self.of.with_columns(other_columns(available, [column_name(self.group)])))

    def prepare(self, table: Table) -> Table:
        name = column_name(self.group)
        codes = table.columns[name]
        if not self.learns_from_rows or len(distinct := np.unique(codes)) > _MOST_GROUPS:
            return super().prepare(table)
        learnt = dict[str, np.ndarray]()  # in each group by itself, as the groups may differ in what is to be learnt
        for code, label in zip(distinct, level_labels(name, distinct, table.levels.get(name)), strict=True):
            try:
                rows = codes == code
                prepared = self.of.prepare(table.take(rows))
            except TajaxError as error:
                raise TajaxError(f"Among the rows of {name} = {label}: {error}") from error
            for column, values in prepared.columns.items():
                learnt.setdefault(column, np.empty(len(table)))[rows] = values
        return table.with_columns(learnt)

    def _groups(self, sample: Sample) -> dict[str, Sample]:
        name, groups = column_name(self.group), {}
        codes = sample.reference.distinct(sample.reference.columns[name])
        levels = sample.table.levels.get(name)
        labels = level_labels(f"The group {name!r}", codes, levels)
        if not 2 <= len(codes) <= _MOST_GROUPS:
            raise TajaxError(
                f"The group {name!r} must have 2 to {_MOST_GROUPS} values{sample.words}, but has {len(codes):,}: "
                f"{listed(labels)}. Choose another column, or merge its values."
            )
        sample.require(
            lambda atoms: np.array_equal(np.unique(atoms[name]), np.unique(sample.draft.reference.columns[name])),
            f"The base must give {name!r} just its values, {listed(list(codes))}. Use a Categorical.",
        )
        for label, code in zip(labels, codes, strict=True):
            is_member = Expression("equal", (Expression.name(name), Expression.number(code)))
            member = sample.indicator(dataclasses.replace(Variable.column(name), expression=is_member), "group", False)
            groups[label] = sample.among(member, f"rows of {name} = {label}")
            if sample.table.shows(groups[label].table.observations_of_each < 2):
                raise TajaxError(f"The group {name} = {label} has one row, which shows no spread. Merge or drop it.")
        return groups

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        fits, levels = {}, {}
        for label, rows in self._groups(sample).items():
            fits[label] = self.of.recipe(rows)
            levels[label] = _factor_levels(sample, fits[label])
        (first, expected), *others = levels.items()
        for label, found in others:
            for factor, *_ in found ^ expected:
                raise TajaxError(
                    f"The groups {first} and {label} differ in their parameters, as they have other levels of "
                    f"{factor}. Merge the levels that a group lacks."
                )
        return contrasts(sample, column_name(self.group), fits, self.contrast)


def _factor_levels(sample: Sample, fit: Mapping[str, DrawValue]) -> set[tuple[str, Expression, tuple[float, ...]]]:
    """Those of the regressions whose coefficients it reports. Equal names may hide another first level."""
    traits = (sample.draft.traits[leaf.number] for value in fit.values() for leaf in leaves(value.expression))
    return {factor for each in traits if each.terms and each.size > 1 for factor in each.terms.model.factor_levels}


def contrasts(
    sample: Sample, group: str, fits: Mapping[str, Mapping[str, DrawValue]], contrast: str
) -> dict[str, DrawValue]:
    """Each group's parameters, and then their contrasts with the first group's."""
    (first, reference), *others = fits.items()
    for label, fit in others:
        if fit.keys() != reference.keys():
            raise TajaxError(
                f"The groups {first} and {label} differ in their parameters: "
                f"{listed(sorted(fit.keys() ^ reference.keys()))}. Merge the levels that a group lacks."
            )
    sample.record(lambda: {"comparison": f"each {group} against {group} = {first}"})
    values = {f"{name}[{label}]": fit[name] for name in reference for label, fit in fits.items()}
    if contrast == "odds_ratio":
        for value in values.values():
            sample.restrict(value, (0.0, 1.0))
    for name in reference:
        for label, fit in others:
            inside = ", ".join([name] * (len(reference) > 1) + [label] * (len(others) > 1))
            key = f"{contrast}[{inside}]" if inside else contrast
            while key in values:  # the functional is itself such a contrast
                key = f"{contrast}_of_{key}"
            values[key] = CONTRASTS[contrast](fit[name], reference[name])
            if contrast != "difference":
                sample.draft.ratios.append((fit[name].expression, reference[name].expression))
    return values
