"""Model formulas such as `y ~ x + I(x**2) + C(group)`.

Formulaic parses them. The terms are computed here, because Formulaic would execute their text, and because
they must be computed inside a kernel for the atoms of the base too.
"""

import dataclasses
import functools
import itertools
import math
import operator
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from tajax.data import limits
from tajax.data.expressions import ODD_NAME, Expression, normal_name, parse_call, parse_expression
from tajax.data.loading import check_level_count
from tajax.data.table import Needs, Table
from tajax.errors import TajaxError, one_line


@dataclasses.dataclass(frozen=True)
class Variable:
    """One side of a `:`."""

    label: str
    expression: Expression
    is_factor: bool = False  # written inside C()

    @property
    def needs(self) -> Needs:
        if (column := self.expression.plain_name) is None:
            return Needs.of(self.expression)
        return Needs(factors=(column,)) if self.is_factor else Needs(either=(column,))


@dataclasses.dataclass(frozen=True)
class Design:
    """The columns of a design matrix. Each is a product of values and of indicators of a level."""

    names: tuple[str, ...]
    products: tuple[tuple[tuple[Expression, float | None], ...], ...]
    factor_levels: tuple[tuple[str, Expression, tuple[float, ...]], ...] = ()

    @property
    def has_intercept(self) -> bool:
        return self.products[0] == ()

    def values(self, columns: Mapping[str, Any], xp: Any) -> list[Any]:
        """Each term, for columns of any one shape."""
        one = xp.ones(next(iter(columns.values())).shape)

        def value(expression: Expression, level: float | None) -> Any:
            values = expression.evaluate(columns, xp)
            return values if level is None else values == level

        return [functools.reduce(operator.mul, itertools.starmap(value, parts), one) for parts in self.products]

    def matrix(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.stack(self.values(columns, np))


@dataclasses.dataclass(frozen=True)
class Formula:
    text: str
    response: Variable | None
    terms: tuple[tuple[Variable, ...], ...]  # the intercept is the empty term

    @property
    def needs(self) -> Needs:
        needs = Needs() if self.response is None else Needs.of(self.response.expression)
        return functools.reduce(operator.or_, (part.needs for term in self.terms for part in term), needs)

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(name for term in self.terms for part in term for name in part.expression.names())

    def design(self, table: Table) -> Design:
        """Fix the levels of each factor from the data, and code them against the first level, as R does."""
        levels = {part: _levels(part, table) for term in self.terms for part in term}
        names: list[str] = []
        products = []
        spanned: set[frozenset[Variable]] = set()
        for term in self.terms:
            choices: list[list[tuple[str, float | None]]] = []
            for part in term:
                if (found := levels[part]) is None:
                    choices.append([(part.label, None)])
                    continue
                rest = frozenset(term) - {part}
                skip = rest in spanned
                spanned.add(rest)  # all levels together add up to the rest of the term
                choices.append([(f"{part.label}[{'T.' * skip}{label}]", value) for label, value in found[skip:]])
            spanned.add(frozenset(term))
            _check_term_count(len(names) + math.prod(map(len, choices)))
            for choice in itertools.product(*choices):
                names.append(":".join(label for label, _ in choice) or "Intercept")
                expressions = (part.expression.with_codes(table.levels) for part in term)
                products.append(tuple(zip(expressions, (value for _, value in choice), strict=True)))
        factors = tuple(
            (part.label, part.expression.with_codes(table.levels), tuple(value for _, value in found))
            for part, found in levels.items()
            if found is not None
        )
        return Design(tuple(names), tuple(products), factors)


def _levels(variable: Variable, table: Table) -> list[tuple[str, float]] | None:
    values = table.evaluate(variable.expression, f"The term {variable.label}")
    labels = table.levels.get(variable.expression.plain_name or "")
    if labels is None and not variable.is_factor:
        return None
    distinct = np.unique(values).tolist()
    check_level_count(variable.label, len(distinct))
    if len(distinct) == 1:
        raise TajaxError(f"The factor {variable.label} has only one level in the data. Remove it from the formula.")
    return [(labels[int(value)] if labels else f"{value:.15g}", value) for value in distinct]


def _check_term_count(count: float) -> None:
    if count > limits.TERMS:
        raise TajaxError(f"The formula makes more than {limits.TERMS} terms, which is the limit. Use fewer.")


@dataclasses.dataclass
class _Bracket:
    """Upper bounds on the number of terms within one pair of brackets."""

    finished: float = 0  # before the last plus
    current: float = 0  # since then
    last: float = 0  # in the latest operand
    joiner: str = "+"

    def add(self, symbol: str, size: float) -> None:
        if self.joiner in ("**", "^"):
            power = min(int(symbol[:3]), 20) if symbol.isdecimal() else 1
            self.current *= max(self.last, 2) ** max(power - 1, 0)
        elif self.joiner in ("*", "/", "in"):
            self.current = (self.current + 1) * (size + 1) - 1
        elif self.joiner == ":":
            self.current *= size
        else:
            self.finished, self.current = self.finished + self.current, size
        self.last = size


def _refuse_explosion(text: str) -> None:
    """Refuse the likes of `(a + b + …)**20` before the parser spends hours expanding it."""
    from formulaic.parser.algos.tokenize import tokenize

    brackets = [_Bracket()]
    for token in tokenize(text):
        if token.token in ("(", "["):
            brackets.append(_Bracket())
        elif token.token in (")", "]") and len(brackets) > 1:
            closed = brackets.pop()
            brackets[-1].add(token.token, closed.finished + closed.current)
        elif token.kind is not None and token.kind.value == "operator":
            brackets[-1].joiner = token.token
        else:
            brackets[-1].add(token.token, 1)
        _check_term_count(brackets[-1].current / 40)  # the bound counts each repeat of a term


def _with_aliases(text: str) -> tuple[str, list[str]]:
    """Hide odd names from the parser, which would rewrite a µ in them, or trip over a bracket."""
    names: list[str] = []

    def alias(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        if match[0] not in names:
            names.append(match[0])
        return f"_odd_{names.index(match[0])}_"

    return ODD_NAME.sub(alias, text), names


def _variable(factor: Any, text: str, odd_names: list[str]) -> Variable:
    label = re.sub(r"_odd_(\d+)_", lambda match: odd_names[int(match[1])] if odd_names else match[0], factor.expr)
    if factor.eval_method.value == "lookup":
        label = normal_name(label.strip("`"))
        return Variable(label, Expression.name(label))
    if factor.eval_method.value == "literal":
        raise TajaxError(f"Cannot read {text!r}: put arithmetic with {label} inside I(...).")
    if not re.match(r"C\s*\(", label):
        return Variable(label, parse_expression(label))
    call = parse_call(label, "C(group)")
    if len(call.arguments) != 1 or call.keywords:
        raise TajaxError(f"Cannot read {label!r}: C takes just a column. Its first level is the reference.")
    return Variable(label, call.arguments[0], is_factor=True)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    from formulaic import Formula as Parsed
    from formulaic.formula import SimpleFormula

    plain, odd_names = _with_aliases(text)
    try:
        _refuse_explosion(plain)
        with warnings.catch_warnings(action="ignore"):
            parsed: Any = Parsed(plain)
    except TajaxError:
        raise
    except Exception as error:  # the parser lets syntax, recursion and its own errors through
        raise TajaxError(
            f"Cannot read the formula {text[:200]!r} ({one_line(error)}). Write it like 'y ~ x + z'."
        ) from None
    left, right = (
        (None, parsed)
        if isinstance(parsed, SimpleFormula)
        else (getattr(parsed, "lhs", ()), getattr(parsed, "rhs", ()))
    )
    if not isinstance(right, SimpleFormula) or not right:
        raise TajaxError(f"The formula {text!r} needs one list of terms on its right, such as 'y ~ x + z'.")
    if left is not None and not (isinstance(left, SimpleFormula) and len(left) == 1 and len(left[0].factors) == 1):
        raise TajaxError(f"The formula {text!r} must have one response on its left. Put arithmetic inside I(...).")
    terms = tuple(
        () if str(term) == "1" else tuple(_variable(factor, text, odd_names) for factor in term.factors)
        for term in right
    )
    return Formula(text, None if left is None else _variable(left[0].factors[0], text, odd_names), terms)


def parse_formula(text: Any, argument: str = "formula", needs_response: bool = True) -> Formula:
    if not isinstance(text, str):
        raise TajaxError(f"{argument} must be text such as 'y ~ x + z', not {text!r}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise TajaxError(f"A formula may have at most {limits.FORMULA_CHARACTERS:,} characters. Use fewer terms.")
    formula = _parse(normal_name(text))
    if needs_response and formula.response is None:
        raise TajaxError(f"{argument} needs a column on the left of the ~, as in 'y ~ x', but is {text!r}.")
    return formula
