"""The few sizes that kernels are compiled for. Rows past the last weigh nothing, and terms past the last are 0."""

import math

import numpy as np

from tajax.engine.arrays import Array


def _rounded_up(count: int, sizes_per_doubling: int, least_step: int) -> int:
    step = max(2 ** (count - 1).bit_length() // (2 * sizes_per_doubling), least_step)
    return -(-count // step) * step


def padded_rows(count: int, is_fine: bool = False) -> int:
    """16, 24, 32, 48, … 384, 512, and from there in steps of at most a quarter, as the rows then take all the time."""
    return max(_rounded_up(count, 4 if is_fine or count > 512 else 2, 8), 16)


def padded_terms(count: int) -> int:
    """1, 2, 4, 6, 8, 12, 16, 20, … 32, 40: closely spaced, as the time grows with the square of the terms."""
    return 1 if count == 1 else _rounded_up(count, 4, 2 if count <= 8 else 4)


def power_of_two_from(value: float) -> float:
    return 2.0 ** math.ceil(math.log2(value))


def pad(array: Array, *shape: int, fill: float = 0) -> np.ndarray:
    """To this shape in its last axes."""
    padded = np.full((*array.shape[: array.ndim - len(shape)], *shape), fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
