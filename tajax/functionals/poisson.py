"""Poisson regression, as a functional: only the mean model counts, so overdispersion does no harm."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals import glm
from tajax.functionals.interface import Roles, Solution, solution
from tajax.functionals.regression import Regression, RegressionEstimator
from tajax.numerics.atoms import Columns, Measure
from tajax.numerics.fusion import pin
from tajax.numerics.linalg import combine, pair_products
from tajax.numerics.runtime import pytree


class _Counted(NamedTuple):
    x: Array
    products: Array | None
    score: Array
    y: Array


@pytree
class PoissonFit(glm.Fit):
    @staticmethod
    def pull(linear: Any, y: Any, xp: Any) -> Any:
        return y - xp.exp(linear)

    @staticmethod
    def curvature(pull: Any, y: Any) -> Any:
        return y - pull

    @staticmethod
    def loss(linear: Any, y: Any, xp: Any) -> Any:
        return xp.exp(linear) - y * linear


@pytree
class PoissonEstimator(RegressionEstimator):
    iterates: ClassVar[bool] = True
    fit: PoissonFit
    unit: Any  # the response is fitted in units of its mean

    def features(self, columns: Columns, dtype: Any, shared: bool) -> _Counted:
        x, y = self.terms(columns), self.response.evaluate(columns, jnp) / self.unit
        residual = pin((y - jnp.exp(combine(x, self.fit.coefficients))).astype(dtype))
        x = pin(x.astype(dtype))
        return _Counted(x, pair_products(x) if shared else None, x * residual, y.astype(dtype))

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        beta, status, _ = self.fit.solve_alone(measure, lambda features: features, careful)
        return solution(self.theta(beta.astype(float)), status)

    @property
    def start(self) -> Any:
        return self.fit.coefficients

    def values(self, columns: Columns, unknowns: Array) -> Array:
        return self.unit * self.fit.row_gradients(self.features(columns, float, shared=False), unknowns)

    def loss(self, columns: Columns, unknowns: Array) -> Array:
        return self.unit * self.fit.row_losses(self.features(columns, float, shared=False), unknowns)

    def theta(self, unknowns: Array) -> Array:
        return self.terms.coefficients(unknowns, jnp.log(self.unit))

    def check_atoms(self, atoms: dict[str, np.ndarray]) -> None:
        self.terms.check_atoms(atoms)
        if np.any(self.response.evaluate(atoms, np) < 0):
            raise TajaxError("The base gives the response negative values. Use a base such as dist.Poisson for it.")


@dataclasses.dataclass(frozen=True)
class PoissonRegression(Regression):
    """The β that solves E[x (y − exp(xβ))] = 0, but for a ridge on whitened terms. y is never negative.

    >>> import tajax
    >>> data = {"x": [0, 0, 1, 1], "y": [1, 3, 3, 5]}
    >>> round(tajax.plug_in(data, PoissonRegression("y ~ x"))["x"], 4)  # log 2
    0.6931
    """

    kind: ClassVar[str] = "poisson_regression"

    def roles(self, table: Table) -> Roles:
        estimator = self.bind(table, table)
        x = estimator.terms.matrix(table)
        means, roles = estimator.unit * np.exp(estimator.fit.coefficients @ x), super().roles(table)
        # Without an intercept the fitted means may be nowhere near the data.
        y = table.evaluate(self.response.expression, self.response.label)
        usable = not roles.on_log_scale and abs(table.shares @ (means - y)) < 0.05 * (table.shares @ y)
        # The fitted means explain the response, and its spread grows as their square root.
        return dataclasses.replace(
            roles,
            explained_by=np.vstack([x, means / estimator.unit]),
            relative_spread=np.sqrt(means),
            positive_means=means if usable else None,
        )

    def bind(self, table: Table, reference: Table) -> PoissonEstimator:
        terms = self.terms(table, reference)
        label, expression = (self.response.label, self.response.expression)
        y = table.evaluate(expression, label)
        if np.any(y < 0) or not y.any():
            cause = f"is negative in {table.where(y < 0)}" if y.any() else "is 0 in every row"
            raise TajaxError(f"A Poisson regression needs counts, but {label} {cause}. Check the column.")
        unit = reference.shares @ reference.evaluate(expression, label) if terms.design.has_intercept else 1.0
        fit = PoissonFit.of(terms.matrix(table), y / unit, table, self.ridge)
        if fit.is_separated:
            raise TajaxError(
                f"{label} is 0 throughout some level or range of the terms, so a coefficient is infinite. Merge the "
                "level, or shrink with ridge=0.01."
            )
        return PoissonEstimator(
            terms, np.float64(self.ridge), expression.with_codes(table.levels), fit, np.float64(unit)
        )
