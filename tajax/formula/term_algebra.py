"""The text of a formula to its terms.

Formulaic parses the text and defines each operator. The operators are applied here one at a time, to refuse those
that would discard what was written: in the algebra of terms `x**2` is `x`, and so is `x - z`.
"""

import ast
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

from tajax import limits
from tajax.errors import TajaxError, catching_warnings, one_line
from tajax.expressions.expression import ODD_NAME, normal_name
from tajax.formula.model_matrix import check_term_count
from tajax.formula.variables import Term, Variable

if TYPE_CHECKING:
    from formulaic.parser import types as syntax

DOT = Variable.column(".")
_ODD_NAME_OR_DOT = re.compile(rf"{ODD_NAME.pattern}|(?<![\w.)\]])\.(?![\w.])")
_MOST_PRODUCTS = 40 * limits.TERMS  # on the way to the terms, and counting each repeat


class _Operand(NamedTuple):
    terms: "syntax.OrderedSet[syntax.Term]"
    has_dot: bool = False


class Algebra:
    """Reads one formula. A dot stands for the `columns`, or for itself while they are unknown.

    The `withheld` columns are those that a dot leaves out, so that removing one is no mistake.
    """

    def __init__(self, text: str, columns: Sequence[str] | None = None, withheld: Collection[str] = ()) -> None:
        self.text, self.columns, self.withheld = text, columns, withheld
        self.hidden: list[str] = []
        self.indices: dict[Variable, int] = {}  # to Formulaic, a variable is its place here
        self.variables: list[Variable] = []
        self.has_dot = self.missed_intercept = False

    def read(self) -> tuple[Variable | None, tuple[Term, ...]]:
        """The response, and the terms by rising degree."""
        from formulaic.parser import DefaultFormulaParser
        from formulaic.parser.types import ASTNode

        try:
            with catching_warnings():
                right = DefaultFormulaParser().get_ast(_ODD_NAME_OR_DOT.sub(self._hide, self.text))
        except Exception as error:  # the parser lets syntax, recursion and its own errors through
            raise self._error(f"write it like 'y ~ x + z' ({self._shown(one_line(error))})") from None
        left = []
        if isinstance(right, ASTNode) and right.operator.symbol == "~":
            *left, right = right.args
        if left and (isinstance(left[0], ASTNode) or self._variable(left[0]) == DOT):
            raise self._error("it must have one response on its left. Put arithmetic inside I(...)")
        response = self._variable(left[0]) if left else None
        terms = sorted(map(self._term, self._expand(right).terms), key=len) if right is not None else []
        check_term_count(len(terms))
        if any(part.is_offset and len(term) > 1 for term in terms for part in term):
            raise self._error("an offset cannot be in an interaction. Add it by itself")
        if any(part.strata and len(term) > 1 for term in terms for part in term):
            raise self._error("strata cannot be in an interaction. For an effect in each, write x:C(g) + strata(g)")
        if response and (response.basis or not response.has_coefficients):
            raise self._error(f"{response.label} can only be a term. On the left, write the arithmetic inside I(...)")
        if all(term and term[0].is_offset for term in terms):
            raise self._error("it needs one list of terms on its right, such as 'y ~ x + z'")
        if self.missed_intercept and not terms[0]:
            raise self._error("within brackets, 0 and - 1 do not remove the intercept. Move them outside")
        if response and any(len(term) == 1 and term[0].expression == response.expression for term in terms):
            raise self._error(f"the response {response.label} is also a term. Remove it from the right")
        return response, tuple(terms)

    def _error(self, problem: str) -> TajaxError:
        return TajaxError(f"Cannot read the formula {self.text[:200]!r}: {problem}.")

    def _hide(self, match: re.Match[str]) -> str:
        """The parser would rewrite a µ in a name, or trip over a bracket in a name or in a label."""
        if match[1] and not re.search(r"[][(){}`]", match[1]):
            return match[1]
        self.hidden.append(repr(ast.literal_eval(match[1])) if match[1] else match[0])
        return f"_odd_{len(self.hidden) - 1}_"

    def _shown(self, text: str) -> str:
        aliases = {f"_odd_{index}_": name for index, name in enumerate(self.hidden)} if "_odd_" in text else {}
        return re.sub(r"_odd_\d+_", lambda match: aliases.get(match[0], match[0]), text)

    def _variable(self, token: "syntax.Token") -> Variable:
        label, kind = self._shown(token.token), token.kind and token.kind.value
        if kind == "name":
            return Variable.column(normal_name(label.strip("`")))
        if kind != "python":
            raise self._error(f"put arithmetic with {label} inside I(...)")
        source = self._shown(str(token.source)[token.source_start : (token.source_end or 0) + 1])
        return Variable.computed(label, source + "}" * source.startswith("{"))

    def _term(self, term: "syntax.Term") -> Term:
        return tuple(self.variables[int(factor.expr[1:])] for factor in term.factors if factor.expr != "1")

    def _arithmetic(self, term: "syntax.Term") -> str:
        return " * ".join(part.source.strip("{}") for part in self._term(term)) or "1"

    def _leaf(self, token: "syntax.Token") -> _Operand:
        from formulaic.parser import types as syntax

        if token.token == "1":
            return _Operand(token.to_terms())
        variables = [self._variable(token)]
        is_dot = variables == [DOT]
        self.has_dot |= is_dot
        if is_dot and self.columns is not None:
            variables = [Variable.column(name) for name in self.columns]
        for variable in variables:
            if self.indices.setdefault(variable, len(self.indices)) == len(self.variables):
                self.variables.append(variable)
        factors = (syntax.Factor(f"v{self.indices[variable]}", eval_method="lookup") for variable in variables)
        return _Operand(syntax.OrderedSet(syntax.Term([factor]) for factor in factors), is_dot)

    def _expand(self, root: "syntax.ASTNode | syntax.Token") -> _Operand:
        from formulaic.parser.types import ASTNode

        # A long sum is too deep a tree for recursion.
        nodes = [root]
        done: dict[int, _Operand] = {}
        for node in nodes:
            if isinstance(node, ASTNode):
                nodes += list(node.args)[: 1 if node.operator.symbol in ("**", "^") else 2]
        for node in reversed(nodes):
            if isinstance(node, ASTNode):
                done[id(node)] = self._apply(node, [done[id(part)] for part in node.args if id(part) in done])
            else:
                done[id(node)] = self._leaf(node)
        return done[id(root)]

    def _apply(self, node: "syntax.ASTNode", operands: list[_Operand]) -> _Operand:
        symbol = node.operator.symbol
        has_dot = any(operand.has_dot for operand in operands)
        if node.operator.structural or not operands:
            raise self._error("it needs one list of terms on its right, such as 'y ~ x + z'")
        sides = [operand.terms for operand in operands]
        if symbol == "-":
            self._check_removal(operands[0] if len(operands) == 2 else None, operands[-1])
        elif symbol != "+" and not all(side and all(term.degree for term in side) for side in sides):
            raise self._error(f"{symbol} needs terms to act on, not 0 or 1. Put arithmetic inside I(...)")
        if symbol in ("**", "^"):
            return _Operand(self._power(node, operands[0]), has_dot)
        check_term_count(len(sides[0]) * len(sides[-1]) if symbol not in "+-" else len(sides[0]), _MOST_PRODUCTS)
        terms = node.operator.to_terms(*sides)
        if symbol not in "+-" and not has_dot:
            left, right = ({factor.expr: factor for term in side for factor in term.factors} for side in sides)
            # A product of two sums is a usual way to ask for all their pairs.
            is_pairs = min(map(len, sides)) > 1 and terms - sides[0] - sides[1]
            if not is_pairs and (repeats := [name for name in left if name in right]):
                name = self.variables[int(repeats[0][1:])].source
                raise self._error(f"{name} times itself is just {name} here. Write I({name}**2), or drop the repeat")
        return _Operand(terms, has_dot)

    def _power(self, node: "syntax.ASTNode", base: _Operand) -> "syntax.OrderedSet[syntax.Term]":
        exponent = list(node.args)[1]
        power = self._shown(getattr(exponent, "token", "..."))
        last = list(base.terms)[-1]
        if re.fullmatch(r"[1-9]\d?", power, re.ASCII):
            check_term_count(len(base.terms) ** int(power), _MOST_PRODUCTS)
            terms = node.operator.to_terms(base.terms, exponent.to_terms())
            if power == "1" or base.has_dot or len(terms) > len(base.terms):
                return terms
        inner = self._arithmetic(last) if last.degree == 1 else f"({self._arithmetic(last)})"
        raise self._error(
            f"outside I(...), {node.operator.symbol} only makes interactions between different terms. "
            f"For a power, write I({inner}**{power})"
        )

    def _check_removal(self, left: _Operand | None, right: _Operand) -> None:
        present = list(left.terms) if left else []
        for term in (term for term in right.terms if left is None or term not in left.terms):
            if not term.degree:
                self.missed_intercept = True
            elif not (left and left.has_dot and self._is_excused(term)):
                before = f"{self._arithmetic(present[-1])} - " if present and present[-1].degree else "-"
                label = ":".join(part.label for part in self._term(term))
                raise self._error(
                    f"it removes {label}, which is not among the terms before it. Leave that out, or write "
                    f"I({before}{self._arithmetic(term)}) for arithmetic"
                )

    def _is_excused(self, term: "syntax.Term") -> bool:
        return self.columns is None or any(part.expression.plain_name in self.withheld for part in self._term(term))
