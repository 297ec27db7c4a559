"""NumPy's products and sums for arrays that may have a first axis of data sets.

Each data set gets a call of BLAS to itself, so its result does not depend on the others.
"""

import numpy as np

from tajax.engine.arrays import Array


def vecmat(vector: Array, matrix: Array) -> np.ndarray:
    return np.asarray(vector[..., None, :] @ matrix)[..., 0, :]


def matvec(matrix: Array, vector: Array) -> np.ndarray:
    return np.asarray(matrix @ vector[..., None])[..., 0]


def weighted_gram(x: np.ndarray, weights: Array) -> np.ndarray:
    """Σ weights·x xᵀ over the rows of x (terms, rows)."""
    return (x * np.asarray(weights)[..., None, :]) @ x.mT


def per_row(numbers: Array | np.float64 | float) -> np.ndarray:
    """One number for each data set, in the shape that broadcasts against its rows."""
    return np.asarray(numbers)[..., None]


def totals(codes: np.ndarray, values: Array | float, size: int) -> np.ndarray:
    """The sum of the rows' values for each code below `size`."""
    codes, values = np.broadcast_arrays(codes, values)
    if codes.ndim == 1:
        return np.bincount(codes, values, size)
    shifted = codes + size * np.arange(len(codes))[:, None]
    return np.bincount(shifted.ravel(), values.ravel(), size * len(codes)).reshape(-1, size)
