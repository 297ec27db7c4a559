"""Arithmetic on named values, as in `I(age**2)` or `Normal(0, sqrt(variance))`.

The text is parsed into a tree of known operations and is never executed. NaN stands for an unknown value, and
logic has three values, as in R and SQL: true or unknown is true, and false and unknown is false.
"""

import ast
import dataclasses
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from tajax import limits
from tajax.errors import TajaxError, absent, catching_warnings, quoted, unknown
from tajax.expressions.foreign_syntax import advice_on

if TYPE_CHECKING:  # reading data does not wait for JAX
    from tajax.engine.arrays import Array

_FUNCTIONS = dict.fromkeys(
    ("I", "abs", "cos", "exp", "expit", "expm1", "floor", "log", "log10", "log1p", "log2", "sin", "sqrt", "tanh"), 1
) | {"maximum": 2, "minimum": 2, "where": 3}
_OPERATORS = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power",
    ast.USub: "negative", ast.UAdd: "positive", ast.And: "logical_and", ast.Or: "logical_or",
    ast.Not: "logical_not", ast.Invert: "logical_not",
    ast.Eq: "equal", ast.NotEq: "not_equal", ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater",
    ast.GtE: "greater_equal",
}  # fmt: skip
_UNARY = (ast.USub, ast.UAdd, ast.Not, ast.Invert)
ARITIES = {name: 1 if node in _UNARY else 2 for node, name in _OPERATORS.items()}  # of the operations on numbers
ARITIES |= {name: count for name, count in _FUNCTIONS.items() if name != "I"}
_TESTS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal", "logical_not")
_DECIDED_BY = {"logical_and": False, "logical_or": True}  # one operand with this truth is the answer
LOGARITHMS = {"log": 1.0, "log2": 1 / math.log(2), "log10": 1 / math.log(10)}  # as multiples of the natural one
# Names that a parser would rewrite or trip over, in backticks or accented. Quoted text, the first group, is no name.
ODD_NAME = re.compile(r"""('[^']*'|"[^"]*")|`[^`]+`|\w*[^\x00-\x7f]\w*""")
# Python binds & and | tighter than a comparison, and would read `x > 0 & z` as `x > (0 & z)`.
_LOGIC = {"&": " and ", "|": " or "}
_REWRITTEN = re.compile(rf"(?<![\w.])[^\W\d]\w*\[[^\]]*\]|{ODD_NAME.pattern}|[&|]")  # the first is for mean[a]


def normal_name(name: object) -> str:
    """One spelling for a name, however a keyboard or a spreadsheet wrote its accents and blanks."""
    return unicodedata.normalize("NFC", str(name)).replace("\xa0", " ").strip()


def matching_parameters(name: str, names: Sequence[str]) -> tuple[int, ...]:
    """The index of a parameter, or of all entries of a vector such as `mean[a]`, `mean[b]`. Blanks do not matter."""

    def squeezed(text: str) -> str:
        return re.sub(r"\s", "", text)

    name = normal_name(name)
    for matches in (
        lambda option: option == name,
        lambda option: squeezed(option) == squeezed(name),
        lambda option: squeezed(option.rpartition("[")[0]) == squeezed(name) != "",
    ):
        if indices := tuple(index for index, option in enumerate(names) if matches(option)):
            return indices
    return ()


def find_parameter(name: str, names: Sequence[str]) -> tuple[int, ...]:
    if not (indices := matching_parameters(name, names)):
        raise unknown("parameter", normal_name(name), names)
    return indices


def one_parameter(name: str, names: Sequence[str]) -> str:
    """The parameter that a name in an expression stands for."""
    try:
        found = [names[index] for index in find_parameter(name, names)]
    except TajaxError as error:
        raise TajaxError(f"{error} Put a name with a colon or round brackets in `backticks`.") from None
    if len(found) > 1:
        raise TajaxError(f"{name!r} stands for several parameters. Name one of {quoted(found)}.")
    return found[0]


@dataclasses.dataclass(frozen=True)
class Expression:
    operation: str  # "name", "number", "text", "list", or a NumPy function
    operands: tuple["Expression", ...] = ()
    value: Any = None  # a name or a label as text, or a number

    @classmethod
    def name(cls, name: str) -> "Expression":
        return cls("name", value=name)

    @classmethod
    def number(cls, number: float) -> "Expression":
        return cls("number", value=float(number))

    @property
    def plain_name(self) -> str | None:
        return self.value if self.operation == "name" else None

    def names(self) -> tuple[str, ...]:
        if self.operation == "name":
            return (self.value,)
        return tuple(dict.fromkeys(name for operand in self.operands for name in operand.names()))

    @property
    def is_one_number(self) -> bool:
        return self.operation not in ("list", "text") and all(operand.is_one_number for operand in self.operands)

    @property
    def can_skip_an_operand(self) -> bool:
        """Whether it may have a value though one of its names has none."""
        return self.operation in (*_DECIDED_BY, "where") or any(part.can_skip_an_operand for part in self.operands)

    def substituted(self, replacement: Callable[[str], "Expression | None"]) -> "Expression":
        """With each name replaced, unless its replacement is None."""
        if self.operation == "name":
            return replacement(self.value) or self
        return dataclasses.replace(self, operands=tuple(part.substituted(replacement) for part in self.operands))

    def label_names(self) -> tuple[str, ...]:
        """The names that are compared with text, as `arm` is in `arm == 'drug'`."""
        if any(operand.operation == "text" for operand in self.operands):
            return self.names()
        return tuple(name for operand in self.operands for name in operand.label_names())

    def named_labels(self) -> tuple[tuple[str, str], ...]:
        """Each such name, with its text."""
        if any(operand.operation == "text" for operand in self.operands):
            return ((self.operands[0].value, self.operands[1].value),)
        return tuple(pair for operand in self.operands for pair in operand.named_labels())

    def with_codes(self, levels: Mapping[str, tuple[str, ...]]) -> "Expression":
        """Replace text by the number that stands for it in the column that it is compared with."""
        if self.operation in ("equal", "not_equal") and self.operands[1].operation == "text":
            column, label = self.operands[0].value, self.operands[1].value
            if label not in levels.get(column, ()):
                raise absent(f"value of column {column!r}:", label, levels.get(column, ()))
            code = Expression.number(levels[column].index(label))
            return Expression(self.operation, (self.operands[0], code))
        return dataclasses.replace(self, operands=tuple(part.with_codes(levels) for part in self.operands))

    def evaluate(self, values: Mapping[str, object], xp: ModuleType) -> Any:
        """Compute in float64, with `xp` either NumPy or jax.numpy."""
        if self.operation == "name":
            return values[self.value]
        if self.operation == "number":
            return xp.asarray(self.value, dtype=float)
        operands = [operand.evaluate(values, xp) for operand in self.operands]
        if self.operation == "expit":
            return (1 + xp.tanh(operands[0] / 2)) / 2
        if self.operation == "list":
            return xp.stack(operands)
        if self.operation == "power" and self.operands[1].value in range(9):
            return operands[0] ** int(self.operands[1].value)  # multiplies, where a general power is slow
        result = xp.asarray(getattr(xp, self.operation)(*operands), dtype=float)
        if self.operation == "equal" and self.operands[0] == self.operands[1]:
            return result  # a recipe's test for a value that is present, which the parser never writes
        if self.operation in _DECIDED_BY:
            truth = _DECIDED_BY[self.operation]
            is_decided = (xp.abs(operands[0]) > 0) | (xp.abs(operands[1]) > 0) if truth else result == 0
            return xp.where(is_decided, result, _unless_unknown(result, operands, xp))
        if self.operation == "where":
            return _unless_unknown(result, operands[:1], xp)
        return _unless_unknown(result, operands, xp) if self.operation in _TESTS else result


def _unless_unknown(result: "Array", operands: Sequence["Array"], xp: ModuleType) -> "Array":
    is_unknown = functools.reduce(xp.logical_or, map(xp.isnan, operands))
    return result if xp is np and not is_unknown.any() else xp.where(is_unknown, xp.nan, result)


class Parser:
    """Python's syntax tree of a text, and the conversion of its nodes."""

    def __init__(self, text: str) -> None:
        if len(text) > limits.FORMULA_CHARACTERS:
            raise TajaxError(f"An expression may have at most {limits.FORMULA_CHARACTERS:,} characters.")
        self.text = text
        self.aliases: dict[str, str] = {}
        try:
            with catching_warnings():
                self.tree = ast.parse(_REWRITTEN.sub(self._alias, normal_name(text)).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            mend = advice_on(text) or "check its brackets and commas, and put odd names in `backticks`"
            raise self.error(mend) from None

    def _alias(self, match: re.Match[str]) -> str:
        if match[1] or match[0] in _LOGIC:
            return match[1] or _LOGIC[match[0]]
        alias = f"_tajax_name_{len(self.aliases)}"
        self.aliases[alias] = normal_name(match[0].strip("`"))
        return alias

    def error(self, mend: str) -> TajaxError:
        return TajaxError(f"Cannot read {self.text[:200]!r}: {mend}.")

    def function_name(self, node: ast.expr) -> str:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("np", "jnp", "dist"):
            return node.attr
        if isinstance(node, ast.Name):
            return self.aliases.get(node.id, node.id)
        raise self.error("only plain function names can be called")

    def convert(self, node: ast.expr, depth: int = 0) -> Expression:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.error(f"it nests more than {limits.EXPRESSION_DEPTH} operations; simplify it")

        def combine(operation: str, *operands: ast.expr) -> Expression:
            return Expression(operation, tuple(self.convert(operand, depth + 1) for operand in operands))

        match node:
            case ast.Name(id=name):
                return Expression.name(self.aliases.get(name, name))
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return Expression.number(number)
            case ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items):
                return combine("list", *items)
            case ast.BinOp(op=ast.BitXor()):
                raise self.error("write a power as **, not ^")
            case ast.BoolOp(logic, [*first, last]):
                return combine(_OPERATORS[type(logic)], ast.BoolOp(logic, first) if first[1:] else first[0], last)
            case ast.Compare(left, [_, _, *_] as tests, rights):
                pairs = zip(itertools.pairwise([left, *rights]), tests, strict=True)
                links: list[ast.expr] = [ast.Compare(low, [test], [high]) for (low, high), test in pairs]
                return self.convert(ast.BoolOp(ast.And(), links), depth)
            case ast.Compare(ast.UnaryOp(ast.Invert())):
                raise self.error("~ negates only what is next to it; put the comparison in brackets, as in ~(x > 0)")
            case ast.Compare(left, [ast.NotIn()], rights):
                return combine("logical_not", ast.Compare(left, [ast.In()], rights))
            case ast.Compare(left, [ast.In()], [ast.List([item]) | ast.Tuple([item])]):
                return self.convert(ast.Compare(left, [ast.Eq()], [item]), depth)
            case ast.Compare(left, [ast.In()], [ast.List([_, *_] as items) | ast.Tuple([_, *_] as items)]):
                halves = items[: len(items) // 2], items[len(items) // 2 :]  # so that a long list makes a shallow tree
                return combine("logical_or", *(ast.Compare(left, [ast.In()], [ast.List(half)]) for half in halves))
            case ast.Compare(_, [ast.In()]):
                raise self.error("write the values after `in` as a list, as in g in ['a', 'b']")
            case ast.Compare(ast.Constant(str()) as left, [ast.Eq() | ast.NotEq() as test], [ast.Name() as right]):
                return self.convert(ast.Compare(right, [test], [left]), depth)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return combine(_OPERATORS[type(operator)], left, right)
            case ast.UnaryOp(unary, operand) if type(unary) in _OPERATORS:
                return combine(_OPERATORS[type(unary)], operand)
            case ast.Compare(ast.Name() as left, [ast.Eq() | ast.NotEq() as test], [ast.Constant(str() as text)]):
                label = Expression("text", value=normal_name(text))
                return Expression(_OPERATORS[type(test)], (self.convert(left), label))
            case ast.Compare(left, [test], [right]) if type(test) in _OPERATORS:
                comparison = combine(_OPERATORS[type(test)], left, right)
                is_trivial = comparison.operation == "equal" and len(set(comparison.operands)) == 1
                return Expression("less_equal", comparison.operands) if is_trivial else comparison  # see `evaluate`
            case ast.Call(function, arguments, []):
                name = self.function_name(function)
                if name not in _FUNCTIONS:
                    mend = advice_on(f"{name}(")
                    raise self.error(mend) if mend else unknown("function", name, _FUNCTIONS)
                if len(arguments) != _FUNCTIONS[name]:
                    raise self.error(f"{name} takes {_FUNCTIONS[name]} argument(s)")
                return self.convert(arguments[0], depth + 1) if name == "I" else combine(name, *arguments)
        raise self.error("only numbers, names, arithmetic, comparisons and functions such as log are allowed")


def parse_expression(text: str) -> Expression:
    parser = Parser(text)
    return parser.convert(parser.tree)
