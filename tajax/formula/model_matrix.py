"""Terms to the columns of a model matrix.

Formulaic decides the rank of each factor and its contrasts, from stand-ins for the variables. The columns come back
as expressions, because Formulaic would execute their text, and because a kernel must compute them for the atoms of
the base too.
"""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TypeVar

import numpy as np

from tajax import limits
from tajax.data.labels import level_labels, number_label
from tajax.data.table import Table
from tajax.engine.host_arrays import totals
from tajax.errors import TajaxError, quoted, unknown
from tajax.expressions.expression import Expression
from tajax.formula.splines import learned
from tajax.formula.variables import Coding, Level, Term, Variable
from tajax.limits import check_level_count

Values = TypeVar("Values")
Column = tuple[str, Expression]


@dataclasses.dataclass(frozen=True)
class _Coded:
    """A variable as the data have it. Only a factor has levels, each with a label and a value."""

    name: str
    expression: Expression
    labels: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    kind: str = "treatment"
    reference: int = 0
    learned: tuple[Column, ...] = ()  # the columns of a basis


@dataclasses.dataclass(frozen=True)
class ModelMatrix:
    """The columns of a model matrix, each as arithmetic on the columns of a table."""

    names: tuple[str, ...]
    expressions: tuple[Expression, ...]
    has_intercept: bool  # as column 0
    is_linear: bool  # each column is a function of plain factors times at most one plain column
    crossings: tuple[tuple[_Coded, ...], ...]  # the factors of each term that has any

    @property
    def factor_levels(self) -> tuple[tuple[str, Expression, tuple[float, ...]], ...]:
        factors = dict.fromkeys(itertools.chain(*self.crossings))
        return tuple((factor.name, factor.expression, factor.values) for factor in factors)

    def values(self, columns: Mapping[str, Values], xp: ModuleType) -> list[Values]:
        """Each column, for inputs of any one shape."""
        one = xp.ones(xp.shape(next(iter(columns.values()))))
        return [one * expression.evaluate(columns, xp) for expression in self.expressions]

    def matrix(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """(columns, rows) on the host."""
        return np.stack(self.values(columns, np), axis=-2)

    def check_cells(self, table: Table, rows: np.ndarray | slice = slice(None), among: str = "") -> None:
        """Refuse rows that lack a combination of levels for which a term has a coefficient."""
        indices = {}
        for name, expression, levels in self.factor_levels:
            values = expression.evaluate(table.columns, np)[rows]
            order = np.argsort(levels)
            indices[name] = order[np.searchsorted(levels, values, sorter=order).clip(max=len(levels) - 1)]
        for factors in self.crossings:
            shape = [len(factor.values) for factor in factors]
            cells = np.ravel_multi_index([indices[factor.name] for factor in factors], shape)
            if table.shows(is_empty := totals(cells, 1.0, math.prod(shape)) == 0):
                empty = np.argwhere(is_empty.reshape(shape))
                cell = ", ".join(f"{part.name} = {part.labels[i]}" for part, i in zip(factors, empty[0], strict=True))
                others = f", nor for {len(empty) - 1:,} other cell(s)" if len(empty) > 1 else ""
                raise TajaxError(
                    f"There is no row{among} for {cell}{others}, and an empty cell leaves a coefficient unknown. "
                    f"Merge rare levels, or remove {':'.join(part.name for part in factors)} from the formula."
                )


def check_term_count(count: int, most: int = limits.TERMS) -> None:
    if count > most:
        raise TajaxError(f"The formula makes more than {limits.TERMS} terms, which is the limit. Use fewer.")


def model_matrix(terms: Sequence[Term], table: Table, whole: Table) -> ModelMatrix:
    indices = {variable: index for index, variable in enumerate(dict.fromkeys(itertools.chain(*terms)))}
    variables = tuple(_coded(variable, table if variable.basis is None else whole) for variable in indices)
    return _assemble(variables, tuple(tuple(indices[variable] for variable in term) for term in terms))


def _coded(variable: Variable, table: Table) -> _Coded:
    name = variable.label
    expression = variable.expression.with_codes(table.levels)
    coding = variable.coding or Coding()
    values = table.evaluate(expression, f"The term {name}")
    if table.shows(variable.basis is not None) and variable.basis:  # each data set has knots of its own
        values = values if table.counts is None else np.repeat(values, table.counts.astype(int))
        return _Coded(name, expression, learned=tuple(learned(variable.basis, name, expression, values)))
    texts = table.levels.get(expression.plain_name or "")
    if texts is None and variable.coding is None:
        return _Coded(name, expression)
    distinct = table.distinct(values).tolist()
    check_level_count(name, len(distinct))
    if len(distinct) == 1:
        raise TajaxError(f"The factor {name} has only one level in the data. Remove it from the formula.")
    labels = level_labels(name, distinct, texts)

    def index(level: Level) -> int:
        for spelling in (str(level), level if isinstance(level, str) else number_label(level)):
            if spelling in labels:
                return labels.index(spelling)
        raise unknown(f"level in {name}:", level, labels)

    order = list(range(len(labels)) if coding.levels is None else map(index, coding.levels))
    if sorted(order) != list(range(len(labels))):
        raise TajaxError(f"The levels in {name} must name each value in the data once: {quoted(labels)}.")
    reference = 0 if coding.reference is None else order.index(index(coding.reference))
    ordered_labels, ordered_values = zip(*((labels[i], distinct[i]) for i in order), strict=True)
    return _Coded(name, expression, ordered_labels, ordered_values, coding.kind, reference)


@functools.lru_cache(maxsize=64)
def _assemble(variables: tuple[_Coded, ...], terms: tuple[tuple[int, ...], ...]) -> ModelMatrix:
    parts = [[variables[index] for index in term] for term in terms]
    crossings = tuple(dict.fromkeys(filter(None, (tuple(part for part in term if part.labels) for term in parts))))
    _check_size(terms, [len(variable.labels) for variable in variables])
    coded = functools.cache(lambda index, is_reduced: _columns(variables[index], is_reduced))
    columns: list[Column] = []
    for block in _full_rank(terms, tuple(bool(variable.labels) for variable in variables)):
        for product in itertools.product(*itertools.starmap(coded, block)):
            names, expressions = zip(*product or [("Intercept", Expression.number(1))], strict=True)
            columns.append((":".join(names), functools.reduce(lambda *pair: Expression("multiply", pair), expressions)))
        check_term_count(len(columns))
    names, expressions = zip(*columns, strict=True)
    if repeats := [name for name, count in Counter(names).items() if count > 1]:
        raise TajaxError(f"Two terms have the name {repeats[0]!r}. Rename a column, or write one of them another way.")
    is_plain = all(variable.expression.plain_name and not variable.learned for variable in variables)
    is_linear = is_plain and all(sum(not part.labels for part in term) <= 1 for term in parts)
    return ModelMatrix(names, expressions, not terms[0], is_linear, crossings)


def _check_size(terms: Sequence[tuple[int, ...]], levels: Sequence[int]) -> None:
    """Count the columns first, because reducing the rank of a huge model takes minutes."""
    effects: dict[frozenset[int], int] = {}
    for term in terms:
        check_term_count(math.prod(levels[index] or 1 for index in term))
        for kept in itertools.product(*([{index}, set()] if levels[index] else [{index}] for index in term)):
            effect = frozenset[int]().union(*kept)
            effects[effect] = math.prod(max(levels[index] - 1, 1) for index in effect)
        check_term_count(sum(effects.values()))


def _full_rank(terms: Sequence[tuple[int, ...]], is_factor: Sequence[bool]) -> list[list[tuple[int, bool]]]:
    """Blocks of columns that span the terms without overlap: for each, its variables and whether one loses a level."""
    import formulaic
    import pandas as pd

    if not any(is_factor):
        return [[(index, False) for index in term] for term in terms]
    stand_ins = {f"v{i}": pd.Categorical(["a", "b"]) if factor else [0.0, 1.0] for i, factor in enumerate(is_factor)}
    texts = [":".join(f"v{index}" for index in term) or "1" for term in terms]
    matrix = formulaic.Formula(texts).get_model_matrix(pd.DataFrame(stand_ins), output="numpy")
    return [
        [(int(part.factor.expr[1:]), part.reduced) for part in block.factors]
        for term in matrix.model_spec.structure
        for block in term.scoped_terms
    ]


def _columns(variable: _Coded, is_reduced: bool) -> list[Column]:
    from formulaic.transforms.contrasts import SumContrasts, TreatmentContrasts

    if not (labels := variable.labels):
        return list(variable.learned) or [(variable.name, variable.expression)]
    contrasts = SumContrasts() if variable.kind == "sum" else TreatmentContrasts(labels[variable.reference])
    pattern = contrasts.get_factor_format(labels, is_reduced)
    dummies = [Expression("equal", (variable.expression, Expression.number(code))) for code in variable.values]
    coding = contrasts.get_coding_matrix(labels, is_reduced)
    columns = []
    for field, weights in zip(coding.columns, coding.to_numpy().T, strict=True):
        # Both codings set one level against at most one other.
        plus, minus = dummies[weights.argmax()], dummies[weights.argmin()]
        expression = Expression("subtract", (plus, minus)) if weights.min() < 0 else plus
        columns.append((pattern.format(name=variable.name, field=field), expression))
    return columns
