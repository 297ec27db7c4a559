"""Regression coefficients, as functionals: the model need not be true."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.expressions import Expression
from tajax.data.formula import Formula, Variable, parse_formula
from tajax.data.table import Needs, Table, centre_and_spread
from tajax.errors import TajaxError, number_between
from tajax.functionals import least_squares
from tajax.functionals.interface import Equations, Estimator, Functional, MomentEstimator, Roles, Solution, solution
from tajax.functionals.logistic import Labelled, LogisticFit, scaled_ridge
from tajax.functionals.terms import Terms, binary_response, check_binary_atoms, regression_roles
from tajax.numerics.atoms import Columns, Measure
from tajax.numerics.fusion import joined, pin
from tajax.numerics.linalg import combine, pair_products
from tajax.numerics.runtime import pytree, static

RIDGE = 1e-8


@dataclasses.dataclass(frozen=True)
class Regression(Functional):
    """What the regressions share."""

    formula: str
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        parse_formula(self.formula)
        number_between("ridge", self.ridge, 0, np.inf)

    @property
    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def response(self) -> Variable:
        assert self.parsed.response is not None
        return self.parsed.response

    @property
    def responses(self) -> tuple[str, ...]:
        return self.response.expression.names()

    def needs(self, available: Sequence[str]) -> Needs:
        return self.parsed.needs

    def with_columns(self, available: Sequence[str]) -> Functional:
        return dataclasses.replace(self, formula=self.parsed.written_out(available)) if self.parsed.has_dot else self

    def terms(self, table: Table, reference: Table) -> Terms:
        terms = Terms.of(self.parsed, reference)
        if table is not reference:
            terms.check_rows(table)
        return terms

    def roles(self, table: Table) -> Roles:
        return regression_roles(self.response, self.terms(table, table).matrix(table), self.parsed.covariates)


@pytree
class RegressionEstimator(Estimator, Equations):
    terms: Terms
    ridge: Any
    response: Expression = static()

    @property
    def names(self) -> tuple[str, ...]:
        return self.terms.design.names

    @property
    def lightest_weight(self) -> float:
        return min(1.0, float(self.ridge))

    @property
    def has_loss(self) -> bool:
        return True

    def equations(self) -> Equations:
        return self

    def check_atoms(self, atoms: dict[str, np.ndarray]) -> None:
        self.terms.check_atoms(atoms)


@pytree
class LinearEstimator(RegressionEstimator, MomentEstimator):
    centre: Any
    scale: Any
    fitted: Any  # the full-data coefficients of the whitened terms, in units of `scale`
    pull: Any

    @property
    def is_cubic(self) -> bool:
        return self.response.plain_name is not None and self.terms.design.is_linear

    def _terms_and_residual(self, columns: Columns, dtype: Any) -> tuple[Array, Array]:
        x = self.terms(columns)
        y = (self.response.evaluate(columns, jnp) - self.centre) / self.scale
        return pin((x.astype(dtype), (y - combine(x, self.fitted)).astype(dtype)))

    def moment_terms(self, columns: Columns, dtype: Any) -> Array:
        x, residual = self._terms_and_residual(columns, dtype)
        return joined([x * residual, pair_products(x)])

    def from_moments(self, moments: Array, careful: bool) -> Solution:
        score, gram = moments[: len(self.terms)], moments[len(self.terms) :]
        change, status = least_squares.correction(gram, score, self.pull, self.ridge, careful)
        return solution(self.theta(change), status)

    # As equations, the unknowns are the changes from the full-data fit.

    @property
    def start(self) -> Any:
        return jnp.zeros_like(self.fitted)

    def values(self, columns: Columns, unknowns: Array) -> Array:
        x, residual = self._terms_and_residual(columns, float)
        penalty = self.ridge * (self.pull[:, None] + unknowns)[:, None]
        return 2 * self.scale**2 * (penalty - x * (residual - combine(x, unknowns)))

    def loss(self, columns: Columns, unknowns: Array) -> Array:
        x, residual = self._terms_and_residual(columns, float)
        penalty = self.ridge * jnp.sum((self.pull[:, None] + unknowns) ** 2, axis=0)
        return self.scale**2 * ((residual - combine(x, unknowns)) ** 2 + penalty)

    def theta(self, unknowns: Array) -> Array:
        return self.terms.coefficients(self.scale * (self.fitted[:, None] + unknowns), self.centre)


@dataclasses.dataclass(frozen=True)
class LinearRegression(Regression):
    """The β that minimises E[(y − xβ)²] + ridge·|β|², named after the terms of the formula.

    The ridge acts on whitened terms. It gives a value to draws with too few heavy atoms to determine one,
    and moves the estimate by a share of about `ridge`.

    >>> import tajax
    >>> fitted = tajax.plug_in({"x": [0, 1, 2], "y": [1, 3, 5]}, LinearRegression("y ~ x"))
    >>> {name: round(value, 6) for name, value in fitted.items()}
    {'Intercept': 1.0, 'x': 2.0}
    """

    kind: ClassVar[str] = "linear_regression"

    def bind(self, table: Table, reference: Table) -> LinearEstimator:
        terms = self.terms(table, reference)
        expression, label = self.response.expression, self.response.label
        anchored = reference.evaluate(expression, label)
        centre = centre_and_spread(anchored, reference.shares)[0] * terms.design.has_intercept
        x, y = terms.matrix(table), table.evaluate(expression, label) - centre
        fitted = least_squares.fit_rows(x, y, table.shares)
        pull = least_squares.ridge_pull(
            fitted, terms.matrix(reference), anchored - centre, reference.shares, self.ridge
        )
        scale = np.float64(least_squares.residual_scale(y - fitted @ x, y))
        coded = expression.with_codes(table.levels)
        return LinearEstimator(
            terms, np.float64(self.ridge), coded, np.float64(centre), scale, fitted / scale, pull / scale
        )


@pytree
class LogisticEstimator(RegressionEstimator):
    iterates: ClassVar[bool] = True
    fit: LogisticFit

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Labelled:
        return self.fit.features(self.terms(columns), self.response.evaluate(columns, jnp), dtype, shared)

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        beta, status, _ = self.fit.solve_alone(measure, lambda features: features, careful)
        return solution(self.theta(beta.astype(jnp.float64)), status)

    @property
    def start(self) -> Any:
        return self.fit.coefficients

    def values(self, columns: Columns, unknowns: Array) -> Array:
        return self.fit.row_gradients(self.features(columns, float, shared=False), unknowns)

    def loss(self, columns: Columns, unknowns: Array) -> Array:
        return self.fit.row_losses(self.features(columns, float, shared=False), unknowns)

    def theta(self, unknowns: Array) -> Array:
        return self.terms.coefficients(unknowns)

    def check_atoms(self, atoms: dict[str, np.ndarray]) -> None:
        self.terms.check_atoms(atoms)
        check_binary_atoms(self.response.evaluate(atoms, np), "response")


@dataclasses.dataclass(frozen=True)
class LogisticRegression(Regression):
    """The β that solves E[x (y − expit(xβ))] = ridge·β, for a 0/1 response. The ridge acts on whitened terms.

    >>> import tajax
    >>> data = {"x": [0, 0, 1, 1, 1], "y": [0, 1, 0, 1, 1]}
    >>> round(tajax.plug_in(data, LogisticRegression("y ~ x"))["x"], 4)  # log 2
    0.6931
    """

    kind: ClassVar[str] = "logistic_regression"

    def needs(self, available: Sequence[str]) -> Needs:
        return self.parsed.binary_needs

    def bind(self, table: Table, reference: Table) -> LogisticEstimator:
        terms = self.terms(table, reference)
        labels = binary_response(self.response, table, "response")
        ridge = scaled_ridge(self.ridge, binary_response(self.response, reference, "response"), reference)
        fit = LogisticFit.of_labels(terms.matrix(table), labels, table, ridge)
        if fit.is_separated:
            raise TajaxError(
                f"The terms separate {self.response.label} perfectly, in all rows or in some level, so the "
                "coefficients are infinite. Remove the term or merge the level, or shrink with ridge=0.01."
            )
        return LogisticEstimator(terms, np.float64(self.ridge), self.response.expression.with_codes(table.levels), fit)
