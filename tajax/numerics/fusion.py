"""Keep XLA's CPU compiler from fusing what it then cannot vectorise.

Left alone, it pulls a whole chain of work into a concatenation or a broadcast, and then computes every element
one at a time, once for each use. That is ten times slower than storing the array. A GPU needs no such help.
"""

from collections.abc import Iterable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from tajax.numerics.runtime import on_cpu

T = TypeVar("T")


def pin(arrays: T) -> T:
    """Compute a pytree of arrays once, and store it."""
    return lax.optimization_barrier(arrays) if on_cpu() else arrays


def joined(arrays: Iterable[Array]) -> Array:
    return pin(jnp.concatenate(pin(list(arrays))))


def stacked(arrays: Iterable[Array]) -> Array:
    return joined(array[None] for array in pin(list(arrays)))
