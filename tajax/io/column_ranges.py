"""What a column's type or expression says of the values that it could have had."""

import numpy as np
import pandas as pd

from tajax.data.table import SHARE, Table, is_binary
from tajax.engine.arrays import Bounds
from tajax.expressions.expression import Expression
from tajax.io.cells import TRUTH

_MOST_COMBINATIONS = 4096


def holds_truths(cells: np.ndarray) -> bool:
    """Whether the cells are true and false, as values or as words."""
    if cells.dtype != object:
        return cells.dtype.kind == "b"
    return any(str(cell).strip().lower() in TRUTH for cell in pd.unique(cells))


def is_a_condition(expression: Expression) -> bool:
    return expression.operation.startswith(("equal", "not_equal", "less", "greater", "logical"))


def _some_values(column: np.ndarray, most: int) -> np.ndarray:
    """Spread over its range. A 0/1 column could have had both."""
    if is_binary(column):
        return np.array(SHARE)
    distinct = np.unique(column[~np.isnan(column)])
    return distinct[np.linspace(0, len(distinct) - 1, min(most, len(distinct))).astype(int)]


def range_over(expression: Expression, inputs: Table) -> Bounds:
    """If its inputs met in other ways than they do in the rows: `a - b` is −1 where a is 0 and b is 1."""
    columns = inputs.columns
    if (most := int(_MOST_COMBINATIONS ** (1 / len(columns)))) > 1:
        grids = np.meshgrid(*(_some_values(column, most) for column in columns.values()))
        columns = {name: grid.ravel() for name, grid in zip(columns, grids, strict=True)}
    with np.errstate(all="ignore"):
        values = expression.with_codes(inputs.levels).evaluate(columns, np)
    values = values[np.isfinite(values)]
    return float(values.min(initial=0)), float(values.max(initial=1))
