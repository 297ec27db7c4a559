"""A statement about the parameters, such as "ate > 0", and a rule that decides by its probability."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tajax.engine.point_masses import merged_with_errors, point_masses
from tajax.errors import TajaxError, number_between
from tajax.expressions.exact_arithmetic import COMPARISONS, evaluate_exactly
from tajax.expressions.expression import Expression, one_parameter, parse_expression


def _is_a_statement(expression: Expression) -> bool:
    if expression.operation.startswith("logical_"):
        return all(map(_is_a_statement, expression.operands))
    return expression.operation in COMPARISONS


@dataclasses.dataclass(frozen=True)
class Condition:
    text: str
    expression: Expression

    @classmethod
    def of(cls, text: object) -> "Condition":
        if not isinstance(text, str):
            raise TajaxError(f'A condition must be text such as "ate > 0", not {text!r:.60}.')
        expression = parse_expression(text)
        if not (_is_a_statement(expression) and expression.is_one_number and expression.names()):
            raise TajaxError(f'{text!r:.80} must compare parameters, as "ate > 0" or "0.8 < ratio < 1.25" do.')
        return cls(text, expression)

    def parameters(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that it is about."""
        return [one_parameter(name, names) for name in self.expression.names()]

    def holds(self, theta: Mapping[str, np.ndarray]) -> np.ndarray:
        named = zip(self.expression.names(), self.parameters(list(theta)), strict=True)
        values = {written: np.asarray(theta[name], float) for written, name in named}
        masses = {name: point_masses(draws) for name, draws in values.items()}
        discrete = {name for name in values if masses[name].exist}
        with np.errstate(all="ignore"):
            self._check(self.expression, values, discrete)
            if not discrete:
                return self.expression.evaluate(values, np) != 0
        rounded = {name: merged_with_errors(values[name], masses[name]) for name in values}
        return evaluate_exactly(self.expression, rounded).values != 0

    def _check(self, part: Expression, values: Mapping[str, np.ndarray], discrete: set[str]) -> None:
        """A comparison with NaN, or an equality of real numbers, would be false without a word."""
        if part.operation not in COMPARISONS:
            for operand in part.operands:
                self._check(operand, values, discrete)
            return
        left, right = (operand.evaluate(values, np) for operand in part.operands)
        if (undefined := np.isnan(left) | np.isnan(right)).any():
            raise TajaxError(
                f"{self.text!r:.80} has no value in {np.sum(undefined):,} draw(s), as where it takes the log or the "
                "root of a negative number. Compare the parameters themselves."
            )
        if part.operation not in ("equal", "not_equal") or np.size(left - right) == 1 or np.any(left == right):
            return
        if not discrete.issuperset(part.names()) and np.any(left % 1 + right % 1):
            raise TajaxError(
                f"{self.text!r:.80} asks for one exact value of a continuous parameter, which no draw has. Ask for a "
                "range, or for the bayes_factor of that value."
            )


class Rule(NamedTuple):
    """Success is a posterior probability of the condition above the threshold."""

    condition: Condition
    threshold: float

    @classmethod
    def of(cls, rule: object) -> "Rule":
        if isinstance(rule, str) or not isinstance(rule, Sequence) or len(rule) != 2:
            raise TajaxError(
                f'success must be a condition and a probability, as in ("ate > 0", 0.975), not {rule!r:.60}.'
            )
        return cls(Condition.of(rule[0]), number_between("The threshold of the probability", rule[1], 0, 1))

    def __str__(self) -> str:
        return f"P({self.condition.text}) > {self.threshold:g}"
