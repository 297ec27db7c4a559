"""Covariate-adjusted effects by standardisation: predict every row under each treatment, and average."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.labels import level_labels
from tajax.data.table import Needs
from tajax.errors import TajaxError, unknown
from tajax.expressions.derivatives import has_steps
from tajax.functionals.groups import CONTRASTS, contrasts
from tajax.functionals.interface import RIDGE, column_name
from tajax.functionals.regression import OUTCOME_MODELS, FormulaFunctional, outcome_model
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue
from tajax.stages.standardised import standardised


def check_family_and_contrast(family: str, contrast: str) -> None:
    for name, value, options in (("family", family, OUTCOME_MODELS), ("contrast", contrast, tuple(CONTRASTS))):
        if value not in options:
            raise unknown(name, value, options)


@dataclasses.dataclass(frozen=True)
class MarginalEffect(FormulaFunctional):
    """`mean[a]` = E[m(x with the treatment set to a)] for each arm, and each arm's contrast with the first.

    A treatment with two values, or one that the formula takes as a factor, has arms. For any other the parameter is
    `slope` = E[∂m/∂treatment].

    Args:
        formula: The regression's formula, such as "y ~ a + x".
        treatment: The column of the treatment, which the formula must use.
        family: "linear", "logistic" or "poisson".
        contrast: "difference", "ratio" or "odds_ratio".
        ridge: As in `LinearRegression`.

    >>> import tajax
    >>> data = {"a": [0, 0, 0, 0, 1, 1], "y": [1, 0, 0, 0, 1, 0]}
    >>> round(tajax.plug_in(data, MarginalEffect("y ~ a", "a", "logistic", "ratio"))["ratio"], 5)
    2.0
    """

    kind: ClassVar[str] = "marginal_effect"
    takes_batches: ClassVar[bool] = True
    treatment: str
    family: str = "linear"
    contrast: str = "difference"
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        super().__post_init__()
        check_family_and_contrast(self.family, self.contrast)
        name = column_name(self.treatment, "treatment")
        offset = self.model.offset
        if (name not in self.model.covariates and not self.model.has_dot) or (
            offset and name in offset.expression.names()
        ):
            raise TajaxError(f"The treatment {name!r} must be among the formula's terms, and not in an offset. Add it.")

    def needs(self, available: Sequence[str]) -> Needs:
        needs = self.model.binary_needs if self.family == "logistic" else self.model.needs
        for expression in (part.expression for term in self.model.terms for part in term):
            if expression.can_skip_an_operand and column_name(self.treatment) in expression.names():
                needs |= Needs.of(expression)  # with the treatment set, a skipped operand may matter
        return needs

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        name, terms = column_name(self.treatment), sample.terms(self.model)
        fit = outcome_model(sample, self.family, self.model.left, terms, self.ridge)
        rows, labels = sample.reference, sample.table.levels.get(name)
        factors = [levels for _, expression, levels in terms.model.factor_levels if expression.plain_name == name]
        changes = np.count_nonzero(np.diff(np.sort(rows.columns[name])), axis=-1)
        if rows.shows(changes == 0):
            raise TajaxError(f"The treatment {name!r} has only one value{sample.words}. At least two must occur.")
        if rows.agreed(changes > 1) and not factors and not labels:
            if self.contrast != "difference":
                raise TajaxError(
                    f"{name!r} is continuous, so it has a slope and no {self.contrast}. For arms, write C({name})."
                )
            for variable in (variable for term in self.model.terms for variable in term):
                if name in variable.expression.names() and (variable.coding or has_steps(variable.expression, name)):
                    raise TajaxError(
                        f"The term {variable.label} has steps in {name!r}, so there is no slope. For arms, write "
                        f"C({name}) or make a column of them; for a hinge, write maximum({name} - 1, 0)."
                    )
            return {"slope": standardised(fit, name, None)}
        levels = factors[0] if factors else rows.distinct(rows.columns[name]).tolist()
        arms = dict(zip(level_labels(f"The treatment {name!r}", levels, labels), levels, strict=True))
        means = {label: {"mean": standardised(fit, name, code)} for label, code in arms.items()}
        return contrasts(sample, name, means, self.contrast)
