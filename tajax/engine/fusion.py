"""Keep XLA's CPU compiler from fusing what it then cannot vectorise.

Left alone, it pulls a whole chain of work into a concatenation or a broadcast, and then computes every element
one at a time, once for each use. That is ten times slower than storing the array. A GPU needs no such help.
"""

from collections.abc import Iterable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax

from tajax.engine.arrays import Array
from tajax.engine.runtime import on_cpu

T = TypeVar("T")


def materialise(arrays: T) -> T:
    """Compute a pytree of arrays once, and store it."""
    return lax.optimization_barrier(arrays) if on_cpu() else arrays


def unaliased(array: Array) -> Array:
    """Store an array in a shape of its own, so that what is computed from it cannot overwrite it.

    An operation that writes over its input fails the compiled loop's test for overlap, and runs unvectorised.
    """
    return materialise(jnp.concatenate(materialise([array, array[:1]])))[:-1] if on_cpu() and array.ndim > 1 else array


def joined(arrays: Iterable[Array]) -> Array:
    return materialise(jnp.concatenate(materialise(list(arrays))))


def stacked(arrays: Iterable[Array]) -> Array:
    return joined(array[None] for array in materialise(list(arrays)))
