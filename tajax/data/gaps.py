"""Which rows lack a value that an analysis needs. A term such as `I(retired | hours < 20)` may not need them all."""

import dataclasses

import numpy as np

from tajax.data.table import Needs, Table
from tajax.expressions.expression import Expression


@dataclasses.dataclass(frozen=True)
class PartialNeeds(Needs):
    """Columns that are not needed `in_every_row` matter only where one of the `expressions` is unknown without them."""

    in_every_row: tuple[str, ...] = ()
    expressions: tuple[Expression, ...] = ()

    def __or__(self, other: Needs) -> Needs:
        pairs = zip(vars(self).values(), vars(_as_partial(other)).values(), strict=True)
        return PartialNeeds(*(tuple(dict.fromkeys(ours + theirs)) for ours, theirs in pairs))

    def __ror__(self, other: Needs) -> Needs:
        return _as_partial(other) | self


def _as_partial(needs: Needs) -> PartialNeeds:
    return needs if isinstance(needs, PartialNeeds) else PartialNeeds(**vars(needs), in_every_row=needs.columns)


def needs_of(expression: Expression) -> Needs:
    """For a term, which is computed from the table's columns."""
    needs = Needs.of(expression)
    return PartialNeeds(**vars(needs), expressions=(expression,)) if expression.can_skip_an_operand else needs


def needed_gaps(table: Table, needs: Needs) -> dict[str, np.ndarray]:
    """For each column that has any, the rows in which it is empty and needed."""
    gaps = {name: np.isnan(values) for name, values in table.columns.items() if name not in needs.may_be_empty}
    gaps = {name: rows for name, rows in gaps.items() if rows.any()}
    if gaps and isinstance(needs, PartialNeeds):
        unknown = {each: np.isnan(table.evaluate(each, "A term", among=False)) for each in needs.expressions}
        for name in gaps:
            uses = [rows for each, rows in unknown.items() if name in each.names()]
            if uses and name not in needs.in_every_row:
                gaps[name] &= np.any(uses, axis=0)
    return {name: rows for name, rows in gaps.items() if rows.any()}
