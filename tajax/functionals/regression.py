"""Regression coefficients, as functionals: the model need not be true."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.formula import Formula, parse_formula
from tajax.data.table import Needs
from tajax.errors import number_between
from tajax.functionals.interface import RIDGE, Functional
from tajax.stages.linear import linear
from tajax.stages.logistic import logistic
from tajax.stages.poisson import poisson
from tajax.stages.sample import Sample
from tajax.stages.values import Value


@dataclasses.dataclass(frozen=True)
class _Regression(Functional):
    formula: str
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        parse_formula(self.formula)
        number_between("ridge", self.ridge, 0, np.inf)

    @property
    def _model(self) -> Formula:
        return parse_formula(self.formula)

    def needs(self, available: Sequence[str]) -> Needs:
        return self._model.needs

    def with_columns(self, available: Sequence[str]) -> Functional:
        return dataclasses.replace(self, formula=self._model.written_out(available)) if self._model.has_dot else self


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

    def recipe(self, sample: Sample) -> dict[str, Value]:
        terms = sample.terms(self._model)
        return linear(sample, sample.column(self._model.left), terms, self.ridge).coefficients


@dataclasses.dataclass(frozen=True)
class LogisticRegression(_Regression):
    """The β that solves E[x (y − expit(xβ))] = ridge·β, for a 0/1 response. The ridge acts on whitened terms.

    >>> import tajax
    >>> data = {"x": [0, 0, 1, 1, 1], "y": [0, 1, 0, 1, 1]}
    >>> round(tajax.plug_in(data, LogisticRegression("y ~ x"))["x"], 4)  # log 2
    0.6931
    """

    kind: ClassVar[str] = "logistic_regression"

    def needs(self, available: Sequence[str]) -> Needs:
        return self._model.binary_needs

    def recipe(self, sample: Sample) -> dict[str, Value]:
        terms, response = sample.terms(self._model), self._model.left
        return logistic(sample, sample.indicator(response, "response"), terms, self.ridge, response.label).coefficients


@dataclasses.dataclass(frozen=True)
class PoissonRegression(_Regression):
    """The β that solves E[x (y − exp(xβ))] = 0, but for a ridge on whitened terms. Overdispersion does no harm.

    >>> import tajax
    >>> data = {"x": [0, 0, 1, 1], "y": [1, 3, 3, 5]}
    >>> round(tajax.plug_in(data, PoissonRegression("y ~ x"))["x"], 4)  # log 2
    0.6931
    """

    kind: ClassVar[str] = "poisson_regression"

    def recipe(self, sample: Sample) -> dict[str, Value]:
        terms, response = sample.terms(self._model), self._model.left
        return poisson(sample, sample.column(response), terms, self.ridge, response.label).coefficients
