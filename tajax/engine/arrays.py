"""Names for the types that pass between the host and a kernel."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

# What is NumPy's on the host is JAX's inside a kernel, and much code serves both.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Array | np.float64
Index: TypeAlias = Array | np.int64 | int
State: TypeAlias = Array | np.uint64  # of the random generator
DType: TypeAlias = type[np.float32] | type[np.float64]
Columns: TypeAlias = Mapping[str, np.ndarray]
Bounds: TypeAlias = tuple[float, float]
PyTree: TypeAlias = Any  # any nesting of arrays, which Python's types cannot express
Carry: TypeAlias = PyTree  # of a loop inside a kernel

UNBOUNDED: Bounds = (-np.inf, np.inf)


class Marginal(Protocol):
    """The distribution of one column, as a pytree."""

    def log_prob(self, x: Array, /) -> Array: ...

    def cdf(self, x: Array, /) -> Array: ...
