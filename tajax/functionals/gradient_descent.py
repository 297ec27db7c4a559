"""Minimise a loss for each draw with an Optax optimizer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals.equation_solver import EquationEstimator, UserEquations
from tajax.functionals.interface import on_data
from tajax.functionals.statistic import WholeMeasureEstimator
from tajax.numerics.atoms import Columns
from tajax.numerics.status import Status, failing

_TOLERANCE = 0.05  # on the gradient, in its standard errors; that is about as many posterior sds in θ


def descent_estimator(problem: EquationEstimator, optimizer: Any, steps: int, table: Table) -> WholeMeasureEstimator:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    averaged = steps // 10

    def descend(start: np.ndarray, targets: tuple[int, ...], atoms: Columns, weights: Array) -> tuple[Array, Array]:
        def loss(theta: Array) -> Array:
            return weights @ jax.vmap(problem.function, in_axes=(0, None))(atoms, theta)

        def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], tuple[Array, Array]]:
            theta, state = carry
            value, gradient = jax.value_and_grad(loss)(theta)
            updates, state = optimizer.update(gradient, state, theta, value=value, grad=gradient, value_fn=loss)
            return (theta + updates, state), (theta, gradient)

        first = jnp.asarray(start)
        _, (path, gradients) = lax.scan(step, (first, optimizer.init(first)), length=steps)
        # At a kink the gradient never vanishes, but it averages to nothing as the steps cross back and forth.
        theta, drift = path[-averaged:].mean(axis=0), gradients[-averaged:].mean(axis=0)
        spread = jnp.sqrt(weights @ jax.vmap(problem.of_row, in_axes=(0, None))(atoms, first) ** 2)
        settled = jnp.all(jnp.abs(drift) <= _TOLERANCE * spread / jnp.sqrt(problem.observations))
        return theta[np.array(targets)], failing(~settled, Status.NOT_CONVERGED)

    everything = tuple(range(len(problem.labels)))
    estimator = WholeMeasureEstimator(
        lambda atoms, weights: descend(problem.start, everything, atoms, weights),
        problem.columns,
        problem.names,
        problem.limits[list(problem.targets)],
    )
    try:
        solved = on_data(estimator, table)
    except TajaxError:
        raise TajaxError(
            f"The optimizer did not settle on the data themselves in {steps} steps. Raise steps, change its "
            "learning rate, or start nearer to the minimum."
        ) from None
    return dataclasses.replace(
        estimator,
        function=lambda atoms, weights: descend(solved, problem.targets, atoms, weights),
        as_equations=UserEquations(dataclasses.replace(problem, start=solved), smooth=False),
    )
