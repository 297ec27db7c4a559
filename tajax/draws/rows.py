"""The data in the form that makes a draw cheapest: equal rows merged, or each cluster added up once."""

import dataclasses
import functools
from types import ModuleType

import numpy as np

from tajax.data.table import Table
from tajax.data.ties import collapse_ties
from tajax.engine import runtime
from tajax.engine.arrays import Array
from tajax.engine.atoms import Inputs, RowDesign, Rows
from tajax.engine.blocking import tile_for
from tajax.engine.kernel import Kernel
from tajax.engine.padding import pad, padded_rows, power_of_two_from
from tajax.recipes.estimator import Estimator
from tajax.recipes.recipe import Recipe
from tajax.stages.few_clusters import check_half_samples

_MOST_NUMBERS = 2**19
MOST_UNSUMMED_ROWS = 512


def rows_for(estimator: Estimator) -> tuple[Table, Rows]:
    """Equal rows are merged only among many, where the kernel takes as many tiles as it is given rows."""
    table = estimator.table
    recipe = estimator.recipe
    size = padded_rows(len(estimator.table))
    check_half_samples(estimator)
    if tile_for(size) == size or not recipe.reads_row_weights or table.layout is not None:
        return table, estimator.rows(table)
    table = collapse_ties(table)
    if recipe.holds_all_rows or not runtime.on_cpu():
        return table, estimator.rows(table)
    rows = estimator.rows(table, int(power_of_two_from(size)))
    if rows.counts is None:  # so that data with and without ties share a kernel
        rows = dataclasses.replace(rows, counts=pad(np.ones(len(table)), rows.size))
    return table, rows


@Kernel
def _summands(recipe: Recipe, inputs: Inputs) -> Array:
    return recipe.featuriser(safeguarded=True)(tuple(x[..., None] for x in inputs), True).summands


def _sums_by_unit(recipe: Recipe, rows: Rows, design: RowDesign) -> np.ndarray:
    """XLA's scatter is ten times slower than a sparse product on the host."""
    from scipy.sparse import csc_array

    length = int(power_of_two_from(min(rows.size, _MOST_NUMBERS / recipe.width**2, 2**16)))

    def of_piece(first: int) -> np.ndarray:
        piece = slice(first, first + length)
        units = design.units[piece]
        count = len(units)
        inputs = (x[:, piece] if count == length else pad(x[:, piece], len(x), length) for x in rows.inputs)
        members = csc_array(
            (design.weights[piece], units, np.arange(count + 1, dtype=np.int32)), (design.unit_count, count)
        )
        return members @ _summands(recipe, tuple(inputs))[:, :count, 0].T

    return functools.reduce(np.add, runtime.parallel_map(of_piece, range(0, int(rows.count), length))).T


def summed_by_unit(recipe: Recipe, rows: Rows) -> Rows:
    """One row for each unit, if sums are all that the recipe needs and that saves much. The draws are the same."""
    design = rows.design
    if design is None or 4 * design.unit_count > rows.size or rows.size <= MOST_UNSUMMED_ROWS:
        return rows
    if not recipe.needs_sums_only:
        return rows
    return as_units(rows, _sums_by_unit(recipe, rows, design), np)


def as_units(rows: Rows, sums: Array, xp: ModuleType) -> Rows:
    """Each unit as one row, which brings the `sums` (summands, units) over its own."""
    assert rows.design is not None
    size = rows.design.unit_count
    count = rows.design.units.max().astype(np.int64) + 1
    places = xp.arange(size, dtype=np.int32)
    each = dataclasses.replace(rows.design, units=places, weights=(places < count) * np.float64(1))
    return Rows((*(x[:, :1].repeat(size, 1) for x in rows.inputs), sums), count, design=each, is_summed=True)
