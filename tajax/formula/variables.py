"""The variables that a formula's terms are made of, such as `x`, `log(x)` and `C(g, Treatment('b'))`."""

import ast
import dataclasses
import functools
import operator
import re
from typing import cast

from tajax.data.gaps import needs_of
from tajax.data.table import Needs
from tajax.expressions.expression import Expression, Parser, normal_name
from tajax.formula.splines import ARGUMENTS, Argument, Basis

Level = str | float
_CODINGS = {"Treatment": "treatment", "contr.treatment": "treatment", "Sum": "sum", "contr.sum": "sum"}
_USAGE = "write C(g), C(g, Treatment('b')), C(g, Sum) or C(g, levels=['b', 'a'])"


@dataclasses.dataclass(frozen=True)
class Coding:
    """What `C(...)` asks for."""

    kind: str = "treatment"
    reference: Level | None = None
    levels: tuple[Level, ...] | None = None


@dataclasses.dataclass(frozen=True)
class Variable:
    """One side of a `:`."""

    label: str
    expression: Expression
    coding: Coding | None = None  # if written inside C()
    source: str = dataclasses.field(default="", compare=False)  # as a formula spells it
    basis: Basis | None = None  # if written inside the likes of bs()
    is_offset: bool = False
    strata: tuple["Variable", ...] = ()  # if it is strata(a, b): those

    @classmethod
    def column(cls, name: str) -> "Variable":
        return cls(name, Expression.name(name), source=name if name.isidentifier() and name != "in" else f"`{name}`")

    @classmethod
    def computed(cls, label: str, source: str) -> "Variable":
        """The label cannot be parsed in place of the source: it has lost the brackets of `(a | b) == 0`."""
        parser = Parser(source.removeprefix("{").removesuffix("}"))
        call = parser.tree
        if isinstance(call, ast.Call) and (name := ast.unparse(call.func)) in ("offset", *ARGUMENTS) and call.args:
            basis = _basis(parser, name, call)
            is_offset = name == "offset"
            return cls(label, parser.convert(call.args[0]), None, source, None if is_offset else basis, is_offset)
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "strata":
            if call.keywords or not call.args:
                raise parser.error("write strata(site), or strata(site, sex)")
            expressions = tuple(map(parser.convert, call.args))
            parts = tuple(cls(each.plain_name or label, each, Coding()) for each in expressions)
            return cls(label, Expression("list", expressions), source=source, strata=parts)
        if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "C"):
            return cls(label, parser.convert(call), source=source)
        given = _arguments(parser, call, "data", "contrasts?", "levels")
        if given[0] is None:
            raise parser.error(_USAGE)
        return cls(label, parser.convert(given[0]), _coding(parser, *given[1:]), source)

    @property
    def has_coefficients(self) -> bool:
        return not (self.is_offset or self.strata)

    @property
    def needs(self) -> Needs:
        if self.strata:
            return functools.reduce(operator.or_, (part.needs for part in self.strata))
        if (column := self.expression.plain_name) is None or self.basis or self.is_offset:
            return needs_of(self.expression)
        return Needs(either=(column,)) if self.coding is None else Needs(factors=(column,))


Term = tuple[Variable, ...]  # the intercept is the empty term


def _basis(parser: Parser, name: str, call: ast.Call) -> Basis:
    def constant(node: ast.expr) -> Argument:
        match node:
            case ast.Constant(str() | int() | float() as value):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -number
            case ast.List(items) | ast.Tuple(items) if all(isinstance(constant(x), int | float) for x in items):
                return tuple(cast(float, constant(item)) for item in items)
        raise parser.error(f"the arguments of {name} must be plain numbers")

    known = ARGUMENTS.get(name, ())
    given = [*zip(known, call.args[1:], strict=False), *((str(each.arg), each.value) for each in call.keywords)]
    if len(call.args) - 1 > len(known) or len(dict(given)) < len(given) or dict(given).keys() - set(known):
        raise parser.error(f"write {name}({', '.join(['x', *(f'{key}=...' for key in known)])})")
    return Basis(name, tuple((key, constant(node)) for key, node in given))


def _arguments(parser: Parser, call: ast.Call, *keywords: str) -> list[ast.expr | None]:
    """One argument or None for each pattern of a keyword, whether it came by place or by name."""
    found: list[ast.expr | None] = [*call.args, *[None] * (len(keywords) - len(call.args))]
    for given in call.keywords:
        indices = [index for index, pattern in enumerate(keywords) if re.fullmatch(pattern, given.arg or "")]
        if not indices or found[indices[0]] is not None:
            raise parser.error(_USAGE)
        found[indices[0]] = given.value
    if len(found) > len(keywords):
        raise parser.error(_USAGE)
    return found


def _coding(parser: Parser, contrasts: ast.expr | None, levels: ast.expr | None) -> Coding:
    def level(node: ast.expr) -> Level:
        match node:
            case ast.Constant(str() as text):
                return normal_name(text)
            case ast.Constant(int() | float() as number) if abs(number) < 1e308:
                return number
            case ast.UnaryOp(ast.USub(), operand) if not isinstance(value := level(operand), str):
                return -value
        raise parser.error("a level must be a number, or text in quotes")

    kind, reference = "treatment", None
    if contrasts is not None:
        call = contrasts if isinstance(contrasts, ast.Call) else ast.Call(contrasts, [], [])
        if (name := ast.unparse(call.func)) not in _CODINGS:
            raise parser.error(_USAGE)
        kind = _CODINGS[name]
        (reference,) = _arguments(parser, call, "reference|base")
    if (kind == "sum" and reference is not None) or not isinstance(levels, ast.List | ast.Tuple | None):
        raise parser.error(_USAGE)
    order = None if levels is None else tuple(map(level, levels.elts))
    return Coding(kind, None if reference is None else level(reference), order)
