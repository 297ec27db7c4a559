"""Ridge regression with a canonical link for a block of measures, started from the full-data fit."""

from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from tajax.data.expressions import Expression
from tajax.data.table import Table
from tajax.numerics.arrays import Array, Scalar
from tajax.numerics.atoms import Atoms, Measure
from tajax.numerics.fusion import materialise
from tajax.numerics.linalg import apply, combine, invert_with_ridge, pair_products, symmetric
from tajax.numerics.newton import Step, damped_newton
from tajax.numerics.padding import pad
from tajax.numerics.runtime import pytree, static
from tajax.numerics.status import Status
from tajax.stages.stage import MOST_INFLATION_IN_FLOAT32, STABILISER, AtomValues, Features, FirstPass, Solution, Stage
from tajax.stages.terms import Terms
from tajax.stages.values import Given

_FAST_STEPS = 4
_STEPS_PER_HESSIAN = 3
_SAFEGUARDED_STEPS = 300
_MOST_FOR_SECOND_ORDER = 4


class Regressors(NamedTuple):
    x: Array
    y: Array
    products: Array | None  # of the terms, if the atoms are shared


@pytree
class GeneralizedLinear(Stage[Regressors]):
    """The unknowns are the coefficients of the whitened terms. A subclass gives the family's loss and derivatives."""

    iterates = True
    fitted: Array
    inverse_hessian: Array
    third_derivative: Array | None  # (terms, terms²), halved; only if there are few terms
    ridge: Array
    standard_error: Scalar  # the least of any combination of the coefficients
    unit: Scalar  # of the response
    to_coefficients: Array
    terms: int = static()
    response: Expression = static()

    @staticmethod
    def coded(x: Array, y: Array) -> Array:
        """The terms as the loss takes them."""
        return x

    @staticmethod
    def row_loss(linear: Array, y: Array, xp: ModuleType) -> Array:
        raise NotImplementedError

    @staticmethod
    def residual(linear: Array, y: Array, xp: ModuleType) -> Array:
        """Minus the derivative of the loss in the linear predictor."""
        raise NotImplementedError

    @staticmethod
    def curvature(residual: Array, y: Array) -> Array:
        raise NotImplementedError

    @staticmethod
    def curvature_slope(residual: Array, y: Array) -> Array:
        raise NotImplementedError

    @classmethod
    def fit(
        cls, table: Table, terms: Terms, y: np.ndarray, response: Expression, ridge: float, unit: float = 1
    ) -> Self:
        """Fit the data themselves, on the host."""
        y, shares, size = y / unit, table.shares, terms.size
        x, beta = cls.coded(terms.on(table), y), np.zeros(len(terms))

        def loss(beta: np.ndarray) -> float:
            with np.errstate(over="ignore"):
                return float(shares @ cls.row_loss(beta @ x, y, np) + ridge * beta @ beta / 2)

        for _ in range(_SAFEGUARDED_STEPS):
            residual = cls.residual(beta @ x, y, np)
            inverse = np.linalg.inv((x * (shares * cls.curvature(residual, y))) @ x.T + ridge * np.eye(len(beta)))
            step = inverse @ (x @ (shares * residual) - ridge * beta)
            if np.linalg.norm(step) < 1e-6 * (1 + np.linalg.norm(beta)):
                break
            ceiling = (level := loss(beta)) + 1e-12 * abs(level)
            while not loss(beta + step) <= ceiling:
                step /= 2
            beta = beta + step
        covariance = inverse @ (x * (shares * residual**2)) @ x.T @ inverse / table.observations
        third = None
        if size <= _MOST_FOR_SECOND_ORDER:
            x = pad(x, size, len(y))
            third = (x * (shares * cls.curvature_slope(residual, y) / 2)) @ (x[:, None] * x).reshape(-1, len(y)).T
        least = np.sqrt(np.clip(np.linalg.eigvalsh(covariance)[0], 1e-14, 1))
        fitted = pad(beta + step, size), pad(inverse, size, size), third, terms.ridge(ridge), least
        return cls(*fitted, np.float64(unit), terms.to_coefficients(), terms.index, response)

    @property
    def is_separated(self) -> bool:
        """Whether only the ridge keeps some coefficient finite, in which case it dominates the curvature there."""
        ridge = self.ridge[0]
        return bool(ridge * np.linalg.eigvalsh(self.inverse_hessian)[-1] > 0.02 and ridge <= STABILISER)

    def features(self, atoms: AtomValues) -> Features[Regressors]:
        y = materialise(atoms[self.response] / self.unit)
        x = self.coded(atoms.inputs[self.terms], y)
        x, y = materialise((jnp.asarray(x, atoms.dtype), jnp.asarray(y, atoms.dtype)))
        residual = materialise(self.residual(combine(x, self.fitted.astype(atoms.dtype)), y, jnp))
        kept = Regressors(x, y, pair_products(x) if atoms.shared else None)
        with_hessian = self.third_derivative is not None and not atoms.safeguarded
        return Features(kept, x * residual, x * jnp.sqrt(self.curvature(residual, y)) if with_hessian else None)

    def _first_step(self, first: FirstPass) -> Array:
        """From the full-data fit towards each draw's, by the influence function and with no pass over the atoms."""
        score, dtype = first.means, first.means.dtype
        ridge, inverse = self.ridge.astype(dtype)[:, None], self.inverse_hessian.astype(dtype)
        descent = score - ridge * self.fitted.astype(dtype)[:, None]
        step = inverse @ descent
        if self.third_derivative is None:
            return step
        # With few terms, a correction of the second order costs less than the pass over the atoms that it saves.
        bent = self.third_derivative.astype(dtype) @ (step[:, None] * step).reshape(len(step) ** 2, -1)
        correction = inverse @ (descent - apply(symmetric(first.gram), step) - bent - ridge * step)
        return step + jnp.where(4 * _squared(correction) < _squared(step), correction, 0)

    def solve(self, measure: Measure[Regressors], first: FirstPass, safeguarded: bool) -> Solution:
        total, ridge = first.total, self.ridge.astype(first.total.dtype)

        def loss(beta: Array) -> Array:
            def summand(atoms: Atoms[Regressors]) -> Array:
                x, y, _ = atoms.features
                return atoms.total(atoms.weights * self.row_loss(materialise(atoms.linear(x, beta)), y, jnp))

            return measure.integrate(summand) / total + jnp.sum(ridge[:, None] * beta**2, axis=0) / 2

        def descent(beta: Array) -> Array:
            def summand(atoms: Atoms[Regressors]) -> Array:
                x, y, _ = atoms.features
                return atoms.sum(x, atoms.weights * self.residual(atoms.linear(x, beta), y, jnp))

            return measure.integrate(summand) / total - ridge[:, None] * beta

        def descent_and_inverse(beta: Array) -> tuple[Array, Array, Array]:
            def summand(atoms: Atoms[Regressors]) -> tuple[Array, Array]:
                x, y, products = atoms.features
                residual = materialise(self.residual(atoms.linear(x, beta), y, jnp))
                curvature = atoms.weights * self.curvature(residual, y)
                return atoms.sum(x, atoms.weights * residual), atoms.gram(x, products, curvature)

            score, hessian = measure.integrate(summand)
            return score / total - ridge[:, None] * beta, *invert_with_ridge(symmetric(hessian / total), ridge)

        def safeguarded_step(beta: Array) -> Step:
            downhill, inverse, _ = descent_and_inverse(beta)
            direction, level = apply(inverse, downhill), loss(beta)
            ceiling, slope = level + 1e-12 * jnp.abs(level), jnp.sum(direction * downhill, axis=0)
            is_last = _squared(direction) < 1e-10 * (1 + _squared(beta))
            return Step(direction, is_last, lambda point, length: loss(point) <= ceiling - 1e-4 * length * slope)

        def fast_step(beta: Array) -> Step:
            """Newton's step, then a few more with the same Hessian, which cost a fraction as much."""
            downhill, inverse, inflation = descent_and_inverse(beta)
            newton = jnp.where(inflation < MOST_INFLATION_IN_FLOAT32, apply(inverse, downhill), jnp.nan)

            def is_last(step: Array) -> Array:
                # The error after a step is near half its length times the first one's: here 0.001 posterior sds.
                return _squared(step) * _squared(newton) < (2e-3 * self.standard_error) ** 2

            def further(point: Array) -> Step:
                step = apply(inverse, descent(point))
                return Step(jnp.where(_squared(step) <= _squared(newton), step, jnp.nan), is_last(step))

            point, status = damped_newton(further, beta + newton, _STEPS_PER_HESSIAN, is_last(newton))
            return Step(point - beta, status == Status.OK.value)

        start = jnp.broadcast_to(self.fitted.astype(total.dtype)[:, None], (len(self.fitted), len(total)))
        if safeguarded:
            return Solution(*damped_newton(safeguarded_step, start, _SAFEGUARDED_STEPS))
        return Solution(*damped_newton(fast_step, start + self._first_step(first), _FAST_STEPS))

    def estimates(self, unknowns: Array) -> Array:
        return jnp.matmul(self.to_coefficients, unknowns).at[0].add(jnp.log(self.unit))

    def equations(self, kept: Regressors, unknowns: Array, given: Given) -> Array:
        residual = self.residual(combine(kept.x, unknowns), kept.y, jnp)
        return self.unit * ((self.ridge[:, None] * unknowns)[:, None] - kept.x * residual)

    def loss(self, kept: Regressors, unknowns: Array) -> Array:
        return self.unit * (self.row_loss(combine(kept.x, unknowns), kept.y, jnp) + self.ridge @ unknowns**2 / 2)


def _squared(vectors: Array) -> Array:
    return jnp.sum(vectors**2, axis=0)
