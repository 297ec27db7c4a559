"""Many small linear systems at once, with the batch on the last axis so that it fills the vector lanes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_UNROLL_UP_TO = 3


def pair_products(x: Array) -> Array:
    """x[i]·x[j] for i ≥ j along the first axis: the distinct entries of an outer product."""
    first, second = np.tril_indices(len(x))
    return x[first] * x[second]


def symmetric(packed: Array) -> Array:
    """(p(p+1)/2, ...) in the order of `pair_products` to (p, p, ...)."""
    size = int(np.sqrt(2 * len(packed)))
    index = np.zeros((size, size), int)
    index[np.tril_indices(size)] = np.arange(len(packed))
    return packed[np.maximum(index, index.T)]


def apply(matrix: Array, vector: Array) -> Array:
    """(p, q, batch) times (q, batch)."""
    if len(vector) <= 2 * _UNROLL_UP_TO:
        return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])
    return jnp.sum(matrix * vector, axis=1)


def invert_with_ridge(gram: Array, ridge: Array) -> tuple[Array, Array]:
    """Invert `gram + ridge·I` for Gram matrices (p, p, batch) by the sweep operator.

    Also returns the largest variance inflation factor, which tells how many digits the inverse has lost.
    """
    size = len(gram)
    matrix = gram + ridge * np.eye(size, dtype=gram.dtype)[:, :, None]
    rows = jnp.arange(size)[:, None]

    def sweep(k: Array | int, a: Array) -> Array:
        # No true pivot is below the ridge, but rounding can push one there.
        reciprocal = 1 / jnp.maximum(a[k, k], ridge)
        column = jnp.where(rows == k, -1, a[k])
        rest = jnp.where((rows == k)[:, None] | (rows == k), 0, a)
        return rest - column[:, None] * (column * reciprocal)

    swept = matrix
    if size <= _UNROLL_UP_TO:
        for k in range(size):
            swept = sweep(k, swept)
    else:
        swept = lax.fori_loop(0, size, sweep, swept)
    diagonal = np.arange(size)
    return -swept, jnp.max(jnp.abs(swept[diagonal, diagonal]) * matrix[diagonal, diagonal], axis=0)


def invert(matrix: Array) -> Array:
    """Invert general matrices (p, p, batch). A singular one gives NaN or infinity."""
    if len(matrix) == 1:
        return 1 / matrix
    return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrix, -1, 0)), 0, -1)
