"""Ridge regression with a canonical link for a block of measures, started from the full-data fit."""

from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from tajax.data.table import is_binary
from tajax.engine.arrays import Array, Scalar
from tajax.engine.atoms import Atoms, Measure, stored
from tajax.engine.elementary import expit
from tajax.engine.fusion import materialise
from tajax.engine.host_arrays import matvec, per_row, vecmat, weighted_gram
from tajax.engine.host_newton import minimum
from tajax.engine.linalg import apply, combine, is_wide, pair_products, symmetric
from tajax.engine.newton import Local, Step, damped_newton, minimise
from tajax.engine.padding import pad
from tajax.engine.runtime import pytree, static
from tajax.engine.status import Status
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample
from tajax.recipes.stage import STABILISER, AtomValues, EstimatingStage, Features, FirstPass, PredictingStage, Solution
from tajax.recipes.terms import Terms
from tajax.recipes.value_parts import Given
from tajax.recipes.values import RowValue
from tajax.stages.normal_equations import MOST_LEVERAGE_FOR_ITERATION, Factorised, factorise, iterate, trust_in

_FAST_STEPS = 8
_FAST_PRIOR_STEPS = 16
_STEPS_PER_HESSIAN = 3
_SAFEGUARDED_STEPS = 500
_MOST_FOR_SECOND_ORDER = 4
_FORCING = 0.02  # the share of a Newton step that its iteration may leave undone


class Regressors(NamedTuple):
    x: Array
    y: Array
    products: Array | None  # of the terms, if they are few and the atoms are shared
    offset: Array | None

    def linear(self, atoms: Atoms, beta: Array) -> Array:
        return atoms.linear(self.x, beta) if self.offset is None else atoms.linear(self.x, beta) + self.offset

    def at(self, beta: Array) -> Array:
        """The same, in operations that fuse with their neighbours."""
        return combine(self.x, beta) if self.offset is None else combine(self.x, beta) + self.offset


@pytree
class GeneralizedLinear(EstimatingStage[Regressors], PredictingStage[Regressors]):
    """The unknowns are the coefficients of the whitened terms. A subclass gives the family's loss and derivatives."""

    iterates = supports_float32_prior_draws = True
    fitted: Array
    inverse_hessian: Array
    third_derivative: Array | None  # (terms, terms²), halved; only if there are few terms
    ridge: Array
    standard_error: Scalar  # the least of any combination of the coefficients
    leverage: Scalar  # the largest of any row, or unit
    unit: Scalar  # of the response
    to_coefficients: Array
    terms: int = static()
    response: Expression = static()
    offset: Expression | None = static()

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
    def curvature(linear: Array, residual: Array, y: Array, xp: ModuleType) -> Array:
        raise NotImplementedError

    @staticmethod
    def curvature_slope(residual: Array, y: Array) -> Array | None:
        """If it is known, a few terms get a better first step."""
        return None

    @classmethod
    def fit(
        cls, sample: Sample, terms: Terms, response: RowValue, ridge: np.ndarray | float, unit: np.ndarray | float = 1.0
    ) -> Self:
        """Fit the data themselves, on the host."""
        table, size, penalty = sample.table, terms.size, per_row(ridge)
        table.shows(is_wide(size))
        y, shares = sample.values(response) / per_row(unit), table.shares
        offset = 0 if terms.offset is None else cls.coded(sample.values(terms.offset), y)
        x = np.asarray(cls.coded(terms.on(table), y[..., None, :]))

        def loss(beta: np.ndarray) -> np.ndarray:
            of_rows = cls.row_loss(vecmat(beta, x) + offset, y, np)
            return np.vecdot(shares, of_rows) + ridge * np.vecdot(beta, beta) / 2

        def local(beta: np.ndarray) -> tuple[Array, Array, np.ndarray]:
            linear = vecmat(beta, x) + offset
            residual = cls.residual(linear, y, np)
            curvature = cls.curvature(linear, residual, y, np)
            hessian = weighted_gram(x, shares * curvature) + penalty[..., None] * np.eye(len(terms))
            return residual, curvature, np.linalg.inv(hessian)

        def newton_step(beta: np.ndarray) -> np.ndarray:
            residual, _, inverse = local(beta)
            return matvec(inverse, matvec(x, shares * residual) - penalty * beta)

        if (beta := minimum(loss, newton_step, np.zeros(x.shape[:-1]), _SAFEGUARDED_STEPS, 1e-6)) is None:
            raise terms.no_solution(sample.words)
        residual, curvature, inverse = local(beta)
        covariance = inverse @ weighted_gram(x, shares * residual**2 / per_row(table.observations_of_each)) @ inverse
        leverage = table.largest_part(curvature * np.sum(x * (inverse @ x), axis=-2))
        third = None
        if size <= _MOST_FOR_SECOND_ORDER and (slope := cls.curvature_slope(residual, y)) is not None:
            x = pad(x, size, len(table))
            products = (x[..., None, :] * x[..., None, :, :]).reshape(*x.shape[:-2], -1, len(table))
            third = (x * (shares * slope / 2)[..., None, :]) @ products.mT
        least = np.sqrt(np.clip(np.linalg.eigvalsh(covariance)[..., 0], 1e-14, 1))
        fitted = pad(beta, size), pad(inverse, size, size), third, terms.ridge(ridge), least, leverage
        expressions = response.expression, terms.offset_expression
        return cls(*fitted, np.asarray(unit, float), terms.to_coefficients(), terms.index, *expressions)

    @property
    def suits_fast_solve(self) -> bool:
        return not is_wide(self.fitted.shape[-1]) or bool(self.leverage < MOST_LEVERAGE_FOR_ITERATION)

    def _are_flat(self, variances: np.ndarray) -> np.ndarray:
        """Whether only the ridge keeps the coefficients finite along each eigenvector: it dominates the curvature."""
        ridge = np.asarray(self.ridge[..., :1])
        return (ridge * variances > 0.02) & (ridge <= STABILISER)

    @property
    def flat_directions(self) -> np.ndarray:
        """(terms, ·)."""
        variances, directions = np.linalg.eigh(self.inverse_hessian)
        return directions[:, self._are_flat(variances)]

    @property
    def is_separated(self) -> np.ndarray:
        return np.asarray(self._are_flat(np.linalg.eigvalsh(self.inverse_hessian)).any(axis=-1))

    def check_finite(self, sample: Sample, terms: Terms, response: RowValue, cause: str) -> None:
        if not sample.table.shows(self.is_separated):
            return
        mend = "Remove the term or merge the level, or shrink with ridge=0.01."
        if not is_binary(sample.values(response)):
            raise TajaxError(f"{cause}, so a coefficient is infinite. {mend}")
        message = (
            f"{cause}, so a coefficient is infinite. Use tajax.fit with a prior on it. Or {mend[0].lower()}{mend[1:]}"
        )
        sample.separated(message, terms, self.flat_directions)

    def features(self, atoms: AtomValues) -> Features[Regressors]:
        y = materialise(atoms[self.response] / self.unit)
        x = self.coded(atoms.input(self.terms, len(self.fitted)), y)
        x, y = stored(jnp.asarray(x, atoms.dtype)), materialise(jnp.asarray(y, atoms.dtype))
        offset = None if self.offset is None else materialise(self.coded(atoms[self.offset], y).astype(atoms.dtype))
        kept = Regressors(x, y, pair_products(x) if atoms.shared and not is_wide(len(x)) else None, offset)
        linear = kept.at(self.fitted.astype(atoms.dtype))
        residual = materialise(self.residual(linear, y, jnp))
        if self.third_derivative is None or atoms.safeguarded:
            return Features(kept, x * residual)
        return Features(kept, x * residual, x * jnp.sqrt(self.curvature(linear, residual, y, jnp)))

    def _first_step(self, first: FirstPass) -> Array:
        """From the full-data fit towards each draw's, by the influence function and with no pass over the atoms."""
        score, dtype = first.means, first.means.dtype
        ridge = self.ridge.astype(dtype)[:, None]
        inverse = self.inverse_hessian.astype(dtype)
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

        is_trusted = trust_in(measure, total)

        def descent(beta: Array) -> Array:
            def summand(atoms: Atoms[Regressors]) -> Array:
                x, y, *_ = atoms.features
                return atoms.sum(x, atoms.weights * self.residual(atoms.features.linear(atoms, beta), y, jnp))

            return measure.integrate(summand) / total - ridge[:, None] * beta

        def factorised(beta: Array, with_loss: bool) -> tuple[Array, Factorised, Array]:
            def summand(atoms: Atoms[Regressors]) -> tuple[Array, Array, Array | float]:
                x, y, products, _ = atoms.features
                linear = (
                    materialise(atoms.features.linear(atoms, beta)) if with_loss else atoms.features.linear(atoms, beta)
                )
                residual = materialise(self.residual(linear, y, jnp))
                curvature = atoms.weights * self.curvature(linear, residual, y, jnp)
                loss = atoms.total(atoms.weights * self.row_loss(linear, y, jnp)) if with_loss else 0.0
                return atoms.sum(x, atoms.weights * residual), atoms.gram(x, products, curvature), loss

            score, hessian, loss = (part / total for part in measure.integrate(summand))
            pull = ridge[:, None] * beta
            return score - pull, factorise(hessian, ridge), loss + jnp.sum(pull * beta, axis=0) / 2

        def local(beta: Array) -> Local:
            downhill, system, loss = factorised(beta, with_loss=True)
            direction = system.solve(downhill)
            trusted = jnp.ones(len(total), bool) if safeguarded else is_trusted(system)
            return Local(loss, direction, jnp.sum(direction * downhill, axis=0), trusted)

        def is_last(step: Array, first: Array) -> Array:
            # The error after a step is near half its length times the first one's: here 0.001 posterior sds.
            return _squared(step) * _squared(first) < (2e-3 * self.standard_error) ** 2

        def fast_step(beta: Array) -> Step:
            """Newton's step, then a few more with the same Hessian, which cost a fraction as much."""
            downhill, system, _ = factorised(beta, with_loss=False)
            newton = jnp.where(is_trusted(system), system.solve(downhill), jnp.nan)

            def further(point: Array) -> Step:
                step = system.solve(descent(point))
                return Step(jnp.where(_squared(step) <= _squared(newton), step, jnp.nan), is_last(step, newton))

            point, status = damped_newton(further, beta + newton, _STEPS_PER_HESSIAN, is_last(newton, newton))
            # A step that the next one outgrows has overshot.
            return Step(jnp.where(status == Status.SINGULAR.value, newton / 3, point - beta), status == Status.OK.value)

        def iterated_step(beta: Array) -> Step:
            def curvatures(atoms: Atoms[Regressors]) -> Array:
                linear, y = atoms.features.linear(atoms, beta), atoms.features.y
                return atoms.weights * self.curvature(linear, self.residual(linear, y, jnp), y, jnp)

            downhill = descent(beta)
            inverse = self.inverse_hessian.astype(beta.dtype)
            tolerance = _FORCING**2 * jnp.sum(downhill * (inverse @ downhill), axis=0)
            step, is_solved = iterate(measure, curvatures, total, ridge[:, None], downhill, inverse, tolerance)
            is_small = is_last(step, step) & (_FORCING**2 * _squared(step) < (3e-3 * self.standard_error) ** 2)
            return Step(jnp.where(is_solved, step, jnp.nan), is_small)

        start = jnp.broadcast_to(self.fitted.astype(total.dtype)[:, None], (len(self.fitted), len(total)))
        if safeguarded:
            return Solution(*minimise(local, start, _SAFEGUARDED_STEPS, 1e-5))
        if measure.rows is None:
            return Solution(*minimise(local, start, _FAST_PRIOR_STEPS, 3e-3))
        step_from = iterated_step if is_wide(len(start)) else fast_step
        return Solution(*damped_newton(step_from, start + self._first_step(first), _FAST_STEPS))

    def estimates(self, unknowns: Array) -> Array:
        return jnp.matmul(self.to_coefficients, unknowns).at[0].add(jnp.log(self.unit))

    def prediction(self, kind: str, kept: Regressors, unknowns: Array, given: Given) -> Array:
        linear = kept.linear(given.atoms, unknowns)
        mean = {"logit": expit, "log": jnp.exp}[str(self.link)](linear)
        return materialise(self.unit.astype(unknowns.dtype) * mean)

    def equations(self, kept: Regressors, unknowns: Array, given: Given) -> Array:
        residual = self.residual(kept.at(unknowns), kept.y, jnp)
        return self.unit * ((self.ridge[:, None] * unknowns)[:, None] - kept.x * residual)

    def loss(self, kept: Regressors, unknowns: Array) -> Array:
        return self.unit * (self.row_loss(kept.at(unknowns), kept.y, jnp) + self.ridge @ unknowns**2 / 2)


def _squared(vectors: Array) -> Array:
    return jnp.sum(vectors**2, axis=0)
