"""The range of an expression, from the ranges of its operands. It may be too wide, but never too narrow."""

import itertools
from collections.abc import Sequence

import numpy as np

from tajax.engine.arrays import UNBOUNDED, Bounds
from tajax.expressions.expression import LOGARITHMS, Expression

_LEAST_ARGUMENT = dict.fromkeys((*LOGARITHMS, "sqrt"), 0.0) | {"log1p": -1.0}
# These are monotone in each operand, so their extremes lie at corners.
_MONOTONE = {"add", "subtract", "multiply", "divide", "negative", "positive", "maximum", "minimum", *_LEAST_ARGUMENT}
_MONOTONE |= {"exp", "expm1", "expit", "tanh", "floor"}


def range_of(expression: Expression, operands: Sequence[Bounds]) -> Bounds:
    operation = expression.operation
    choices = [list(each) for each in operands]
    if operation == "number":
        return expression.value, expression.value
    if operation == "multiply" and expression.operands[0] == expression.operands[1]:
        return range_of(Expression("power"), [operands[0], (2.0, 2.0)])
    if operation in ("sin", "cos"):
        return -1.0, 1.0
    if operation == "where":
        return min(operands[1][0], operands[2][0]), max(operands[1][1], operands[2][1])
    if operation == "divide" and operands[1][0] < 0 <= operands[1][1]:
        return UNBOUNDED
    if operation in ("abs", "power"):
        (low, high), exponent = operands[0], operands[-1]
        if operation == "power" and low < 0 and not (exponent[0] == exponent[1] >= 0):
            return UNBOUNDED
        choices[0] += [0.0] * (low < 0 < high)
    elif operation in _LEAST_ARGUMENT:
        choices[0] = [max(end, _LEAST_ARGUMENT[operation]) for end in operands[0]]
    elif operation not in _MONOTONE:
        return 0.0, 1.0  # a comparison, or logic
    if operation == "divide":
        choices[1][0] += 0.0  # a divisor that starts at −0 would flip the sign of infinity
    corners = dict(zip("ab", np.array(list(itertools.product(*choices)), float).T, strict=False))
    with np.errstate(all="ignore"):
        values = Expression(operation, tuple(map(Expression.name, corners))).evaluate(corners, np)
    return UNBOUNDED if np.isnan(values).all() else (float(np.nanmin(values)), float(np.nanmax(values)))
