"""Solve (E[c x xᵀ] + ridge) v = b for a block of measures, where c is a regression's curvature at each atom.

Few terms are inverted with the draws in the vector lanes. Many terms are never multiplied out for each row: a posterior
draw iterates from the data's own inverse at rows × terms a step, and any other is factorised by itself.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from tajax.engine.arrays import Array, Scalar
from tajax.engine.atoms import Atoms, Measure
from tajax.engine.fusion import materialise
from tajax.engine.linalg import apply, conjugate_gradients, each_matrix, invert_with_ridge, is_wide, symmetric
from tajax.recipes.stage import MOST_INFLATION_IN_FLOAT32

# q needs two or three digits of a prior draw, where a posterior draw needs four.
_MOST_INFLATION_BEFORE_THE_DATA = 3e4
# A row that nearly fixes a coefficient by itself would leave an error there which the residual does not show.
MOST_LEVERAGE_FOR_ITERATION = 0.3


class _HasTerms(Protocol):
    @property
    def x(self) -> Array: ...


K = TypeVar("K", bound=_HasTerms)


class Factorised(NamedTuple):
    solve: Callable[[Array], Array]
    inflation: Array  # (draws,): the largest variance inflation factor, which tells how many digits are lost
    trace: Callable[[Array], Array]  # of the inverse, with a weight (terms, draws) on each of its diagonal's entries


def factorise(gram: Array, ridge: Array) -> Factorised:
    """From a Gram matrix as `Atoms.gram` gives it."""
    if not is_wide(len(ridge)):
        inverse, inflation = invert_with_ridge(symmetric(gram), ridge)
        diagonal = inverse[np.arange(len(ridge)), np.arange(len(ridge))]
        return Factorised(lambda b: apply(inverse, b), inflation, lambda weights: jnp.sum(diagonal * weights, axis=0))
    matrix = jnp.moveaxis(gram, -1, 0) + jnp.diag(ridge)
    # The matrix is symmetric, and LAPACK reads it transposed.
    root = each_matrix(lambda one: lax.linalg.cholesky(one.T, symmetrize_input=False), matrix)

    def solve(b: Array) -> Array:
        return each_matrix(lambda one, side: cho_solve((one, True), side), root, b.T).T

    def trace(weights: Array) -> Array:
        """Hutchinson's estimate, with one vector of signs."""
        signs = np.random.default_rng(0).choice([-1, 1], (len(ridge), 1)).astype(weights.dtype)
        probe = signs * jnp.sqrt(weights)
        return jnp.sum(probe * solve(probe), axis=0)

    pivots = jnp.diagonal(root, 0, 1, 2) ** 2
    return Factorised(solve, jnp.max(jnp.diagonal(matrix, 0, 1, 2) / pivots, axis=1), trace)


def trust_in(measure: Measure[K], total: Array) -> Callable[[Factorised], Array]:
    """Which draws a fast solve may be trusted with.

    Before the data it sees the heavy atoms only, with the rest of the weight on the last. That will do if an atom so
    heavy has a leverage below 1, which moves θ by a few hundredths of q's width at most.
    """
    own = measure.own
    if measure.rows is not None or own is None:
        return lambda system: system.inflation < MOST_INFLATION_IN_FLOAT32
    sizes = materialise(1 + own.total(own.features.x**2) / len(own.weights))
    leftover = measure.leftover / total
    return lambda system: (system.inflation < _MOST_INFLATION_BEFORE_THE_DATA) & (leftover * system.trace(sizes) < 1)


def iterate(
    measure: Measure[K],
    weights_of: Callable[[Atoms[K]], Array],
    total: Array,
    ridge: Array,
    b: Array,
    inverse: Array,
    tolerance: Array | Scalar,
) -> tuple[Array, Array]:
    """The solution, and whether the squared length of its residual under the data's `inverse` met the `tolerance`."""

    def times(v: Array) -> Array:
        def summand(atoms: Atoms[K]) -> Array:
            return atoms.sum(atoms.features.x, weights_of(atoms) * atoms.linear(atoms.features.x, v))

        return measure.integrate(summand) / total + ridge * v

    return conjugate_gradients(times, b, inverse.astype(b.dtype), jnp.asarray(tolerance, b.dtype))
