"""Solve E[g(row, θ)] = 0, or minimise E[loss(row, θ)], for a block of measures."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals.interface import Bounds, Equations, Estimator, Solution, solution
from tajax.functionals.user_function import other_starts, undefined_rows
from tajax.numerics.atoms import Atoms, Columns, Measure, empirical_measure
from tajax.numerics.blocking import map_draws
from tajax.numerics.fusion import pin
from tajax.numerics.linalg import apply, invert, invert_near_identity
from tajax.numerics.newton import Step, broyden, damped_newton
from tajax.numerics.runtime import Kernel, pytree, static
from tajax.numerics.staging import Staged
from tajax.numerics.status import Status

_QUICK_STEPS = 20
_MOST_WITH_SLOPES = 10  # with more unknowns, a draw's own Jacobian costs more than the steps that it saves
_EPSILON = float(np.finfo(float).eps)


def over_atoms(function: Callable[..., Array], columns: Columns, theta: Array) -> Array:
    """`function(row, θ)` as (..., atoms, draws), for columns (atoms, draws or 1) and θ (p, draws)."""
    if next(iter(columns.values())).shape[1] == 1:
        columns = {name: values[:, 0] for name, values in columns.items()}
        over_draws = jax.vmap(function, in_axes=(None, 1), out_axes=-1)
    else:
        over_draws = jax.vmap(function, in_axes=(0, 1), out_axes=-1)
    return jax.vmap(over_draws, in_axes=(0, None), out_axes=-2)(columns, theta)


def expectation(measure: Measure, function: Callable[..., Array], theta: Array, total: Any) -> Array:
    return (
        measure.integrate(lambda atoms: atoms.total(atoms.weights * over_atoms(function, atoms.features, theta)))
        / total
    )


def _downhill_inverse(hessian: Array) -> Array:
    """Invert Hessians (p, p, draws) with their eigenvalues made positive, so that Newton's step descends."""
    unit = jax.lax.rsqrt(jnp.abs(jnp.diagonal(hessian)))  # (draws, p)
    scaling = unit[:, :, None] * unit[:, None, :]
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(hessian, -1, 0) * scaling)
    inverse = (vectors / jnp.maximum(jnp.abs(values), 1e-14)[:, None, :]) @ vectors.swapaxes(1, 2)
    return jnp.moveaxis(inverse * scaling, 0, -1)


@pytree
class EquationEstimator(Estimator):
    quick_dtype: ClassVar[Any] = np.float64  # the user's columns are not centred
    iterates: ClassVar[bool] = True
    compiles_quickly: ClassVar[bool] = False
    function: Staged  # of one row and the flat θ: the equations, or the loss
    start: Any  # (p,)
    scale: Any  # (p,): the standard error of each unknown, times √n
    root: Any  # (p, p): a square root of the unknowns' covariance
    inverse_jacobian: Any  # (p, p), at the full-data solution
    whiten: Any  # the inverse of the root, times that
    observations: Any
    limits: Any
    is_loss: bool = static()
    columns: tuple[str, ...] = static()
    labels: tuple[str, ...] = static()
    targets: tuple[int, ...] = static()
    max_steps: int = static()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.labels[index] for index in self.targets)

    @property
    def unknowns(self) -> int:
        return len(self.labels)

    @property
    def lightest_weight(self) -> float:
        return 1e-3  # nothing is known of the equations, so be generous

    def bounds(self, of_column: Callable[[str], Bounds]) -> list[Bounds]:
        return [tuple(self.limits[index]) for index in self.targets]

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Columns:
        return {name: columns[name] for name in self.columns}

    def of_row(self, row: Columns, theta: Array) -> Array:
        return jax.grad(self.function, argnums=1)(row, theta) if self.is_loss else self.function(row, theta)

    def equations(self) -> Equations:
        return UserEquations(self, smooth=True)

    def jacobian(self, measure: Measure, theta: Array, total: Any) -> tuple[Array, Array]:
        """The mean equations (p, draws) and their Jacobian (p, p, draws)."""

        def along(index: Array) -> tuple[Array, Array]:
            tangent = jnp.zeros_like(theta).at[index].set(1)
            return jax.jvp(lambda point: expectation(measure, self.of_row, point, total), (theta,), (tangent,))

        values, columns = jax.lax.map(along, jnp.arange(len(theta)))
        return values[0], columns.swapaxes(0, 1)

    def newton(self, measure: Measure, total: Any, scale_at: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        def propose(theta: Array) -> Step:
            value, jacobian = self.jacobian(measure, theta, total)
            inverse = _downhill_inverse(jacobian) if self.is_loss else invert(jacobian)
            # Where the equations are flat, as Huber's are far from every atom, follow the full-data slope.
            flat = ~jnp.all(jnp.isfinite(inverse), axis=(0, 1))
            inverse = jnp.where(flat, self.inverse_jacobian[:, :, None], inverse)
            direction = -apply(inverse, value)
            scale = scale_at(theta, inverse) + 1e8 * _EPSILON * jnp.abs(theta) + 1e-300
            size = jnp.linalg.norm(direction / scale, axis=0)
            if self.is_loss:
                level = expectation(measure, self.function, theta, total)
                slope = jnp.sum(direction * value, axis=0)
                ceiling = level + 1e-13 * jnp.abs(level)
                return Step(
                    direction,
                    size < 1e-7,
                    lambda point, length: (
                        expectation(measure, self.function, point, total) <= ceiling + 1e-4 * length * slope
                    ),
                )

            def accepts(point: Array, length: Array) -> Array:
                # Deuflhard's test: the next step would be shorter. It ignores how the equations are scaled.
                following = apply(inverse, expectation(measure, self.of_row, point, total))
                return jnp.linalg.norm(following / scale, axis=0) <= size * jnp.where(flat, 1 + 1e-9, 1 - 1e-4 * length)

            return Step(direction, size < 1e-7, accepts)

        return damped_newton(
            propose, jnp.broadcast_to(self.start[:, None], (len(self.start), measure.draws)), self.max_steps
        )

    def from_the_start(self, measure: Measure) -> tuple[Array, Array]:
        """The quick solve, for uncorrelated unknowns of unit variance, with the full-data Jacobian divided out."""
        size, start = len(self.start), self.start[:, None]
        whiten, with_slopes = self.whiten, size <= _MOST_WITH_SLOPES

        def expansion(row: Columns, theta: Array) -> Array:
            slopes = [(jax.jacfwd(self.of_row, 1)(row, theta) @ self.root).ravel()] if with_slopes else []
            return jnp.concatenate([jnp.ones(1), self.of_row(row, theta), *slopes])

        def summand(atoms: Atoms) -> Array:
            # At the start all draws agree on the shared rows' values, so these sums are one matrix product.
            theta = start if atoms.shared else jnp.broadcast_to(start, (size, measure.draws))
            return atoms.sum(pin(over_atoms(expansion, atoms.features, theta)), atoms.weights)

        sums = measure.integrate(summand)
        total, means = sums[0], sums[1:] / sums[0]
        if with_slopes:
            inverse = invert_near_identity(jnp.tensordot(whiten, means[size:].reshape(size, size, -1), 1))
        else:
            inverse = jnp.broadcast_to(jnp.eye(size)[:, :, None], (size, size, measure.draws))
        change, status = broyden(
            lambda z: whiten @ expectation(measure, self.of_row, start + self.root @ z, total),
            whiten @ means[:size],
            inverse,
            tolerance=1e-3,
            max_steps=_QUICK_STEPS,
        )
        return start + self.root @ change, status

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        if careful:
            total = measure.integrate(lambda atoms: atoms.total(atoms.weights))
            start, scale = self.start[:, None], self.scale[:, None]
            theta, status = self.newton(measure, total, lambda theta, _: scale + jnp.abs(theta - start))
        else:
            theta, status = self.from_the_start(measure)
        return solution(theta[np.array(self.targets)], status)


@pytree
class UserEquations(Equations):
    problem: EquationEstimator
    smooth: bool = static()

    @property
    def has_loss(self) -> bool:
        return self.problem.is_loss

    @property
    def is_smooth(self) -> bool:
        return self.smooth

    @property
    def start(self) -> Any:
        return self.problem.start

    def values(self, columns: Columns, unknowns: Array) -> Array:
        return over_atoms(self.problem.of_row, columns, unknowns)

    def loss(self, columns: Columns, unknowns: Array) -> Array:
        return over_atoms(self.problem.function, columns, unknowns)

    def theta(self, unknowns: Array) -> Array:
        return unknowns[np.array(self.problem.targets)]


@Kernel
def _solve_on_data(estimator: EquationEstimator, columns: Columns, shares: Array) -> tuple[Array, ...]:
    measure = empirical_measure(columns, shares, lambda part: part)

    def sandwich_scale(theta: Array, inverse: Array) -> Array:
        def summand(atoms: Atoms) -> Array:
            influence = jnp.tensordot(inverse[..., 0], over_atoms(estimator.of_row, atoms.features, theta), 1)
            return atoms.total(atoms.weights * influence**2)

        return jnp.sqrt(measure.integrate(summand))

    theta, status = estimator.newton(measure, 1.0, sandwich_scale)
    jacobian = estimator.jacobian(measure, theta, 1.0)[1]
    inverse = invert(jacobian)[..., 0]

    def products(atoms: Atoms) -> Array:
        influence = inverse @ over_atoms(estimator.of_row, atoms.features, theta)[..., 0]
        return (influence * atoms.weights.T) @ influence.T

    return theta[:, 0], status[0], jacobian[..., 0], measure.integrate(products)


def _finite_at_start(estimator: EquationEstimator, values: Array) -> Array:
    columns = dict(zip(estimator.columns, values[:, :, None], strict=True))
    results = [over_atoms(f, columns, estimator.start[:, None]) for f in (estimator.function, estimator.of_row)]
    return jnp.all(jnp.concatenate([jnp.isfinite(result).reshape(-1, values.shape[1]) for result in results]), axis=0)


def check_start(estimator: EquationEstimator, table: Table) -> None:
    """Refuse a function that has no value in some row. The row is to blame if no other start gives it one."""
    values = np.stack([table.columns[name] for name in estimator.columns])
    if not np.any(bad := ~map_draws(_finite_at_start, estimator, values)):
        return
    what, hopeless = "loss, or its gradient," if estimator.is_loss else "estimating equation", bad.copy()
    for start in other_starts(estimator.start, values[:, bad]):
        if hopeless.any():
            moved = dataclasses.replace(estimator, start=start)
            hopeless[hopeless] = ~map_draws(_finite_at_start, moved, values[:, hopeless])
    if hopeless.any():
        raise undefined_rows(what, table, estimator.columns, hopeless)
    raise TajaxError(
        f"The {what} is NaN or infinite at its start, in {table.where(bad)}. Choose starting values inside its domain."
    )


def solved_on(estimator: EquationEstimator, table: Table) -> EquationEstimator:
    """Move the start to the full-data solution, and measure the scales there."""
    check_start(estimator, table)
    theta, status, jacobian, covariance = _solve_on_data(
        estimator, estimator.features(table.columns, float, True), table.shares
    )
    if status == Status.OK and not np.all(np.isfinite(covariance)):
        status = Status.SINGULAR
    if status != Status.OK:
        raise TajaxError(
            f"There is no solution on the data themselves: {Status(int(status)).message}. Start nearer to it, and "
            "check that each parameter has a smooth equation of its own. For a function with kinks or jumps, "
            "use Statistic, or LossMinimizer with an optimizer."
        )
    if estimator.is_loss:
        unit = np.abs(np.diag(jacobian)) ** -0.5
        if not np.linalg.eigvalsh(jacobian * unit * unit[:, None])[0] > 0:
            raise TajaxError("The loss has a maximum or a saddle, not a minimum, at its start. Start elsewhere.")
    # A perfect fit has no standard error to measure by.
    scale = np.where(np.diag(covariance) > 0, np.sqrt(np.diag(covariance)), 1e-8 * (1 + np.abs(theta)))
    variances, directions = np.linalg.eigh(covariance / scale / scale[:, None])
    # Nor has the direction in which one unknown is a function of the others.
    spreads, unit = np.sqrt(np.where(variances > 1e-12, variances, 1)), scale / np.sqrt(table.observations)
    inverse = np.linalg.inv(jacobian)
    return dataclasses.replace(
        estimator,
        start=theta,
        scale=scale,
        root=unit[:, None] * directions * spreads,
        inverse_jacobian=inverse,
        whiten=(directions / spreads).T / unit @ inverse,
    )
