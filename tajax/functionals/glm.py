"""Ridge regression with a canonical link for a block of measures, started from the full-data fit."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.functionals.interface import MOST_LOST_IN_FLOAT32, STABILISER
from tajax.numerics.atoms import Atoms, Measure
from tajax.numerics.fusion import joined, pin
from tajax.numerics.linalg import apply, combine, invert_with_ridge, symmetric
from tajax.numerics.newton import Step, damped_newton
from tajax.numerics.runtime import pytree
from tajax.numerics.status import Status

_QUICK_STEPS = 4
_STEPS_PER_HESSIAN = 3
_CAREFUL_STEPS = 300
# Picks an atom's (terms, their products or None, the full-data fit's score, the response) out of its features.
Pick = Callable[[Any], Any]


@pytree
class Fit:
    coefficients: Any
    inverse_hessian: Any
    ridge: Any
    standard_error: Any  # the least of any combination of the whitened coefficients

    @staticmethod
    def pull(linear: Any, y: Any, xp: Any) -> Any:
        """Minus the derivative of an atom's loss in its linear predictor."""
        raise NotImplementedError

    @staticmethod
    def curvature(pull: Any, y: Any) -> Any:
        """The second derivative."""
        raise NotImplementedError

    @staticmethod
    def loss(linear: Any, y: Any, xp: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray | None, table: Table, ridge: float) -> Self:
        """Fit the data's own terms (terms, rows), on the host."""
        shares, beta = table.shares, np.zeros(len(x))

        def loss(beta: np.ndarray) -> float:
            with np.errstate(over="ignore"):
                return shares @ cls.loss(beta @ x, y, np) + ridge * beta @ beta / 2

        for _ in range(_CAREFUL_STEPS):
            pull = cls.pull(beta @ x, y, np)
            inverse = np.linalg.inv((x * (shares * cls.curvature(pull, y))) @ x.T + ridge * np.eye(len(beta)))
            step = inverse @ (x @ (shares * pull) - ridge * beta)
            if np.linalg.norm(step) < 1e-6 * (1 + np.linalg.norm(beta)):
                break
            ceiling = (level := loss(beta)) + 1e-12 * abs(level)
            while not loss(beta + step) <= ceiling:
                step /= 2
            beta = beta + step
        covariance = inverse @ (x * (shares * pull**2)) @ x.T @ inverse / table.observations
        least = np.sqrt(np.clip(np.linalg.eigvalsh(covariance)[0], 1e-14, 1))
        return cls(beta + step, inverse, np.float64(ridge), least)

    @property
    def is_separated(self) -> bool:
        """Whether only the ridge keeps some coefficient finite, in which case it rules the curvature there."""
        return bool(self.ridge * np.linalg.eigvalsh(self.inverse_hessian)[-1] > 0.02 and self.ridge <= STABILISER)

    def row_losses(self, features: Any, beta: Array) -> Array:
        return self.loss(combine(features[0], beta), features[3], jnp) + self.ridge * jnp.sum(beta**2, axis=0) / 2

    def row_gradients(self, features: Any, beta: Array) -> Array:
        return self.ridge * beta[:, None] - features[0] * self.pull(combine(features[0], beta), features[3], jnp)

    def first_step(self, score: Array) -> Array:
        """From the full-data fit towards each draw's, by the influence function and with no pass over the atoms."""
        penalty = (self.ridge * self.coefficients).astype(score.dtype)
        return self.inverse_hessian.astype(score.dtype) @ (score - penalty[:, None])

    def solve_alone(self, measure: Measure, pick: Pick, careful: bool) -> tuple[Array, Array, Array]:
        """`solve`, with a first pass of its own. Also returns each measure's total weight."""

        def summand(atoms: Atoms) -> Array:
            score = pick(atoms.features)[2]
            return atoms.sum(joined([jnp.ones_like(score[:1]), score]), atoms.weights)

        sums = measure.integrate(summand)
        return *self.solve(measure, pick, sums[0], sums[1:] / sums[0], careful), sums[0]

    def solve(self, measure: Measure, pick: Pick, total: Array, score: Array, careful: bool) -> tuple[Array, Array]:
        """Coefficients (terms, draws) and status, given each measure's `total` weight and its mean `score`."""
        dtype = total.dtype
        ridge = self.ridge.astype(dtype)

        def loss(beta: Array) -> Array:
            def summand(atoms: Atoms) -> Array:
                x, _, _, y = pick(atoms.features)
                return atoms.total(atoms.weights * self.loss(pin(atoms.linear(x, beta)), y, jnp))

            return measure.integrate(summand) / total + ridge * jnp.sum(beta**2, axis=0) / 2

        def local(beta: Array, with_curvature: bool) -> tuple[Array, Any]:
            """The direction of steepest descent, and the inverse Hessian with the digits that it lost."""

            def summand(atoms: Atoms) -> tuple[Array, Array | None]:
                x, products, _, y = pick(atoms.features)
                pull = self.pull(atoms.linear(x, beta), y, jnp)
                if not with_curvature:
                    return atoms.sum(x, atoms.weights * pull), None
                pull = pin(pull)
                return atoms.sum(x, atoms.weights * pull), atoms.gram(
                    x, products, atoms.weights * self.curvature(pull, y)
                )

            pull, curvature = measure.integrate(summand)
            return pull / total - ridge * beta, with_curvature and invert_with_ridge(
                symmetric(curvature / total), ridge
            )

        def careful_step(beta: Array) -> Step:
            descent, (inverse, _) = local(beta, with_curvature=True)
            direction, level = apply(inverse, descent), loss(beta)
            ceiling, slope = level + 1e-12 * jnp.abs(level), jnp.sum(direction * descent, axis=0)
            is_last = _squared(direction) < 1e-10 * (1 + _squared(beta))
            return Step(direction, is_last, lambda point, length: loss(point) <= ceiling - 1e-4 * length * slope)

        def quick_step(beta: Array) -> Step:
            """Newton's step, then a few more with the same Hessian, which cost a fraction as much."""
            descent, (inverse, lost) = local(beta, with_curvature=True)
            first = jnp.where(lost < MOST_LOST_IN_FLOAT32, apply(inverse, descent), jnp.nan)

            def is_last(step: Array) -> Array:
                # The error after a step is near half its length times the first one's: here 0.001 posterior sds.
                return _squared(step) * _squared(first) < (2e-3 * self.standard_error) ** 2

            def further(point: Array) -> Step:
                step = apply(inverse, local(point, with_curvature=False)[0])
                return Step(jnp.where(_squared(step) <= _squared(first), step, jnp.nan), is_last(step))

            point, status = damped_newton(further, beta + first, _STEPS_PER_HESSIAN, is_last(first))
            return Step(point - beta, status == Status.OK.value)

        start = jnp.broadcast_to(self.coefficients.astype(dtype)[:, None], (len(self.coefficients), len(total)))
        if careful:
            return damped_newton(careful_step, start, _CAREFUL_STEPS)
        return damped_newton(quick_step, start + self.first_step(score), _QUICK_STEPS)


def _squared(vectors: Array) -> Array:
    return jnp.sum(vectors**2, axis=0)
