"""The root of a user's E[g(row, θ)] = 0, or the minimum of E[loss(row, θ)], for a block of measures."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array, Scalar
from tajax.engine.atoms import Atoms, GivenWeights, Measure, Rows, SharedRows
from tajax.engine.blocking import tile_for
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.engine.linalg import apply, each_matrix, invert, invert_near_identity
from tajax.engine.newton import Step, broyden, damped_newton
from tajax.engine.runtime import pytree, static
from tajax.engine.status import Status
from tajax.engine.tracing import Traced
from tajax.errors import TajaxError
from tajax.recipes.stage import AtomValues, EstimatingStage, Features, FirstPass, Solution
from tajax.recipes.value_parts import Given

_FAST_STEPS = 20
_MOST_WITH_SLOPES = 10  # with more unknowns, a draw's own Jacobian costs more than the steps that it saves
_EPSILON = float(np.finfo(float).eps)
Row: TypeAlias = list[Array]
RowFunction: TypeAlias = Callable[[Row, Array], Array]


def over_atoms(function: RowFunction, columns: Row, theta: Array) -> Array:
    """`function(row, θ)` as (..., atoms, draws), for columns (atoms, draws or 1) and θ (p, draws)."""
    if columns[0].shape[1] == 1:
        columns = [values[:, 0] for values in columns]
        over_draws = jax.vmap(function, in_axes=(None, 1), out_axes=-1)
    else:
        over_draws = jax.vmap(function, in_axes=(0, 1), out_axes=-1)
    return jax.vmap(over_draws, in_axes=(0, None), out_axes=-2)(columns, theta)


def _mean(measure: Measure[Row], function: RowFunction, theta: Array, total: Array | float) -> Array:
    sums = measure.integrate(lambda atoms: atoms.total(atoms.weights * over_atoms(function, atoms.features, theta)))
    return sums / total


def _downhill_inverse(hessian: Array) -> Array:
    """Invert Hessians (p, p, draws) with their eigenvalues made positive, so that Newton's step descends."""
    unit = jax.lax.rsqrt(jnp.abs(jnp.diagonal(hessian)))  # (draws, p)
    scaling = unit[:, :, None] * unit[:, None, :]
    values, vectors = each_matrix(jnp.linalg.eigh, jnp.moveaxis(hessian, -1, 0) * scaling)
    inverse = (vectors / jnp.maximum(jnp.abs(values), 1e-14)[:, None, :]) @ vectors.swapaxes(1, 2)
    return jnp.moveaxis(inverse * scaling, 0, -1)


@pytree
class Root(EstimatingStage[Row]):
    fast_dtype = np.float64  # the user's columns are not centred
    iterates = True
    compiles_quickly = False
    function: Traced  # of one row and the flat θ: the equations, or the loss
    start: Array  # (p,)
    scale: Array  # (p,): the standard error of each unknown, times √n
    root: Array  # (p, p): a square root of the unknowns' covariance
    inverse_jacobian: Array  # (p, p), at the full-data solution
    whiten: Array  # the inverse of the root, times that
    observations: Scalar
    columns: int = static()
    is_loss: bool = static()
    max_steps: int = static()

    @classmethod
    def unsolved(
        cls, function: Traced, start: np.ndarray, observations: int, columns: int, is_loss: bool, max_steps: int
    ) -> "Root":
        identity = np.eye(len(start))
        # Until the slope is known, a flat loss follows its gradient, and a flat equation fails.
        slope = identity * (1.0 if is_loss else np.nan)
        arrays = start, np.ones_like(start), identity, slope, identity, np.float64(observations)
        return cls(function, *arrays, columns, is_loss, max_steps)

    def of_row(self, row: Row, theta: Array) -> Array:
        return jax.grad(self.function, argnums=1)(row, theta) if self.is_loss else self.function(row, theta)

    def features(self, atoms: AtomValues) -> Features[Row]:
        def expansion(row: Row, theta: Array) -> Array:
            with_slopes = len(theta) <= _MOST_WITH_SLOPES
            slopes = [(jax.jacfwd(self.of_row, 1)(row, theta) @ self.root).ravel()] if with_slopes else []
            return jnp.concatenate([self.of_row(row, theta), *slopes])

        columns = materialise(list(atoms.input(self.columns)))
        if atoms.safeguarded:
            return Features(columns)
        start = jnp.broadcast_to(self.start[:, None], (len(self.start), columns[0].shape[1]))
        return Features(columns, materialise(over_atoms(expansion, columns, start)))

    def solve(self, measure: Measure[Row], first: FirstPass, safeguarded: bool) -> Solution:
        size, start = len(self.start), self.start[:, None]
        if safeguarded:
            return Solution(*self.newton(measure, first.total, lambda at, _: self.scale[:, None] + jnp.abs(at - start)))
        # The fast solve is for uncorrelated unknowns of unit variance, with the full-data Jacobian divided out.
        if len(first.means) > size:
            inverse = invert_near_identity(jnp.tensordot(self.whiten, first.means[size:].reshape(size, size, -1), 1))
        else:
            inverse = jnp.broadcast_to(jnp.eye(size)[:, :, None], (size, size, measure.draws))
        change, status = broyden(
            lambda z: self.whiten @ _mean(measure, self.of_row, start + self.root @ z, first.total),
            self.whiten @ first.means[:size],
            inverse,
            tolerance=1e-3,
            max_steps=_FAST_STEPS,
        )
        return Solution(start + self.root @ change, status)

    def jacobian(self, measure: Measure[Row], theta: Array, total: Array | float) -> tuple[Array, Array]:
        """The mean equations (p, draws) and their Jacobian (p, p, draws)."""

        def along(index: Array) -> tuple[Array, Array]:
            tangent = jnp.zeros_like(theta).at[index].set(1)
            return jax.jvp(lambda point: _mean(measure, self.of_row, point, total), (theta,), (tangent,))

        values, columns = jax.lax.map(along, jnp.arange(len(theta)))
        return values[0], columns.swapaxes(0, 1)

    def newton(
        self, measure: Measure[Row], total: Array | float, scale_at: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        def step_from(theta: Array) -> Step:
            value, jacobian = self.jacobian(measure, theta, total)
            inverse = _downhill_inverse(jacobian) if self.is_loss else invert(jacobian)
            # Where the equations are flat, as Huber's are far from every atom, follow the full-data slope.
            flat = ~jnp.all(jnp.isfinite(inverse), axis=(0, 1))
            inverse = jnp.where(flat, self.inverse_jacobian[:, :, None], inverse)
            direction = -apply(inverse, value)
            scale = scale_at(theta, inverse) + 1e8 * _EPSILON * jnp.abs(theta) + 1e-300
            size = jnp.linalg.norm(direction / scale, axis=0)

            def shortens(point: Array, length: Array) -> Array:
                # Deuflhard's test: the next step would be shorter. It ignores how the equations are scaled.
                following = apply(inverse, _mean(measure, self.of_row, point, total))
                return jnp.linalg.norm(following / scale, axis=0) <= size * jnp.where(flat, 1 + 1e-9, 1 - 1e-4 * length)

            if not self.is_loss:
                return Step(direction, size < 1e-7, shortens)
            level = _mean(measure, self.function, theta, total)
            slope = jnp.sum(direction * value, axis=0)

            def descends(point: Array, length: Array) -> Array:
                ceiling = level + 1e-13 * jnp.abs(level)
                return _mean(measure, self.function, point, total) <= ceiling + 1e-4 * length * slope

            return Step(direction, size < 1e-7, descends)

        start = jnp.broadcast_to(self.start[:, None], (len(self.start), measure.draws))
        return damped_newton(step_from, start, self.max_steps)

    def equations(self, kept: Row, unknowns: Array, given: Given) -> Array:
        return over_atoms(self.of_row, kept, unknowns)

    def loss(self, kept: Row, unknowns: Array) -> Array:
        return over_atoms(self.function, kept, unknowns)

    def solved_on(self, rows: Rows, shares: np.ndarray) -> "Root":
        """Move the start to the solution on rows that have this stage's input alone, and measure the scales there."""
        theta, status, jacobian, covariance = _solve_on_data(self, rows, shares, tile=tile_for(rows.size))
        if status == Status.OK and not np.all(np.isfinite(covariance)):
            status = Status.SINGULAR
        if status != Status.OK:
            raise TajaxError(
                f"There is no solution on the data themselves: {Status(int(status)).message}. Start nearer to it, and "
                "check that each parameter has a smooth equation of its own. For a function with kinks or jumps, "
                "use Statistic, or LossMinimizer with an optimizer."
            )
        if self.is_loss:
            unit = np.abs(np.diag(jacobian)) ** -0.5
            if not np.linalg.eigvalsh(jacobian * unit * unit[:, None])[0] > 0:
                raise TajaxError("The loss has a maximum or a saddle, not a minimum, at its start. Start elsewhere.")
        # A perfect fit has no standard error to measure by.
        scale = np.where(np.diag(covariance) > 0, np.sqrt(np.diag(covariance)), 1e-8 * (1 + np.abs(theta)))
        variances, directions = np.linalg.eigh(covariance / scale / scale[:, None])
        # Nor has the direction in which one unknown is a function of the others.
        spreads = np.sqrt(np.where(variances > 1e-12, variances, 1))
        unit = scale / np.sqrt(self.observations)
        inverse = np.linalg.inv(jacobian)
        root = unit[:, None] * directions * spreads
        whiten = (directions / spreads).T / unit @ inverse
        return dataclasses.replace(self, start=theta, scale=scale, root=root, inverse_jacobian=inverse, whiten=whiten)


@Kernel
def _solve_on_data(stage: Root, rows: Rows, shares: Array, *, tile: int) -> tuple[Array, ...]:
    shared = SharedRows.of(rows, lambda inputs, _: list(inputs[0]), tile)
    measure = Measure.of(jnp.zeros(1, jnp.uint64), None, shared, GivenWeights(shares[:, None]))

    def covariance(theta: Array, inverse: Array) -> Array:
        def summand(atoms: Atoms[Row]) -> Array:
            influence = inverse[..., 0] @ over_atoms(stage.of_row, atoms.features, theta)[..., 0]
            return (influence * atoms.weights.T) @ influence.T

        return measure.integrate(summand)

    theta, status = stage.newton(measure, 1.0, lambda *at: jnp.sqrt(jnp.diag(covariance(*at)))[:, None])
    jacobian = stage.jacobian(measure, theta, 1.0)[1]
    return theta[:, 0], status[0], jacobian[..., 0], covariance(theta, invert(jacobian))


def finite_at_start(stage: Root, values: Array) -> Array:
    """For each of the rows (columns, rows), whether the function and its gradient have a value."""
    results = [over_atoms(f, list(values[:, :, None]), stage.start[:, None]) for f in (stage.function, stage.of_row)]
    return jnp.all(jnp.concatenate([jnp.isfinite(result).reshape(-1, values.shape[1]) for result in results]), axis=0)
