"""Augmented inverse probability weighting (Robins, Rotnitzky and Zhao, JASA 1994).

Each estimate is consistent if either the model of the outcome or that of the propensity is right.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.table import Needs, Table
from tajax.errors import TajaxError
from tajax.functionals.causal import CLIP, OBSERVED, Causal
from tajax.functionals.groups import contrasts
from tajax.functionals.interface import RIDGE, omitted_if_default
from tajax.functionals.marginal import check_family_and_contrast
from tajax.functionals.regression import outcome_model
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue, RowValue, where
from tajax.stages.average import average
from tajax.stages.linear import linear
from tajax.stages.logistic import propensity


@dataclasses.dataclass(frozen=True)
class AverageTreatmentEffect(Causal):
    """`ate` = E[m₁(x) − m₀(x) + a·(y − m₁(x))/π(x) − (1 − a)·(y − m₀(x))/(1 − π(x))].

    m₁ and m₀ are regressions within the arms and π is the logistic regression of the treatment a.

    Args:
        outcome: The outcome's formula, without the treatment.
        treatment: The propensity's formula, with the 0/1 treatment on its left.
        ridge: The penalty on the whitened coefficients of all three models.
        clip: The propensity is kept within [clip, 1 − clip].
        family: The outcome's model: "linear", "logistic" or "poisson".
        contrast: With "ratio" or "odds_ratio" the parameters are `mean[0]`, `mean[1]` and that.

    >>> import tajax
    >>> data = {"a": [0, 0, 1, 1], "y": [1, 3, 6, 8]}
    >>> round(tajax.plug_in(data, AverageTreatmentEffect(outcome="y ~ 1", treatment="a ~ 1"))["ate"], 6)
    5.0
    """

    kind: ClassVar[str] = "ate"
    takes_batches: ClassVar[bool] = True
    treatment: str
    ridge: float = RIDGE
    clip: float = CLIP
    family: str = omitted_if_default("linear")
    contrast: str = omitted_if_default("difference")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_family_and_contrast(self.family, self.contrast)

    def needs(self, available: Sequence[str]) -> Needs:
        return super().needs(available) | (self.outcome_model.binary_needs if self.family == "logistic" else Needs())

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        a = sample.indicator(self.arm, "treatment")
        y = sample.column(self.outcome_model.left)
        x, z = sample.terms(self.outcome_model), sample.terms(self.propensity_model)
        weight = propensity(sample, a, z, self.ridge, self.clip).inverse

        def augmented(arm: RowValue, name: str) -> RowValue:
            m = outcome_model(sample.among(arm, name), self.family, self.outcome_model.left, x, self.ridge).fitted
            return m + where(arm, (y - m) * weight, 0)

        treated, untreated = augmented(a, "treated"), augmented(~a, "untreated")
        if self.contrast == "difference":
            return {"ate": average(sample, treated - untreated)}
        means = {"0": {"mean": average(sample, untreated)}, "1": {"mean": average(sample, treated)}}
        return contrasts(sample, self.arm.label, means, self.contrast)


@dataclasses.dataclass(frozen=True)
class EffectOnTheTreated(Causal):
    """`att` = E[a·r − (1 − a)·r·π(x)/(1 − π(x))] / E[a], where r is y less its regression among the untreated.

    The arguments are as in `AverageTreatmentEffect`.

    >>> import tajax
    >>> data = {"a": [0, 0, 1, 1], "y": [1, 3, 6, 8]}
    >>> round(tajax.plug_in(data, EffectOnTheTreated(outcome="y ~ 1", treatment="a ~ 1"))["att"], 6)
    5.0
    """

    kind: ClassVar[str] = "att"
    takes_batches: ClassVar[bool] = True
    treatment: str
    ridge: float = RIDGE
    clip: float = CLIP

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        a = sample.indicator(self.arm, "treatment")
        y = sample.column(self.outcome_model.left)
        x, z = sample.terms(self.outcome_model), sample.terms(self.propensity_model)
        odds = propensity(sample, a, z, self.ridge, self.clip, weighted=[0]).inverse - 1
        r = y - linear(sample.among(~a, "untreated"), y, x, self.ridge).fitted
        return {"att": average(sample, where(a, r, -r * odds), per=a)}


@dataclasses.dataclass(frozen=True)
class AIPWMean(Causal):
    """The `mean` of an outcome that is missing at random: E[m(x) + c·(y − m(x))/π(x)].

    m is the linear regression among the observed and π the logistic regression of c, the indicator that y
    was observed.

    Args:
        outcome: The outcome's formula.
        observed: The formula for whether y is observed. With "~ x", an empty y is not, and a base gives the indicator
            as a column named `observed`. With "c ~ x", the column c says so, and y is ignored where c is 0.
        ridge: The penalty on the whitened coefficients, which keeps the regressions defined.
        clip: The propensity is kept within [clip, 1 − clip].

    >>> import tajax
    >>> data = {"x": [0, 0, 0, 1, 1, 1], "y": [1, 3, None, 8, None, None]}
    >>> round(tajax.plug_in(data, AIPWMean(outcome="y ~ x", observed="~ x"))["mean"], 6)
    5.0
    """

    kind: ClassVar[str] = "aipw_mean"
    takes_batches: ClassVar[bool] = True
    propensity_field: ClassVar[str] = OBSERVED
    observed: str
    ridge: float = RIDGE
    clip: float = CLIP

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        c = sample.is_observed(self._gappy, self.arm)
        observed = sample.among(c, "rows with an observed outcome")
        x, z = sample.terms(self.outcome_model), sample.terms(self.propensity_model)
        weight = propensity(sample, c, z, self.ridge, self.clip, weighted=[1]).inverse
        y = observed.column(self.outcome_model.left)
        m = linear(observed, y, x, self.ridge).fitted
        return {"mean": average(sample, m + where(c, (y - m) * weight, 0))}

    def __post_init__(self) -> None:
        if self.arm.expression.plain_name is None or len(self.outcome_model.left.expression.names()) != 1:
            raise TajaxError("AIPWMean needs one outcome column, and at most a plain column left of observed's ~.")
        if self.propensity_model.response is None and OBSERVED in self.needs(()).columns:
            raise TajaxError(f"The name {OBSERVED!r} stands for the indicator here. Rename that column.")
        super().__post_init__()

    @property
    def _gappy(self) -> str:
        return self.outcome_model.left.expression.names()[0]

    def needs(self, available: Sequence[str]) -> Needs:
        return super().needs(available) | Needs(may_be_empty=(self._gappy,))

    def prepare(self, table: Table) -> Table:
        name = self._gappy
        indicator = self.arm.label
        y = table.columns[self._gappy]
        labels = table.columns[indicator] if self.propensity_model.response else 1.0 - np.isnan(y)
        if np.any(absent := (labels == 1) & np.isnan(y)):
            raise TajaxError(f"{name!r} is empty where {indicator!r} is 1, in {table.where(absent)}. Mend one of them.")
        if not labels.any():
            raise TajaxError(f"The outcome {name!r} is not observed in any row. Check the column.")
        return table.with_columns({indicator: labels, name: np.where(labels == 1, y, np.nan)})
