"""Doubly robust means and treatment effects (Robins, Rotnitzky and Zhao, JASA 1994)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from tajax.data.formula import Formula, Variable, parse_formula
from tajax.data.table import Needs, Table, centre_and_spread, is_binary
from tajax.errors import TajaxError, number_between, warn
from tajax.functionals import least_squares
from tajax.functionals.doubly_robust import DoublyRobustEstimator
from tajax.functionals.interface import Functional, Roles
from tajax.functionals.logistic import LogisticFit, scaled_ridge
from tajax.functionals.regression import RIDGE
from tajax.functionals.terms import Terms, binary_response, regression_roles

CLIP = 1e-3
OBSERVED = "observed"


def overlap(
    table: Table,
    labels: np.ndarray,
    propensities: np.ndarray,
    needed: Sequence[int],
    weighted: Sequence[int],
    clip: float,
) -> dict[str, Any]:
    """Report on the full-data propensities. Every row needs a chance of the `needed` arms."""
    chances, counts = np.array([1 - propensities, propensities]), table.shares * table.observations
    clipped = round(sum(counts[(labels == arm) & (chances[arm] < clip)].sum() for arm in weighted))
    # Where an arm is nearly impossible, its outcome is pure extrapolation, whether or not a weight is clipped.
    lonely = round(counts[np.any(chances[list(needed)] < clip, axis=0)].sum())
    if lonely:
        warn(
            f"Overlap is poor: {lonely:,} of {table.observations:,} rows have a propensity within {clip:g} of 0 or "
            f"1, and {clipped:,} weight(s) were clipped. The terms may separate the arms perfectly, and the estimate "
            "extrapolates there. Use fewer terms in the propensity model, or keep only rows where both arms occur."
        )
    ranges = {
        f"propensity_range_{name}": [float(propensities[rows].min()), float(propensities[rows].max())]
        for name, rows in (("1", labels == 1), ("0", labels == 0))
        if rows.any()
    }
    return ranges | {"rows_without_overlap": lonely, "rows_clipped": clipped}


class _DoublyRobust(Functional):
    """What the estimators with a propensity model share."""

    parameter: ClassVar[str]
    arms: ClassVar[dict[int, str]]
    weighted_arms: ClassVar[tuple[int, ...]]  # those that stand in for rows outside them
    propensity_argument: ClassVar[str] = "treatment"
    estimator: ClassVar[Any] = DoublyRobustEstimator
    outcome: str
    ridge: float
    clip: float

    @property
    def _propensity(self) -> Formula:
        raise NotImplementedError

    def _labels(self, table: Table) -> np.ndarray:
        raise NotImplementedError

    def __post_init__(self) -> None:
        number_between("ridge", self.ridge, 0, np.inf)
        number_between("clip", self.clip, 0, 0.5)
        for name in self._indicator.expression.names():
            if name in self._outcome.covariates + self._propensity.covariates:
                raise TajaxError(
                    f"{name!r} cannot be a term: the outcome model is fitted separately within each of its values. "
                    "Remove it from the right of the formulas."
                )
        for name in set(self._response.expression.names()) & set(self._propensity.covariates):
            raise TajaxError(f"The outcome {name!r} cannot be a term of the propensity model. Remove it.")

    @property
    def _outcome(self) -> Formula:
        return parse_formula(self.outcome, "outcome")

    @property
    def explaining(self) -> Formula:
        """The terms that the default base takes to explain the outcome."""
        return self._outcome

    @property
    def _response(self) -> Variable:
        assert self._outcome.response is not None
        return self._outcome.response

    @property
    def _indicator(self) -> Variable:
        return self._propensity.response or Variable.column(OBSERVED)

    def needs(self, available: Sequence[str]) -> Needs:
        return self._outcome.needs | self._propensity.binary_needs

    def with_columns(self, available: Sequence[str]) -> Functional:
        formulas = {"outcome": self._outcome, self.propensity_argument: self._propensity}
        withheld = [name for name in self.responses if name not in self.derived_columns]
        texts = {key: formula.written_out(available, withheld) for key, formula in formulas.items() if formula.has_dot}
        return dataclasses.replace(self, **texts) if texts else self  # type: ignore[type-var]  # each subclass is one

    @property
    def responses(self) -> tuple[str, ...]:
        return self._indicator.expression.names() + self._response.expression.names()

    def _outcomes(self, table: Table) -> np.ndarray:
        among = np.isin(self._labels(table), list(self.arms))
        return np.where(among, table.evaluate(self._response.expression, self._response.label, among), np.nan)

    def bind(self, table: Table, reference: Table) -> DoublyRobustEstimator:
        labels = self._labels(table)
        outcome_terms = Terms.of(self._outcome, reference)
        same_terms = self._outcome.terms == self._propensity.terms
        propensity_terms = outcome_terms if same_terms else Terms.of(self._propensity, reference)
        if table is not reference:
            propensity_terms.check_rows(table)
        known_x = outcome_terms.matrix(reference)
        known_y = self._outcomes(reference)
        known_labels = self._labels(reference)
        centre = centre_and_spread(known_y, reference.shares)[0] * outcome_terms.design.has_intercept
        ridge = scaled_ridge(self.ridge, known_labels, reference)
        x, y = outcome_terms.matrix(table), self._outcomes(table) - centre
        fitted, pull, scale = [], [], 0.0
        for arm, words in self.arms.items():
            rows, known = labels == arm, known_labels == arm
            if arm in self.weighted_arms:
                outcome_terms.check_rows(table, rows, f" among the {words}")
            fitted.append(least_squares.fit_rows(x[:, rows], y[rows], table.shares[rows]))
            pull.append(
                least_squares.ridge_pull(
                    fitted[-1], known_x[:, known], known_y[known] - centre, reference.shares[known], self.ridge
                )
            )
            scale = max(scale, least_squares.residual_scale(y[rows] - fitted[-1] @ x[:, rows], y[rows]))
        return self.estimator(
            outcome_terms,
            propensity_terms,
            LogisticFit.of_labels(propensity_terms.matrix(table), labels, table, ridge),
            np.float64(centre),
            np.float64(scale),
            np.array(fitted) / scale,
            np.array(pull) / scale,
            np.float64(self.ridge),
            np.float64(self.clip),
            self.parameter,
            self._response.expression.with_codes(table.levels),
            self._indicator.expression.with_codes(table.levels),
            tuple(self.arms),
        )

    def roles(self, table: Table) -> Roles:
        x, labels = Terms.of(self.explaining, table).matrix(table), self._labels(table)
        by_arm = np.concatenate([x * (labels == arm) for arm in self.arms])
        return regression_roles(self._response, by_arm, self.explaining.covariates)

    def facts(self, table: Table, estimator: DoublyRobustEstimator) -> dict[str, Any]:
        needed = self.weighted_arms or tuple(self.arms)
        return overlap(table, self._labels(table), estimator.propensities(table), needed, self.weighted_arms, self.clip)


class TwoArms(_DoublyRobust):
    parameter: ClassVar[str] = "ate"
    arms: ClassVar[dict[int, str]] = {1: "treated", 0: "untreated"}
    weighted_arms: ClassVar[tuple[int, ...]] = (1, 0)
    treatment: str

    @property
    def _propensity(self) -> Formula:
        return parse_formula(self.treatment, "treatment")

    def _labels(self, table: Table) -> np.ndarray:
        return binary_response(self._indicator, table, "treatment")


@dataclasses.dataclass(frozen=True)
class AIPWMean(_DoublyRobust):
    """The `mean` of an outcome that is missing at random: E[m(x) + c·(y − m(x))/π(x)].

    m is the linear regression among the observed and π the logistic regression of c, the indicator that y
    was observed. The result is consistent if either model is right.

    Args:
        outcome: The formula for m.
        observed: The formula for π. With "~ x", an empty y is unobserved, and a base gives the indicator as
            a column named `observed`. With "c ~ x", the data's own column c says so, and y is ignored where c is 0.
        ridge: The penalty on the whitened coefficients of both models.
        clip: π is kept within [clip, 1 − clip].

    >>> import tajax
    >>> data = {"x": [0, 0, 0, 1, 1, 1], "y": [1, 3, None, 8, None, None]}
    >>> round(tajax.plug_in(data, AIPWMean(outcome="y ~ x", observed="~ x"))["mean"], 6)
    5.0
    """

    kind: ClassVar[str] = "aipw_mean"
    parameter: ClassVar[str] = "mean"
    arms: ClassVar[dict[int, str]] = {1: "rows with an observed outcome"}
    weighted_arms: ClassVar[tuple[int, ...]] = (1,)
    propensity_argument: ClassVar[str] = "observed"
    outcome: str
    observed: str
    ridge: float = RIDGE
    clip: float = CLIP

    def __post_init__(self) -> None:
        if self._indicator.expression.plain_name is None or len(self._response.expression.names()) != 1:
            raise TajaxError("AIPWMean needs one outcome column, and at most a plain column left of observed's ~.")
        if self.derived_columns and OBSERVED in self._outcome.needs.columns + self._propensity.covariates:
            raise TajaxError(f"The name {OBSERVED!r} stands for the indicator here. Rename that column.")
        super().__post_init__()

    @property
    def _propensity(self) -> Formula:
        return parse_formula(self.observed, "observed", needs_response=False)

    @property
    def derived_columns(self) -> tuple[str, ...]:
        return (OBSERVED,) if self._propensity.response is None else ()

    @property
    def indicators(self) -> tuple[tuple[str, str], ...]:
        return ((self._response.expression.names()[0], self._indicator.label),)

    def needs(self, available: Sequence[str]) -> Needs:
        return super().needs(available) | Needs(may_be_empty=self._response.expression.names())

    def _labels(self, table: Table) -> np.ndarray:
        return table.columns[self._indicator.label]

    def prepare(self, table: Table) -> Table:
        (name,), indicator = self._response.expression.names(), self._indicator.label
        present = ~np.isnan(table.columns[name])
        labels = present.astype(float) if self.derived_columns else table.columns[indicator]
        if not is_binary(labels):
            binary_response(self._indicator, table, "indicator")
        if np.any(absent := (labels == 1) & ~present):
            raise TajaxError(f"{name!r} is empty where {indicator!r} is 1, in {table.where(absent)}. Mend one of them.")
        if not labels.any():
            raise TajaxError(f"The outcome {name!r} is not observed in any row. Check the column.")
        return table.with_columns({indicator: labels, name: np.where(labels == 1, table.columns[name], np.nan)})


@dataclasses.dataclass(frozen=True)
class AverageTreatmentEffect(TwoArms):
    """`ate` = E[m₁(x) − m₀(x) + a·(y − m₁(x))/π(x) − (1 − a)·(y − m₀(x))/(1 − π(x))].

    m₁ and m₀ are linear regressions within the arms and π is the logistic regression of the treatment a.

    Args:
        outcome: The formula for m₁ and m₀, without the treatment.
        treatment: The formula for π, with the 0/1 treatment on its left.
        ridge: The penalty on the whitened coefficients of all three models.
        clip: π is kept within [clip, 1 − clip].

    >>> import tajax
    >>> data = {"a": [0, 0, 1, 1], "y": [1, 3, 6, 8]}
    >>> round(tajax.plug_in(data, AverageTreatmentEffect(outcome="y ~ 1", treatment="a ~ 1"))["ate"], 6)
    5.0
    """

    kind: ClassVar[str] = "ate"
    outcome: str
    treatment: str
    ridge: float = RIDGE
    clip: float = CLIP
