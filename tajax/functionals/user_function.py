"""What the functionals that take a user's JAX function share: its columns, its parameters and its errors."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Needs, Table
from tajax.errors import TajaxError, one_line, unknown
from tajax.functionals.interface import UNBOUNDED, Bounds, Functional, column_name
from tajax.numerics.runtime import precise


@dataclasses.dataclass(frozen=True)
class Layout:
    """How named scalars and vectors lie in one flat vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, values: Mapping[str, Any], what: str) -> "Layout":
        shapes = tuple((str(name), tuple(np.shape(value))) for name, value in values.items())
        if not shapes or any(len(shape) > 1 or shape == (0,) for _, shape in shapes):
            raise TajaxError(f"{what} must name at least one parameter, and each must be a number or a flat vector.")
        return cls(shapes)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            f"{name}[{index}]" if shape else name
            for name, shape in self.shapes
            for index in range(shape[0] if shape else 1)
        )

    def flatten(self, values: Mapping[str, Any], xp: Any = jnp) -> Any:
        return xp.concatenate([xp.asarray(values[name], dtype=float).reshape(-1) for name, _ in self.shapes])

    def unflatten(self, vector: Array) -> dict[str, Array]:
        values, offset = {}, 0
        for name, shape in self.shapes:
            values[name] = vector[offset : offset + shape[0]] if shape else vector[offset]
            offset += shape[0] if shape else 1
        return values

    def select(self, wanted: str | Sequence[str] | None) -> tuple[int, ...]:
        """The places of the wanted parameters. A vector's name stands for all of its entries."""
        if wanted is None:
            return tuple(range(len(self.names)))
        places: list[int] = []
        for name in [wanted] if isinstance(wanted, str) else wanted:
            found = [i for i, entry in enumerate(self.names) if name in (entry, entry.rpartition("[")[0])]
            if not found:
                raise unknown("parameter", name, self.names)
            places += found
        if not places:
            raise TajaxError("targets is empty. Name at least one parameter, or leave it out.")
        return tuple(dict.fromkeys(places))

    def bounds(self, given: Mapping[str, Bounds] | None) -> np.ndarray:
        bounds = np.array([UNBOUNDED] * len(self.names))
        for name, pair in (given or {}).items():
            if np.shape(pair) != (2,) or None in pair or not pair[0] < pair[1]:
                raise TajaxError(f"The bounds of {name!r} must be (lower, upper), such as (0, math.inf), not {pair!r}.")
            bounds[list(self.select(name))] = pair
        return bounds


class Row(Mapping[str, Any]):
    """The columns as the user's function sees them. It notes which are read, and explains a wrong name."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values, self.read = values, dict[str, None]()

    def __getitem__(self, name: str) -> Any:
        name = column_name(name, "A key of the row")
        if name not in self._values:
            raise unknown("column", name, self._values)
        self.read[name] = None
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except TajaxError:
        raise
    except Exception as error:  # the user's own code
        raise TajaxError(
            f"The function {getattr(function, '__name__', '')} failed ({one_line(error)}). It must use jax.numpy, "
            "and choose with jnp.where, not with `if`."
        ) from error


class UserFunctional(Functional):
    columns: Sequence[str] | None

    def try_function(self, row: Row) -> Any:
        """Call the user's function once, on scalar columns."""
        raise NotImplementedError

    def needs(self, available: Sequence[str]) -> Needs:
        if self.columns is not None:
            names = [self.columns] if isinstance(self.columns, str) else self.columns
            return Needs(either=tuple(map(column_name, names)))
        if not available:
            return Needs()
        seen: list[str] = []

        def trace(value: Array) -> None:
            row = Row(dict.fromkeys(filter(None, available), value))
            self.try_function(row)
            seen.extend(row.read)

        with precise():
            jax.eval_shape(trace, jax.ShapeDtypeStruct((), float))
        if not seen:
            raise TajaxError('The function reads no column. Read them by name, as in row["y"].')
        return Needs(either=tuple(seen))

    def roles(self, table: Table) -> None:
        return None
