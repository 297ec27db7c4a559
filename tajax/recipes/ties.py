"""Which parameters a formula ties to others, as `ratio = mean[1] / mean[0]` does."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from tajax.expressions.expression import Expression


def _size(expression: Expression) -> int:
    return 1 + sum(map(_size, expression.operands))


def _in_terms_of(expression: Expression, free: dict[Expression, int]) -> Expression | None:
    """With each free parameter named by its index; None if it needs an estimate that is no parameter."""
    if expression in free:
        return Expression.name(str(free[expression]))
    operands = [found for part in expression.operands if (found := _in_terms_of(part, free)) is not None]
    if expression.plain_name is not None or len(operands) < len(expression.operands):
        return None
    return dataclasses.replace(expression, operands=tuple(operands))


class Ties(NamedTuple):
    formulas: dict[int, Expression]  # of each derived parameter, from the free ones, which are named by their indices
    # Estimates that are no parameters, but through which some are tied: the chances of a win and of a loss give the
    # win ratio and the net benefit their common sign.
    parts: list[Expression]

    @classmethod
    def among(cls, parameters: Sequence[Expression]) -> "Ties":
        free, formulas = dict[Expression, int](), {}
        for index in sorted(range(len(parameters)), key=lambda index: _size(parameters[index])):
            if (formula := _in_terms_of(parameters[index], free)) is None:
                free[parameters[index]] = index
            else:
                formulas[index] = formula
        uses = collections.Counter(name for each in free for name in each.names())
        tied = (each for each in free if any(uses[name] > 1 for name in each.names()))
        estimates = dict.fromkeys(Expression.name(name) for each in tied for name in each.names())
        return cls(formulas, [each for each in estimates if each not in free])
