"""What a recipe reads of an atom: expressions of its columns, computed where a kernel need not know them.

For the rows that is the host. For the atoms of a base it is a `Program`, whose instructions are arguments of the
kernel. Either way, no column's name and no formula is compiled.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.data.table import Table
from tajax.engine.arrays import Array, Columns, Index
from tajax.engine.atoms import Inputs, RowDesign, Rows, Strata
from tajax.engine.fusion import joined, materialise, stacked
from tajax.engine.linalg import combine
from tajax.engine.padding import pad, padded_rows
from tajax.engine.runtime import pytree
from tajax.expressions.expression import ARITIES, Expression

_OPERATIONS = ("number", *ARITIES)
_LARGE_STRATUM = 200  # from here Exp(1) factors, which cost a twentieth, give an sd within 0.5% of the design's
_ONE = Expression.number(1)


@pytree
class Whitening:
    """Makes terms uncorrelated, with unit variance. It maps the padding to 0."""

    centre: Array
    matrix: Array  # lower triangular

    def __call__(self, terms: Array) -> Array:
        if len(terms) <= 4:
            centred: list[Array] = [term - centre for term, centre in zip(terms, self.centre, strict=True)]
            return stacked(combine(centred[: i + 1], self.matrix[i]) for i in range(len(terms)))
        return materialise(jnp.tensordot(self.matrix, materialise(terms - self.centre[:, None, None]), axes=1))


@dataclasses.dataclass(frozen=True, eq=False)
class Input:
    expressions: tuple[Expression, ...]
    size: int  # with the padding
    whitening: Whitening | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for expression in self.expressions for name in expression.names()))

    def on(self, columns: Columns) -> np.ndarray:
        """(expressions, rows) on the host, without the padding."""
        count = len(self.expressions)
        *batch, rows = next(iter(columns.values())).shape
        values = np.empty((*batch, count, rows))
        with np.errstate(all="ignore"):
            for index, expression in enumerate(self.expressions):
                values[..., index, :] = expression.evaluate(columns, np)
        if self.whitening is None:
            return values
        values -= self.whitening.centre[..., :count, None]
        return np.asarray(self.whitening.matrix[..., :count, :count]) @ values


def _design_of(table: Table, size: int) -> RowDesign:
    layout, strata = table.layout, None
    assert layout is not None and table.units is not None and table.weights is not None
    count, sizes = padded_rows(len(layout)), layout.sizes
    is_large = sizes.min() >= _LARGE_STRATUM
    if layout.is_survey and (len(sizes) > 1 or layout.fractions.any() or not is_large):
        room, units = padded_rows(len(sizes) + 1), np.arange(len(layout))
        shapes = np.where(sizes > 1, (sizes - 2) / sizes, 1)[layout.strata]
        partners = np.where(shapes == 0, 2 * np.searchsorted(layout.strata, layout.strata) + 1 - units, units)
        strata = Strata(
            pad(layout.strata.astype(np.int32), count, fill=room - 1),
            pad(sizes.astype(float), room),
            pad(np.sqrt(1 - layout.fractions), room),
            None if is_large else pad(shapes, count, fill=1),
            pad(partners.astype(np.int32), count),
        )
    units = np.where(table.weights > 0, table.units, 0).astype(np.int32)  # a batch has its padding already
    return RowDesign(pad(units, size), pad(table.weights, size), strata, count)


def rows_of(inputs: Sequence[Input], table: Table, size: int) -> Rows:
    def padded(one: Input) -> np.ndarray:
        values = pad(one.on(table.columns), one.size, size)
        values[..., len(table) :] = values[..., len(table) - 1, None]
        return values

    count = np.int64(len(table)) if table.sizes is None else table.sizes
    if table.layout is not None:
        return Rows(tuple(map(padded, inputs)), count, design=_design_of(table, size))
    counts = None if table.counts is None else pad(table.counts, size)
    return Rows(tuple(map(padded, inputs)), count, counts, np.int64(0 if counts is None else len(table)))


def _branch(operation: str) -> Callable[..., Array]:
    if operation == "number":
        return lambda number, *operands: jnp.full_like(operands[0], number)
    expression = Expression(operation, tuple(map(Expression.name, "abc"[: ARITIES[operation]])))
    return lambda _, *operands: expression.evaluate(dict(zip("abc", operands, strict=True)), jnp)


@pytree
class Program:
    """Computes inputs from columns. Its registers hold the columns, then 1, then each instruction's result."""

    instructions: Array  # (padded length, 4): an operation and the registers of its operands
    numbers: Array  # (padded length,): what an instruction "number" gives
    length: Index
    outputs: tuple[Array, ...]  # the registers of each input
    whitenings: tuple[Whitening | None, ...]

    @classmethod
    def of(cls, inputs: Sequence[Input], columns: Sequence[str], width: int) -> "Program":
        """For these columns, padded to `width`. One that is absent reads as 1, as an omitted indicator should."""
        instructions: list[list[int]] = []
        numbers: list[float] = []

        @functools.cache
        def register(expression: Expression) -> int:
            operation, operands = expression.operation, expression.operands
            if (name := expression.plain_name) is not None or expression == _ONE:
                return columns.index(name) if name in columns else width
            if operation == "power" and operands[1].value in (2, 3, 4):
                lower = Expression("power", (operands[0], Expression.number(operands[1].value - 1)))
                return register(Expression("multiply", (operands[0], lower)))
            if operation == "power" and operands[1] == _ONE:
                return register(operands[0])
            instructions.append([_OPERATIONS.index(operation), *map(register, operands), 0, 0, 0][:4])
            numbers.append(expression.value if isinstance(expression.value, float) else 0.0)
            return width + len(instructions)

        outputs = tuple(pad(np.array([*map(register, one.expressions)]), one.size, fill=width) for one in inputs)
        size = len(instructions) and max(16, 2 ** (len(instructions) - 1).bit_length())
        return cls(
            pad(np.array(instructions, np.int32).reshape(-1, 4), size, 4),
            pad(np.array(numbers), size),
            np.int64(len(instructions)),
            outputs,
            tuple(one.whitening for one in inputs),
        )

    def __call__(self, columns: Array) -> Inputs:
        """From (width, atoms, draws)."""
        registers = joined([columns, jnp.ones((1 + len(self.numbers), *columns.shape[1:]))])

        def step(index: Array, registers: Array) -> Array:
            operation, *operands = self.instructions[index]
            branches = [_branch(name) for name in _OPERATIONS]
            result = lax.switch(operation, branches, self.numbers[index], *(registers[j] for j in operands))
            return lax.dynamic_update_index_in_dim(registers, result, len(columns) + 1 + index, 0)

        if len(self.numbers):
            registers = lax.fori_loop(0, self.length, step, registers)
        picked = (materialise(jnp.asarray(registers).at[output].get(mode="clip")) for output in self.outputs)
        return tuple(x if whiten is None else whiten(x) for x, whiten in zip(picked, self.whitenings, strict=True))
