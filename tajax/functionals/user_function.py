"""What the functionals that take a user's JAX function share: its columns, its parameters and its errors."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import TypeVar, cast

import jax
import numpy as np

from tajax.data.table import Needs, Table, find_column
from tajax.engine.arrays import UNBOUNDED, Array, Bounds
from tajax.engine.runtime import float64_with_jax_defaults
from tajax.errors import TajaxError, listed, one_line, unknown
from tajax.functionals.interface import Functional, column_name
from tajax.recipes.sample import Traits

R = TypeVar("R")


@dataclasses.dataclass(frozen=True)
class Layout:
    """How named scalars and vectors lie in one flat vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, values: Mapping[str, object], what: str) -> "Layout":
        shapes = tuple((str(name), tuple(np.shape(cast(Array, value)))) for name, value in values.items())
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

    def flatten(self, values: Mapping[str, object], xp: ModuleType) -> Array:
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
        indices: list[int] = []
        for name in [wanted] if isinstance(wanted, str) else wanted:
            found = [i for i, entry in enumerate(self.names) if name in (entry, entry.rpartition("[")[0])]
            if not found:
                raise unknown("parameter", name, self.names)
            indices += found
        if not indices:
            raise TajaxError("targets is empty. Name at least one parameter, or leave it out.")
        return tuple(dict.fromkeys(indices))

    def bounds(self, given: Mapping[str, Bounds] | None) -> list[Bounds]:
        bounds = [UNBOUNDED] * len(self.names)
        for name, pair in (given or {}).items():
            if np.shape(pair) != (2,) or None in pair or not pair[0] < pair[1]:
                raise TajaxError(f"The bounds of {name!r} must be (lower, upper), such as (0, math.inf), not {pair!r}.")
            for index in self.select(name):
                bounds[index] = float(pair[0]), float(pair[1])
        return bounds


class Row(Mapping[str, Array]):
    """The columns as the user's function sees them. It notes which are read, and explains a wrong name."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self._values = values
        self.read: dict[tuple[str, str], str] = {}  # the first spelling of each name, which the table will keep

    def __getitem__(self, name: str) -> Array:
        name = column_name(name, "A key of the row")
        if (found := find_column(name, self._values)) is None:
            raise unknown("column", name, self._values)
        self.read.setdefault((found, name.casefold()), name)
        return self._values[found]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and find_column(name, self._values) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def call(function: Callable[..., R], *arguments: object, is_estimator: bool = True) -> R:
    try:
        return function(*arguments)
    except TajaxError:
        raise
    except Exception as error:  # the user's own code
        other = " For NumPy, pandas or any other library, use a PythonEstimator." * is_estimator
        raise TajaxError(
            f"The function {getattr(function, '__name__', '')} failed ({one_line(error)}). It must use jax.numpy, "
            f"and choose with jnp.where, not with `if`.{other}"
        ) from error


def other_starts(start: np.ndarray, values: np.ndarray) -> Iterator[np.ndarray]:
    """Parameters of many sizes and signs, near the start and near 0, to try on rows with these values."""
    generator = np.random.default_rng(0)
    reach = 2 * np.abs(np.nan_to_num(values)).max()
    start = np.nan_to_num(start, posinf=0, neginf=0)
    for size in (1e-3, 0.1, 1, 10, 1e3, reach):
        for signs in (1, -1, *generator.choice([-1, 0, 1], (2, len(start)))):
            step = size * signs * generator.uniform(0.5, 1, len(start))
            yield from (step, start + step, np.sort(step))


def undefined_rows(what: str, table: Table, columns: Sequence[str], rows: np.ndarray) -> TajaxError:
    cells = {name: table.columns[name][rows][0] for name in columns}
    shown = listed([f"{name} = {value:g}" for name, value in cells.items()])
    mend = "Mend or remove such rows, or set them aside in the function with jnp.where."
    if rows.all():
        mend = "As that is every row, check the function itself and its domain."
    elif np.isnan(list(cells.values())).any():
        mend = "Set missing values aside with jnp.where, since 0 times NaN is NaN, and use jax.jacfwd for jax.grad."
    return TajaxError(
        f"The {what} is NaN or infinite in {table.where(rows)}, whatever parameters are tried. "
        f"{'The first' if rows.sum() > 1 else 'It'} has {shown}. {mend}"
    )


def column_names(given: object, argument: str) -> tuple[str, ...]:
    if given is None:
        return ()
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(column_name(name, f"Each of {argument}") for name in names)


class UserFunctional(Functional):
    columns: Sequence[str] | None
    may_be_missing: str | Sequence[str] | None

    def try_function(self, row: Row) -> None:
        """Call the user's function once, on scalar columns."""
        raise NotImplementedError

    def needs(self, available: Sequence[str]) -> Needs:
        if self.columns is None and not available:
            return Needs()
        read = self._columns_read(available) if self.columns is None else column_names(self.columns, "columns")
        gappy = []
        for name in column_names(self.may_be_missing, "may_be_missing"):
            if (found := find_column(name, read)) is None:
                raise unknown("column in may_be_missing:", name, read)
            gappy.append(found)
        return Needs(either=read, may_be_empty=tuple(gappy))

    def _columns_read(self, available: Sequence[str]) -> tuple[str, ...]:
        seen: list[str] = []

        def trace(value: Array) -> None:
            row = Row(dict.fromkeys(filter(None, available), value))
            self.try_function(row)
            seen.extend(row.read.values())

        with float64_with_jax_defaults():
            jax.eval_shape(trace, jax.ShapeDtypeStruct((), float))
        if not seen:
            raise TajaxError('The function reads no column. Read them by name, as in row["y"].')
        return tuple(seen)

    def columns_in(self, table: Table) -> tuple[str, ...]:
        """Those that it reads from a table that may have more, for further functionals."""
        return self.needs(list(table.columns)).columns if len(table.columns) > 1 else tuple(table.columns)

    @staticmethod
    def traits(size: int, atoms_needed: int) -> Traits:
        """Nothing is known of the function: not its outcomes, nor how light an atom may still move it."""
        return Traits(size, atoms_needed=atoms_needed, lightest_weight=1e-3, outcomes=None)
