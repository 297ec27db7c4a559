"""The arithmetic that a recipe is written in.

A `RowValue` has a number for each row, such as a column or a fitted value. A `DrawValue` has one for each draw, such
as a mean. A stage turns the first into the second, and arithmetic never mixes the two.
"""

import dataclasses
import numbers
from typing import NamedTuple, NoReturn, Self, TypeVar

from tajax.errors import TajaxError
from tajax.expressions.expression import ARITIES, Expression


class Leaf(NamedTuple):
    """What a name in a value's expression stands for."""

    kind: str  # "input", "estimate", or the kind of a stage's prediction
    number: int  # of the input or the stage
    entry: int = 0  # among the stage's estimates

    @classmethod
    def named(cls, name: str) -> "Leaf":
        kind, number, entry = name.split()
        return cls(kind, int(number), int(entry))

    @property
    def name(self) -> str:
        return f"{self.kind} {self.number} {self.entry}"


def leaves(expression: Expression) -> list[Leaf]:
    return [Leaf.named(name) for name in expression.names()]


def varies(expression: Expression) -> bool:
    """Whether it rests on a stage, and so differs from draw to draw."""
    return any(leaf.kind != "input" for leaf in leaves(expression))


@dataclasses.dataclass(frozen=True)
class _Value:
    expression: Expression

    __array_ufunc__ = None  # so that a NumPy number on the left defers to the operators here

    def __add__(self, other: Self | float) -> Self:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Self:
        return apply("add", other, self)

    def __sub__(self, other: Self | float) -> Self:
        return apply("subtract", self, other)

    def __rsub__(self, other: float) -> Self:
        return apply("subtract", other, self)

    def __mul__(self, other: Self | float) -> Self:
        return apply("multiply", self, other)

    def __rmul__(self, other: float) -> Self:
        return apply("multiply", other, self)

    def __truediv__(self, other: Self | float) -> Self:
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> Self:
        return apply("divide", other, self)

    def __pow__(self, other: Self | float) -> Self:
        return apply("power", self, other)

    def __rpow__(self, other: float) -> Self:
        return apply("power", other, self)

    def __neg__(self) -> Self:
        return apply("negative", self)

    def __pos__(self) -> Self:
        return self

    def __abs__(self) -> Self:
        return apply("abs", self)

    def __lt__(self, other: Self | float) -> Self:
        return apply("less", self, other)

    def __le__(self, other: Self | float) -> Self:
        return apply("less_equal", self, other)

    def __gt__(self, other: Self | float) -> Self:
        return apply("greater", self, other)

    def __ge__(self, other: Self | float) -> Self:
        return apply("greater_equal", self, other)

    def __and__(self, other: Self) -> Self:
        return apply("logical_and", self, other)

    def __or__(self, other: Self) -> Self:
        return apply("logical_or", self, other)

    def __invert__(self) -> Self:
        """The complement of an indicator."""
        return 1 - self

    def __bool__(self) -> NoReturn:
        raise TajaxError("A recipe's value is many numbers, so it is neither true nor false. Use where, & and |.")


class RowValue(_Value):
    """A number for each row, and for each atom of a base."""

    @classmethod
    def of_input(cls, number: int) -> "RowValue":
        return cls(Expression.name(Leaf("input", number).name))

    @classmethod
    def predicted(cls, kind: str, stage: int) -> "RowValue":
        return cls(Expression.name(Leaf(kind, stage).name))


class DrawValue(_Value):
    """A number for each draw of F."""

    @classmethod
    def estimated(cls, stage: int, entry: int) -> "DrawValue":
        return cls(Expression.name(Leaf("estimate", stage, entry).name))


V = TypeVar("V", bound=_Value)


def apply(operation: str, *operands: V | float) -> V:
    """Any function that a formula may call, such as "log" or "maximum"."""
    if ARITIES.get(operation) != len(operands):
        raise TajaxError(f"A recipe has no operation {operation!r} of {len(operands)} value(s).")
    kinds, parts = set[type[V]](), []
    for operand in operands:
        if isinstance(operand, _Value):
            kinds.add(type(operand))
            parts.append(operand.expression)
        elif isinstance(operand, numbers.Real) and not isinstance(operand, bool):  # `==` of two values gives a bool
            parts.append(Expression.number(operand))
        else:
            raise TajaxError(
                f"A recipe's arithmetic takes values and numbers, not {operand!r:.60}. Get a column from the sample, "
                'and write apply("equal", a, b) for a == b.'
            )
    if len(kinds) != 1:
        raise TajaxError(
            "Arithmetic needs values of one kind: all for each row, or all for each draw. Average the rows' value "
            "first, as in average(sample, y * y) - average(sample, y) ** 2."
        )
    return kinds.pop()(Expression(operation, tuple(parts)))


def where(indicator: V, then: V | float, otherwise: V | float) -> V:
    return apply("where", indicator, then, otherwise)


def of_rows(value: object) -> Expression:
    """The expression of what a stage was given, which must be a value of the rows."""
    if not isinstance(value, RowValue):
        found = "one for each draw" if isinstance(value, DrawValue) else f"{value!r:.60}"
        raise TajaxError(f"A stage takes a value for each row, such as sample.column gives, and not {found}.")
    return value.expression
