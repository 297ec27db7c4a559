"""What every base and every random measure offers."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.numerics.atoms import Columns, Measure, SharedRows


class Marginal(Protocol):
    """The distribution of one column, as a pytree."""

    def log_prob(self, x: Array, /) -> Array: ...

    def cdf(self, x: Array, /) -> Array: ...


class Base:
    """The distribution of an atom that is not a row of the data. Subclasses are pytrees."""

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of an atom."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """How many standard normals go into one atom."""
        raise NotImplementedError

    def atoms(self, normals: Array, states: Array) -> dict[str, Array]:
        """Float64 columns shaped like `states`, from `normals` (width, ...) and further bits in `states`."""
        raise NotImplementedError

    def is_continuous(self, name: str) -> bool:
        """Whether a column is one that a grid rounds."""
        raise NotImplementedError

    def bounds(self, name: str) -> tuple[float, float]:
        raise NotImplementedError

    def marginal(self, name: str) -> Marginal | None:
        """A column's distribution, if it is independent of the others and its formulas can be trusted."""
        raise NotImplementedError

    def cauchy(self, name: str) -> tuple[float, float] | None:
        """The location and scale of a column that is Cauchy and independent of the others."""
        return None

    def finite_support(self) -> tuple[dict[str, np.ndarray], np.ndarray] | None:
        """All possible atoms and their probabilities, if they are few."""
        raise NotImplementedError

    def check_can_produce(self, table: Table, grid: dict[str, float]) -> None:
        raise NotImplementedError


class RandomMeasure:
    """A distribution of measures from which independent draws can be made. Subclasses are pytrees."""

    @property
    def own_atoms(self) -> int:
        raise NotImplementedError

    def block(self, states: Array, rows: SharedRows | None, featurise: Callable[[Columns], Any], dtype: Any) -> Measure:
        """One measure for each of the `states`, with weights of the given type."""
        raise NotImplementedError
