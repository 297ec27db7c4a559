"""Regression coefficients, as functionals: the model need not be true."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.table import Needs
from tajax.errors import TajaxError, listed, number_between, unknown
from tajax.formula.formula import Formula, Variable, parse_formula
from tajax.functionals.interface import RIDGE, Functional
from tajax.recipes.sample import Sample
from tajax.recipes.terms import Terms
from tajax.recipes.values import DrawValue
from tajax.stages import families, glm
from tajax.stages.check_loss import quantile_regression
from tajax.stages.linear import Fit, linear
from tajax.stages.logistic import logistic
from tajax.stages.poisson import poisson
from tajax.stages.two_stage import two_stage

OUTCOME_MODELS = ("linear", "logistic", "poisson")
# For each family, the model of each link; the first is the default. Text names one of the `OUTCOME_MODELS`.
_LINKS: dict[str, dict[str, str | type[glm.GeneralizedLinear]]] = {
    "gaussian": {"identity": "linear", "log": families.LogGaussian},
    "binomial": {"logit": families.Proportion, "probit": families.Probit},
    "poisson": {"log": "poisson"},
    "gamma": {"log": families.Gamma},
}


@dataclasses.dataclass(frozen=True)
class FormulaFunctional(Functional):
    formula: str

    def __post_init__(self) -> None:
        parse_formula(self.formula)
        number_between("ridge", getattr(self, "ridge", RIDGE), 0, np.inf)

    @property
    def model(self) -> Formula:
        return parse_formula(self.formula)

    def needs(self, available: Sequence[str]) -> Needs:
        return self.model.needs

    def with_columns(self, available: Sequence[str]) -> Functional:
        return dataclasses.replace(self, formula=self.model.written_out(available)) if self.model.has_dot else self


def outcome_model(sample: Sample, family: str, response: Variable, terms: Terms, ridge: float) -> Fit:
    """One of the `OUTCOME_MODELS`."""
    if family == "logistic":
        return logistic(sample, sample.indicator(response, "response"), terms, ridge, response.label)
    y = sample.column(response)
    return linear(sample, y, terms, ridge) if family == "linear" else poisson(sample, y, terms, ridge, response.label)


@dataclasses.dataclass(frozen=True)
class _Regression(FormulaFunctional):
    ridge: float = RIDGE


@dataclasses.dataclass(frozen=True)
class LinearRegression(_Regression):
    """The β that minimises E[(y − xβ)²] + ridge·|β|², named after the terms of the formula.

    Args:
        formula: The regression's formula, such as "y ~ x".
        ridge: A penalty on the whitened terms. It gives a value to draws with too few heavy atoms to determine
            one, and moves the estimate by a share of about its size.

    >>> import tajax
    >>> fitted = tajax.plug_in({"x": [0, 1, 2], "y": [1, 3, 5]}, LinearRegression("y ~ x"))
    >>> {name: round(value, 6) for name, value in fitted.items()}
    {'Intercept': 1.0, 'x': 2.0}
    """

    kind: ClassVar[str] = "linear_regression"
    takes_batches: ClassVar[bool] = True

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        terms = sample.terms(self.model)
        return linear(sample, sample.column(self.model.left), terms, self.ridge).coefficients


@dataclasses.dataclass(frozen=True)
class LogisticRegression(_Regression):
    """The β that solves E[x (y − expit(xβ))] = ridge·β, for a 0/1 response. The ridge acts on whitened terms.

    Args:
        formula: Such as "y ~ x + C(group)".
        ridge: As in `LinearRegression`.

    >>> import tajax
    >>> data = {"x": [0, 0, 1, 1, 1], "y": [0, 1, 0, 1, 1]}
    >>> round(tajax.plug_in(data, LogisticRegression("y ~ x"))["x"], 4)  # log 2
    0.6931
    """

    kind: ClassVar[str] = "logistic_regression"
    takes_batches: ClassVar[bool] = True

    def needs(self, available: Sequence[str]) -> Needs:
        return self.model.binary_needs

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        terms, response = sample.terms(self.model), self.model.left
        return logistic(sample, sample.indicator(response, "response"), terms, self.ridge, response.label).coefficients


@dataclasses.dataclass(frozen=True)
class PoissonRegression(_Regression):
    """The β that solves E[x (y − exp(xβ))] = 0, but for a ridge on whitened terms. Overdispersion does no harm.

    Args:
        formula: Such as "y ~ x + C(group)".
        ridge: As in `LinearRegression`.

    >>> import tajax
    >>> data = {"x": [0, 0, 1, 1], "y": [1, 3, 3, 5]}
    >>> round(tajax.plug_in(data, PoissonRegression("y ~ x"))["x"], 4)  # log 2
    0.6931
    """

    kind: ClassVar[str] = "poisson_regression"
    takes_batches: ClassVar[bool] = True

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        terms, response = sample.terms(self.model), self.model.left
        return poisson(sample, sample.column(response), terms, self.ridge, response.label).coefficients


@dataclasses.dataclass(frozen=True)
class GeneralizedLinear(FormulaFunctional):
    """The β that solves a generalised linear model's score equations. The family only says how rows are weighted.

    Args:
        formula: Such as "y ~ x + C(group)".
        family: "gaussian", "binomial" (whose response may be a proportion), "poisson" or "gamma".
        link: "identity" or "log" for the first, "logit" or "probit" for the second, and "log" for the others.
        ridge: As in `LinearRegression`.

    >>> import tajax
    >>> data = {"x": [0, 0, 1, 1], "y": [1, 3, 3, 5]}
    >>> round(tajax.plug_in(data, GeneralizedLinear("y ~ x", family="gamma"))["x"], 4)  # log 2
    0.6931
    """

    kind: ClassVar[str] = "glm"
    family: str = "gaussian"
    link: str | None = None
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family not in tuple(_LINKS):
            raise unknown("family", self.family, _LINKS)
        if self.link not in (None, *_LINKS[self.family]):
            mend = ' For risk ratios use family="poisson", which is valid for 0/1 outcomes too.' * (self.link == "log")
            raise TajaxError(
                f"This family takes the link {listed(list(_LINKS[self.family]))}, not {self.link!r}.{mend}"
            )

    def needs(self, available: Sequence[str]) -> Needs:
        return self.model.binary_needs if self.family == "binomial" else self.model.needs

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        links = _LINKS[self.family]
        terms = sample.terms(self.model)
        y = self.model.left
        if isinstance(model := links[self.link or next(iter(links))], str):
            return outcome_model(sample, model, y, terms, self.ridge).coefficients
        return families.generalized(sample, model, sample.column(y), terms, self.ridge, y.label).coefficients


@dataclasses.dataclass(frozen=True)
class QuantileRegression(FormulaFunctional):
    """The β that minimises E[ρ(y − xβ)], where ρ(r) = r·(level − 1{r < 0}).

    Args:
        formula: Such as "y ~ x + C(group)".
        level: Which quantile, between 0 and 1.
        ridge: As in `LinearRegression`.

    >>> import tajax
    >>> data = {"x": [0, 0, 0, 1, 1, 1], "y": [1, 2, 9, 4, 5, 6]}
    >>> round(tajax.plug_in(data, QuantileRegression("y ~ x"))["x"], 4)
    3.0
    """

    kind: ClassVar[str] = "quantile_regression"
    level: float = 0.5
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        super().__post_init__()
        number_between("The quantile's level", self.level, 0, 1)

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        terms, y = sample.terms(self.model), sample.column(self.model.left)
        return quantile_regression(sample, y, terms, float(self.level), self.ridge).coefficients


@dataclasses.dataclass(frozen=True)
class InstrumentalVariables(FormulaFunctional):
    """Two-stage least squares: the regression of y on the terms' own regressions on the instruments.

    Args:
        formula: Such as "y ~ x + C(group)".
        instruments: A formula such as "~ z + x", with the exogenous terms too.
        ridge: As in `LinearRegression`.

    >>> import tajax
    >>> data = {"z": [0, 0, 1, 1] * 20, "d": [0, 0, 0, 1] * 20, "y": [1, 2, 2, 5] * 20}
    >>> round(tajax.plug_in(data, InstrumentalVariables("y ~ d", instruments="~ z"))["d"], 5)
    4.0
    """

    kind: ClassVar[str] = "instrumental_variables"
    instruments: str
    ridge: float = RIDGE

    @property
    def _first_stage(self) -> Formula:
        first = parse_formula(self.instruments, "instruments", needs_response=False)
        if (
            first.response
            or first.offset
            or first.has_dot
            or set(first.covariates) & set(self.model.left.expression.names())
        ):
            raise TajaxError('Write the instruments like "~ z + x", with no response, offset or dot.')
        return first

    def needs(self, available: Sequence[str]) -> Needs:
        return self.model.needs | self._first_stage.needs

    def with_columns(self, available: Sequence[str]) -> Functional:
        if self.model.has_dot:
            raise TajaxError("A dot would take the instruments for regressors too. Write the terms out.")
        return self

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        terms, instruments = sample.terms(self.model), sample.terms(self._first_stage)
        return two_stage(sample, sample.column(self.model.left), terms, instruments, self.ridge).coefficients
