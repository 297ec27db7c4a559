"""Make the ties among parameters true again in draws where one of them was moved a little.

A finished draw holds only the parameters, so any parts that tie them are first solved for, in the draw as it was.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from tajax.expressions.expression import Expression
from tajax.recipes.estimator import Estimator
from tajax.recipes.sample import ColumnBounds

_MOST_STEPS = 40
_NUDGE = 1e-7
_TOLERANCE = 1e-9  # in sds
# Of the first part and the last, as shares of their ranges. They differ, as a ratio of 1 says nothing of its parts.
_STARTS = ((0.2, 0.4), (0.4, 0.2), (0.01, 0.02), (0.02, 0.01))


def _evaluated(formulas: Sequence[Expression], rows: np.ndarray) -> np.ndarray:
    values = {str(index): row for index, row in enumerate(rows)}
    return np.stack([formula.evaluate(values, np) for formula in formulas])


def _solved(
    rows: np.ndarray, formulas: Mapping[int, Expression], moving: list[int], sds: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With the `moving` rows changed by Gauss-Newton steps until the formulas hold, and the draws for which they do."""
    rows, targets, expressions = rows.copy(), list(formulas), list(formulas.values())
    low, high = bounds[moving].T[..., None]

    def gaps(rows: np.ndarray) -> np.ndarray:
        return (rows[targets] - _evaluated(expressions, rows)) / sds[targets]

    for _ in range(_MOST_STEPS):
        gap = gaps(rows)
        if not np.any(is_open := (np.abs(gap).max(axis=0) > _TOLERANCE) & np.isfinite(gap).all(axis=0)):
            break
        some, gap = rows[:, is_open], gap[:, is_open]
        nudges = _NUDGE * sds * np.eye(len(rows))[moving, :, None]
        slopes = np.nan_to_num([(gap - gaps(some + nudge)) / _NUDGE for nudge in nudges], posinf=0, neginf=0).T
        gram = slopes.mT @ slopes
        gram += (1e-14 * np.linalg.trace(gram) + 1e-30)[:, None, None] * np.eye(len(moving))
        step = sds[moving] * np.linalg.solve(gram, slopes.mT @ gap.T[..., None])[..., 0].T
        at = some[moving]
        room = np.where(step > 0, high - at, at - low)  # no step goes more than half of the way to a bound
        rows[np.ix_(moving, is_open)] = at + step * np.fmin(np.fmin.reduce(room / np.abs(step)) / 2, 1)
    return rows, np.abs(gaps(rows)).max(axis=0) <= _TOLERANCE


def _with_parts(
    theta: np.ndarray, formulas: Mapping[int, Expression], sds: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The draws with the parts that give them as further rows, and for which draws those were found."""
    parts = list(range(len(theta), len(bounds)))
    of_parts = {j: each for j, each in formulas.items() if max(map(int, each.names())) >= len(theta)}
    low, high = bounds[parts].T
    rows, is_solved = np.pad(theta, ((0, len(parts)), (0, 0))), np.zeros(theta.shape[1], bool)
    for ends in _STARTS:
        shares = np.linspace(*ends, len(parts))
        inside = np.clip(shares, low + shares, high - shares)
        rows[np.ix_(np.array(parts), ~is_solved)] = np.where(
            np.isfinite(high - low), low + shares * (high - low), inside
        )[:, None]
        rows[:, ~is_solved], is_solved[~is_solved] = _solved(rows[:, ~is_solved], of_parts, parts, sds, bounds)
        if is_solved.all():
            break
    return rows, is_solved


def _sds(rows: np.ndarray) -> np.ndarray:
    sds = np.std(rows, axis=1, keepdims=True)
    return np.where(sds > 0, sds, 1)


def with_ties_restored(
    estimator: Estimator, of_column: ColumnBounds, moved: np.ndarray, before: np.ndarray, index: int
) -> np.ndarray:
    """`moved` is what became of the draws `before` (parameters, draws) when the parameter of this `index` was set.

    A draw whose ties cannot be restored stays as it was moved.
    """
    formulas, count = estimator.with_parts.ties.formulas, len(moved)
    if not formulas or not np.any(is_moved := moved[index] != before[index]):
        return moved
    bounds = estimator.with_parts.bounds(of_column)
    parts = list(range(count, len(bounds)))
    sds = np.vstack([_sds(before), np.ones((len(parts), 1))])
    rows, is_valid = moved[:, is_moved], np.ones(is_moved.sum(), bool)
    with np.errstate(all="ignore"):
        if parts:
            _, firsts, copies = np.unique(before[index, is_moved], return_index=True, return_inverse=True)
            sources, is_solved = _with_parts(before[:, is_moved][:, firsts], formulas, sds, bounds)
            rows, is_valid = np.vstack([rows, sources[count:, copies]]), is_solved[copies]
            sds[count:] = _sds(sources[count:, is_solved]) if is_solved.any() else 1
        if index in formulas:
            moving = sorted(map(int, formulas[index].names()))
            rows, is_solved = _solved(rows, {index: formulas[index]}, moving, sds, bounds)
            is_valid &= is_solved
        if others := [j for j in formulas if j != index]:
            rows[others] = _evaluated([formulas[j] for j in others], rows)
    is_valid &= np.all(np.isfinite(rows) & (rows >= bounds[:, :1]) & (rows <= bounds[:, 1:]), axis=0)
    restored = moved.copy()
    restored[:, np.flatnonzero(is_moved)[is_valid]] = rows[:count, is_valid]
    return restored
