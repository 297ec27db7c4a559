"""Many small linear systems at once, with the batch on the last axis so that it fills the vector lanes."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, Carry, PyTree
from tajax.engine.fusion import joined, materialise
from tajax.engine.runtime import on_cpu

_MOST_WORK_IN_ONE_CALL = 2**13
_UNROLL_UP_TO = 4
FUSE_UP_TO = 8
MOST_NARROW_TERMS = 40
_MOST_CONJUGATE_STEPS = 60


def is_wide(terms: int) -> bool:
    """Whether the products of all pairs of terms are too many to keep for each row."""
    return terms > MOST_NARROW_TERMS


def each_matrix(function: Callable[..., PyTree], matrices: Array, *others: Array) -> PyTree:
    """Map a call of LAPACK over the first axis.

    On a CPU jaxlib deals a large batch out to XLA's threads and waits. If kernels on all of those threads do so at
    once, none ever ends. So there each matrix gets a call of its own.
    """
    if on_cpu() and matrices.size * matrices.shape[-1] > _MOST_WORK_IN_ONE_CALL:
        return lax.map(lambda arguments: function(*arguments), (matrices, *others))
    return jax.vmap(function)(matrices, *others)


def pair_products(x: Array) -> Array:
    """x[i]·x[j] for i ≥ j along the first axis: the distinct entries of an outer product."""
    if x.shape[-1] == 1:  # shared atoms, done once for all blocks: one operation compiles faster
        first, second = np.tril_indices(len(x))
        return materialise(x[first] * x[second])
    return joined(x[i] * x[: i + 1] for i in range(len(x)))


def combine(x: Array | list[Array], coefficients: Array) -> Array:
    """Σ x[j]·coefficients[j], as multiply-adds that fuse with their neighbours."""
    if not isinstance(x, list) and is_wide(len(x)) and (x.ndim, coefficients.ndim) == (3, 1):
        return materialise(x.T @ coefficients).T  # see `atoms.stored`
    if len(x) > FUSE_UP_TO and not isinstance(x, list):
        return jnp.sum(x * jnp.expand_dims(coefficients, tuple(range(1, 1 + x.ndim - coefficients.ndim))), axis=0)
    return functools.reduce(operator.add, (x[j] * coefficients[j] for j in range(len(x))))


def symmetric(packed: Array) -> Array:
    """(p(p+1)/2, ...) in the order of `pair_products` to (p, p, ...)."""
    size = int(np.sqrt(2 * len(packed)))
    index = np.zeros((size, size), int)
    index[np.tril_indices(size)] = np.arange(len(packed))
    return materialise(materialise(packed)[np.maximum(index, index.T)])


def apply(matrix: Array, vector: Array) -> Array:
    """(p, q, batch) times (q, batch)."""
    return materialise(combine(matrix.swapaxes(0, 1), materialise(vector)))


def invert_with_ridge(gram: Array, ridge: Array) -> tuple[Array, Array]:
    """Invert `gram + diag(ridge)` for Gram matrices (p, p, batch) by the sweep operator.

    Also returns the largest variance inflation factor, which tells how many digits the inverse has lost.
    """
    size = len(gram)
    ridge = jnp.broadcast_to(jnp.asarray(ridge, gram.dtype), size)
    matrix = materialise(gram + jnp.diag(ridge)[:, :, None])
    rows = jnp.arange(size)[:, None]

    def sweep(k: Array | int, a: Array) -> Array:
        # No true pivot is below the ridge, but rounding can push one there.
        column = materialise(jnp.where(rows == k, -1, a[k]))
        scaled, kept = materialise((column / jnp.maximum(a[k, k], ridge[k]), (rows != k).astype(a.dtype)))
        # The matrix is symmetric. Reading it transposed keeps the step from working in place; see `unaliased`.
        return materialise(a.swapaxes(0, 1) * (kept[:, None] * kept) - column[:, None] * scaled)

    swept = matrix
    if size <= _UNROLL_UP_TO:
        for k in range(size):
            swept = sweep(k, swept)
    else:
        swept = lax.fori_loop(0, size, sweep, swept)
    diagonal = np.arange(size)
    return -swept, jnp.max(jnp.abs(swept[diagonal, diagonal]) * matrix[diagonal, diagonal], axis=0)


def conjugate_gradients(
    times: Callable[[Array], Array], b: Array, preconditioner: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Solve times(v) = b, (p, batch). A lane stops, as solved, once its residual r has r·Pr within the `tolerance`."""

    def advance(carry: Carry) -> Carry:
        count, v, residual, direction, size = carry
        image, running = materialise(times(direction)), size > tolerance
        length = jnp.where(running, size / jnp.sum(direction * image, axis=0), 0)
        v, residual = materialise((v + length * direction, residual - length * image))
        downhill = preconditioner @ residual
        new_size = jnp.sum(residual * downhill, axis=0)
        return count + 1, v, residual, downhill + jnp.where(running, new_size / size, 0) * direction, new_size

    first = preconditioner @ b
    _, v, *_, size = lax.while_loop(
        lambda carry: (carry[0] < _MOST_CONJUGATE_STEPS) & jnp.any(carry[-1] > tolerance),
        advance,
        (jnp.int32(0), jnp.zeros_like(b), b, first, jnp.sum(b * first, axis=0)),
    )
    return v, size <= tolerance


def invert_near_identity(matrix: Array) -> Array:
    """Invert matrices (p, p, batch) without pivoting. One that is too far from the identity gives the identity."""
    rows = jnp.arange(len(matrix))[:, None]
    identity = np.eye(len(matrix), dtype=matrix.dtype)[:, :, None]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, near = carry
        column, row = materialise((jnp.where(rows == k, -1, a[:, k]), jnp.where(rows == k, 1, a[k]) / a[k, k]))
        kept = (rows != k).astype(a.dtype)
        return a * (kept[:, None] * kept) - column[:, None] * row, near & (a[k, k] > 1 / 3) & (a[k, k] < 3)

    inverse, near = lax.fori_loop(0, len(matrix), eliminate, (materialise(matrix), jnp.ones(matrix.shape[2], bool)))
    return jnp.where(near, inverse, identity)


def invert(matrix: Array) -> Array:
    """Invert general matrices (p, p, batch). A singular one gives NaN or infinity."""
    if len(matrix) == 1:
        return 1 / matrix
    return jnp.moveaxis(each_matrix(jnp.linalg.inv, jnp.moveaxis(matrix, -1, 0)), 0, -1)
