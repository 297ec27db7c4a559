"""Model formulas such as `y ~ x + I(x**2) + C(group)`. Their text is parsed and never executed."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Sequence

from tajax import limits
from tajax.data.gaps import needs_of
from tajax.data.table import Needs, Table
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression, normal_name, parse_expression
from tajax.expressions.foreign_syntax import advice_on
from tajax.formula.model_matrix import ModelMatrix, model_matrix
from tajax.formula.term_algebra import DOT, Algebra
from tajax.formula.variables import Term, Variable

__all__ = ["Formula", "ModelMatrix", "Variable", "parse_formula"]


@dataclasses.dataclass(frozen=True)
class Formula:
    text: str
    response: Variable | None
    terms: tuple[Term, ...]
    has_dot: bool = False  # if so, the terms are provisional: see `written_out`

    @property
    def left(self) -> Variable:
        """The response of a formula that has one."""
        assert self.response is not None
        return self.response

    @property
    def _variables(self) -> list[Variable]:
        return [part for term in self.terms for part in term if part != DOT]

    @functools.cached_property
    def needs(self) -> Needs:
        needs = Needs() if self.response is None else needs_of(self.response.expression)
        return functools.reduce(operator.or_, (part.needs for part in dict.fromkeys(self._variables)), needs)

    @property
    def binary_needs(self) -> Needs:
        """The needs, for a response that is 0 or 1, or else two labels."""
        name = self.response and self.response.expression.plain_name
        return self.needs | Needs(binary=(name,) if name else ())

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(name for part in self._variables for name in part.expression.names())

    def model_matrix(self, table: Table, whole: Table | None = None) -> ModelMatrix:
        """The columns, with the factors' levels of `table`, and the centres and knots of the `whole` that it is in."""
        terms = [term for term in self.terms if not term or term[0].has_coefficients]
        return model_matrix(terms, table, table if whole is None else whole)

    @property
    def offset(self) -> Variable | None:
        """The sum of the terms whose coefficient is fixed at 1."""
        if not (parts := [part for part in self._variables if part.is_offset]):
            return None
        total = functools.reduce(lambda *pair: Expression("add", pair), (part.expression for part in parts))
        return Variable(" + ".join(part.label for part in parts), total)

    @property
    def strata(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(each for part in self._variables for each in part.strata))

    def written_out(self, available: Sequence[str], withheld: Sequence[str] = ()) -> str:
        """The text, with a dot replaced by the `available` columns other than the response's and the `withheld`."""
        if not self.has_dot:
            return self.text
        withheld = [*withheld, *(self.response.expression.names() if self.response else ())]
        withheld += [name for part in self.strata if (name := part.expression.plain_name)]
        columns = other_columns(available, withheld)
        if not columns:
            raise TajaxError(f"The dot in {self.text!r} stands for the other columns, but there are none. Write 1.")
        for name in (name for name in columns if "`" in name):
            raise TajaxError(f"A formula cannot name the column {name!r}, because of its backtick. Rename it.")
        terms = Algebra(self.text, columns, withheld).read()[1]
        right = [":".join(part.source for part in term) for term in terms if term]
        left = f"{self.response.source} " if self.response else ""
        return f"{left}~ {' + '.join(['0', *right] if terms[0] else right) or 1}"


def other_columns(available: Sequence[str], taken: Sequence[str]) -> list[str]:
    """The named columns that are not `taken`. A name that is no column may be an expression, or in another case."""
    unmatched = [name for name in taken if name not in available]
    for text in tuple(unmatched):
        with contextlib.suppress(TajaxError):
            unmatched += parse_expression(text).names()
    exact = {*taken, *unmatched}
    folded = {name.casefold() for name in unmatched if name not in available}
    return [name for name in available if name and name not in exact and name.casefold() not in folded]


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    algebra = Algebra(text)
    try:
        return Formula(text, *algebra.read(), algebra.has_dot)
    except TajaxError:
        if mend := advice_on(text):
            raise TajaxError(f"Cannot read the formula {text[:200]!r}: {mend}.") from None
        raise


def parse_formula(
    text: object, argument: str = "formula", needs_response: bool = True, takes_strata: bool = False
) -> Formula:
    if not isinstance(text, str):
        raise TajaxError(f"{argument} must be text such as 'y ~ x + z', not {text!r}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise TajaxError(f"A formula may have at most {limits.FORMULA_CHARACTERS:,} characters. Use fewer terms.")
    formula = _parse(normal_name(text))
    if formula.strata and not takes_strata:
        raise TajaxError(
            f"Cannot read the formula {text[:200]!r}: only CoxRegression takes strata. For an effect of each level "
            "write C(g), for a fit within each use ByGroup, and for a survey's strata pass "
            "design=tajax.Design(strata=...)."
        )
    if needs_response and formula.response is None:
        raise TajaxError(f"{argument} needs a column on the left of the ~, as in 'y ~ x', but is {text!r}.")
    return formula
