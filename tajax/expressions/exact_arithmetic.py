"""Evaluate an expression on point masses, so that results that are equal on paper are equal in float64."""

from collections.abc import Mapping

import numpy as np

from tajax.engine.rounding import Rounded
from tajax.expressions.expression import Expression

COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")


def _applied(expression: Expression, operands: list[np.ndarray]) -> np.ndarray:
    names = [str(index) for index in range(len(operands))]
    operation = Expression(expression.operation, tuple(map(Expression.name, names)))
    return operation.evaluate(dict(zip(names, operands, strict=True)), np)


def evaluate_exactly(expression: Expression, named: Mapping[str, Rounded]) -> Rounded:
    """Each step carries its rounding error on. Two numbers within their errors of each other compare as equal."""
    if expression.plain_name is not None:
        return named[expression.plain_name]
    if not expression.operands:
        return Rounded.of(expression.evaluate({}, np))
    operands = [evaluate_exactly(operand, named) for operand in expression.operands]
    values = [operand.values for operand in operands]
    with np.errstate(all="ignore"):
        if expression.operation in COMPARISONS:
            left, right = operands
            values[0] = np.where(np.abs(left.values - right.values) <= left.errors + right.errors, *values[::-1])
        result = Rounded.of(_applied(expression, values))
        if expression.operation in (*COMPARISONS, "floor") or expression.operation.startswith("logical_"):
            return result
        errors = result.errors
        for index, operand in enumerate(operands):
            # A long step, scaled back, since one of the error's own size would be lost in the result's rounding.
            moved = [*values[:index], operand.values + 1024 * operand.errors, *values[index + 1 :]]
            errors = errors + np.nan_to_num(np.abs(_applied(expression, moved) - result.values), posinf=0) / 1024
    return Rounded(result.values, errors).shortened()


def evaluate_with_ties(expression: Expression, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """For rows that are to be sorted: values that differ only by rounding come out as one."""
    named = {name: Rounded.of_data(values) for name, values in columns.items()}
    return evaluate_exactly(expression, named).merged()
