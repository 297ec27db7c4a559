"""A function that sees one draw's atoms all at once: a user's statistic, or the steps of an Optax optimizer."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, Carry
from tajax.engine.atoms import Measure, Rows
from tajax.engine.kernel import Kernel
from tajax.engine.runtime import pytree, static
from tajax.engine.status import Status, failing
from tajax.engine.tracing import Traced, trace
from tajax.recipes.stage import AtomValues, EstimatingStage, Features, FirstPass, Reads, Solution
from tajax.recipes.value_parts import Given
from tajax.stages.root import Root, Row

if TYPE_CHECKING:
    import optax

_TOLERANCE = 0.05  # on an optimizer's gradient, in its standard errors; that is about as many posterior sds in θ
MeasureFunction: TypeAlias = Callable[[Row, Array], tuple[Array, Array]]  # (columns, weights) to (θ, status)


def _traced(function: MeasureFunction, columns: int, atoms: int) -> Traced:
    vector = jax.ShapeDtypeStruct((atoms,), np.float64)
    return trace(function, [vector] * columns, vector, differentiable=False)[0]


@pytree
class WholeMeasure(EstimatingStage[Row]):
    fast_dtype = None
    compiles_quickly = False
    reads = Reads.ALL_ROWS
    function: MeasureFunction  # `for_rows` traces it
    problem: Root | None  # the loss that it minimises, if it does
    columns: int = static()
    width: int = static()

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "WholeMeasure":
        atoms = own_atoms + (0 if rows is None else rows.size)
        return dataclasses.replace(self, function=_traced(self.function, self.width, atoms))

    def features(self, atoms: AtomValues) -> Features[Row]:
        return Features(list(atoms.input(self.columns, self.width)))

    def solve(self, measure: Measure[Row], first: FirstPass, safeguarded: bool) -> Solution:
        parts = measure.parts()
        weights = jnp.concatenate([part.weights for part in parts])
        columns: Row = [
            jnp.concatenate([jnp.broadcast_to(x, (len(x), measure.draws)) for x in pieces])
            for pieces in zip(*(part.features for part in parts), strict=True)
        ]
        return Solution(*jax.vmap(self.function, in_axes=1, out_axes=-1)(columns, weights / jnp.sum(weights, axis=0)))

    def equations(self, kept: Row, unknowns: Array, given: Given) -> Array:
        assert self.problem is not None
        return self.problem.equations(kept, unknowns, given)

    def loss(self, kept: Row, unknowns: Array) -> Array:
        assert self.problem is not None
        return self.problem.loss(kept, unknowns)


@functools.partial(Kernel, compiles_quickly=False)
def _on_cases(functions: list[Traced], cases: list[tuple[Array, Array]]) -> list[Array]:
    def values(function: Traced, case: tuple[Array, Array]) -> Array:
        theta, status = function(list(case[0]), case[1])
        return jnp.where(status == Status.OK.value, theta, jnp.nan)

    return [lax.map(functools.partial(values, f), some) for f, some in zip(functions, cases, strict=True)]


def evaluate(function: MeasureFunction, *cases: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """θ as (measures, p) for each list of measures of one size: atoms (columns, size) and weights. A failure is NaN."""
    stacks = [tuple(map(np.stack, zip(*some, strict=True))) for some in cases]
    return _on_cases([_traced(function, *atoms.shape[1:]) for atoms, _ in stacks], stacks)


def descent(problem: Root, optimizer: "optax.GradientTransformation", steps: int) -> MeasureFunction:
    """Minimise the problem's loss from its start. The last tenth of the steps are averaged."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def descend(atoms: Row, weights: Array) -> tuple[Array, Array]:
        def loss(theta: Array) -> Array:
            return weights @ jax.vmap(problem.function, in_axes=(0, None))(atoms, theta)

        def step(carry: Carry, _: None) -> Carry:
            theta, state = carry
            value, gradient = jax.value_and_grad(loss)(theta)
            updates, state = optimizer.update(gradient, state, theta, value=value, grad=gradient, value_fn=loss)
            return (theta + updates, state), (theta, gradient)

        first = jnp.asarray(problem.start)
        _, (path, gradients) = lax.scan(step, (first, optimizer.init(first)), length=steps)
        # At a kink the gradient never vanishes, but it averages to nothing as the steps cross back and forth.
        theta, drift = (values[-(steps // 10) :].mean(axis=0) for values in (path, gradients))
        spread = jnp.sqrt(weights @ jax.vmap(problem.of_row, in_axes=(0, None))(atoms, first) ** 2)
        has_converged = jnp.all(jnp.abs(drift) <= _TOLERANCE * spread / jnp.sqrt(problem.observations))
        return theta, failing(~has_converged, Status.NOT_CONVERGED)

    return descend
