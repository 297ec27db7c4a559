"""A row's value inside a kernel, computed in two parts.

The fixed part is what all draws agree on, and is worked out once in float64. Only the small rest varies from draw to
draw, so float32 serves for it whatever the data's origin.
"""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp

from tajax.engine.arrays import Array
from tajax.engine.atoms import Atoms
from tajax.expressions.expression import Expression
from tajax.recipes.values import Leaf, varies


def _is_linear(expression: Expression) -> bool:
    """Whether the operation can be applied to each part by itself."""
    if expression.operation == "where":
        return not varies(expression.operands[0])
    return expression.operation in ("add", "subtract", "negative")


def fixed_part(expression: Expression, of_leaf: Callable[[Leaf], Array | None], xp: ModuleType) -> Array | None:
    """None stands for 0."""
    if (name := expression.plain_name) is not None:
        return of_leaf(Leaf.named(name))
    if not varies(expression):
        return expression.evaluate({name: of_leaf(Leaf.named(name)) for name in expression.names()}, xp)
    if not _is_linear(expression):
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
    expression: Expression, of_leaf: Callable[[Leaf], Varying], rounded: Callable[[Expression], Array | None]
) -> Varying:
    """The rest, for an expression that `varies`. `rounded` gives a fixed part in the type of the weights."""
    operation, is_linear = expression.operation, _is_linear(expression)

    def operand(index: int, part: Expression) -> Callable[[Given], Array | float]:
        is_whole = not is_linear or (operation, index) == ("where", 0)
        fixed = rounded(part) if is_whole else None
        if not varies(part):
            return lambda given: 0.0 if fixed is None else fixed
        rest = varying_part(part, of_leaf, rounded)
        return rest if fixed is None else lambda given: fixed + rest(given)

    operands = [operand(*item) for item in enumerate(expression.operands)]
    predict = None if expression.plain_name is None else of_leaf(Leaf.named(expression.plain_name))

    def operate(given: Given) -> Array:
        function = jax.nn.sigmoid if operation == "expit" else getattr(jnp, operation)
        result = function(*(part(given) for part in operands))
        return result.astype(given.atoms.weights.dtype) if result.dtype == bool else result

    def compute(given: Given) -> Array:
        if expression not in given.computed:
            given.computed[expression] = (predict or operate)(given)
        return given.computed[expression]

    return compute
