"""The arithmetic that a recipe is written in.

A `Value` stands for a number for each atom, such as a column or a fitted value, or for each draw, such as a mean.
An atom's value is computed in two parts. The fixed part is what all draws agree on, and is worked out once in
float64. Only the small rest varies from draw to draw, so float32 serves for it whatever the data's origin.
"""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeAlias

import jax.numpy as jnp

from tajax.data.expressions import Expression
from tajax.numerics.arrays import Array
from tajax.numerics.atoms import Atoms

_LINEAR = ("add", "subtract", "negative", "where")


@dataclasses.dataclass(frozen=True)
class Value:
    """Its expression's names are "input 2", "estimate 0 1" (an entry of a stage), or a stage's prediction."""

    expression: Expression

    @classmethod
    def named(cls, *parts: str | int) -> "Value":
        return cls(Expression.name(" ".join(map(str, parts))))

    def __add__(self, other: "Value | float") -> "Value":
        return apply("add", self, other)

    def __sub__(self, other: "Value | float") -> "Value":
        return apply("subtract", self, other)

    def __mul__(self, other: "Value | float") -> "Value":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return apply("divide", self, other)

    def __neg__(self) -> "Value":
        return apply("negative", self)

    def __invert__(self) -> "Value":
        """The complement of an indicator."""
        return apply("subtract", 1, self)


def apply(operation: str, *operands: Value | float) -> Value:
    parts = (x.expression if isinstance(x, Value) else Expression.number(x) for x in operands)
    return Value(Expression(operation, tuple(parts)))


def where(indicator: Value, then: Value | float, otherwise: Value | float) -> Value:
    return apply("where", indicator, then, otherwise)


def leaf(name: str) -> tuple[str, int]:
    """What a name stands for, and the number of its input or stage."""
    kind, number, *_ = name.split()
    return kind, int(number)


def varies(expression: Expression) -> bool:
    return any(leaf(name)[0] != "input" for name in expression.names())


def fixed_part(expression: Expression, of_leaf: Callable[[str], Array | None], xp: ModuleType) -> Array | None:
    """None stands for 0."""
    if (name := expression.plain_name) is not None:
        return of_leaf(name)
    if not varies(expression):
        return expression.evaluate({name: of_leaf(name) for name in expression.names()}, xp)
    if expression.operation not in _LINEAR:
        return None
    parts = [fixed_part(operand, of_leaf, xp) for operand in expression.operands]
    if all(part is None for part in parts):
        return None
    return getattr(xp, expression.operation)(*(0.0 if part is None else part for part in parts))


@dataclasses.dataclass(frozen=True)
class Given:
    """Some atoms, with the unknowns of the stages that have been solved."""

    atoms: Atoms
    unknowns: Sequence[Array]
    computed: dict[Expression, Array] = dataclasses.field(default_factory=dict)


Varying: TypeAlias = Callable[[Given], Array]


def varying_part(
    expression: Expression, of_leaf: Callable[[str], Varying], rounded: Callable[[Expression], Array | None]
) -> Varying:
    """The rest, for an expression that `varies`. `rounded` gives a fixed part in the type of the weights."""
    is_linear = expression.operation in _LINEAR

    def operand(index: int, part: Expression) -> Callable[[Given], Array | float]:
        is_whole = not is_linear or (expression.operation, index) == ("where", 0)
        fixed = rounded(part) if is_whole else None
        if not varies(part):
            return lambda given: 0.0 if fixed is None else fixed
        rest = varying_part(part, of_leaf, rounded)
        return rest if fixed is None else lambda given: fixed + rest(given)

    operands = [operand(*item) for item in enumerate(expression.operands)]
    predict = None if expression.plain_name is None else of_leaf(expression.plain_name)

    def compute(given: Given) -> Array:
        if expression not in given.computed:
            parts = [part(given) for part in operands]
            given.computed[expression] = predict(given) if predict else getattr(jnp, expression.operation)(*parts)
        return given.computed[expression]

    return compute
