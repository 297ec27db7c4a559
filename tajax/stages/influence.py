"""How far each unit moves some estimates, for a recipe that must weigh them against one another before the draws."""

import jax.numpy as jnp
import numpy as np

from tajax.data.table import Table
from tajax.engine.arrays import Array
from tajax.engine.atoms import GivenWeights, Measure, Rows, SharedRows
from tajax.engine.blocking import tile_for
from tajax.engine.kernel import Kernel
from tajax.engine.padding import pad
from tajax.engine.random import host_generator
from tajax.engine.status import Status
from tajax.recipes.estimator import Estimator
from tajax.recipes.recipe import Recipe
from tajax.recipes.stage import Solution

_MOST_GROUPS = (128, 256)  # of the plain units, and of the marked ones
_AT_ONCE, _MOST_WEIGHTS = 64, 2**22


@Kernel
def _under(recipe: Recipe, rows: Rows, weights: Array, *, tile: int) -> Solution:
    shared = SharedRows.of(rows, recipe.featuriser(safeguarded=True), tile)
    measure = Measure.of(jnp.zeros(weights.shape[1], jnp.uint64), None, shared, GivenWeights(weights))
    return recipe.solve(measure, safeguarded=True)


def under_weights(estimator: Estimator, table: Table, weights: np.ndarray) -> np.ndarray:
    """θ (parameters, ·), or NaN, for a table's rows under a few weights (rows, ·)."""
    rows, count = estimator.rows(table), weights.shape[1]
    padded = np.pad(weights / weights.sum(axis=0), ((0, rows.size - len(table)), (0, 0)))
    padded = np.pad(padded, ((0, 0), (0, -count % 8)), mode="edge")  # so that they share one kernel
    solved = estimator.report(_under(estimator.prepared(rows, 0), rows, padded, tile=tile_for(rows.size)), np)
    return np.where(solved.status == Status.OK, solved.values, np.nan)[:, :count]


def _groups(table: Table, marked: np.ndarray) -> np.ndarray:
    """Deal the units into groups, those with a marked row apart from the rest."""
    if table.units is not None and table.layout is not None:
        marked = np.bincount(table.units, marked, len(table.layout)) > 0
    groups = np.empty(len(marked), np.intp)
    for kind, most in enumerate(_MOST_GROUPS):
        places = host_generator("influence").permutation(np.count_nonzero(marked == kind))
        groups[marked == kind] = 2 * (places % most) + kind
    return np.unique(groups, return_inverse=True)[1]


def _weights(table: Table, is_halved: np.ndarray) -> np.ndarray:
    """(rows, ·), from the units (units, ·) that are to lose half of the sd of their weight."""
    if table.layout is None:
        counts = 1 if table.counts is None else table.counts[:, None]
        return counts - is_halved * np.sqrt(counts) / 2
    change = table.layout.deviations(is_halved.T / 2).T if table.layout.is_survey else is_halved / 2
    return (1 - change)[table.units] * table.shares[:, None]


def influences(estimator: Estimator, marked: np.ndarray) -> np.ndarray:
    """(parameters, ·), whose products add up to a multiple of the covariance. The `marked` rows matter most."""
    table, calls = estimator.table, estimator.draft.python_calls
    groups, rows = _groups(table, marked), estimator.rows(table)
    recipe = estimator.prepared(rows, 0)
    step = int(np.clip(_MOST_WEIGHTS // rows.size, 1, _AT_ONCE))
    pieces, count = [], groups.max() + 2  # the first has no group halved
    for first in range(0, count, step):
        weights = _weights(table, groups[:, None] == np.arange(first, first + step) - 1)
        solved = _under(recipe, rows, pad(weights, rows.size, step), tile=tile_for(rows.size))
        values, status, clipped = (np.array(part[..., : count - first]) for part in solved)
        for stage, each in calls.items():
            values[estimator.places_of(stage)] = each.call(weights[each.rows, : count - first].T.copy()).values.T
        found = estimator.report(Solution(values, status, clipped), np)
        pieces.append(np.where(found.status == Status.OK, found.values, np.nan))
    theta = np.hstack(pieces)
    return np.nan_to_num(theta[:, :1] - theta[:, 1:])  # weights under which there is no value say nothing
