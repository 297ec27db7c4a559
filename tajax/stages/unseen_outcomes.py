"""Warn where a user's function rests on an outcome that never occurs, such as a loss by an unbeaten player.

tajax cannot tell which of its columns are outcomes, so it cannot make up such rows. But it can change one cell of one
row, and see whether θ moves by more than the weights ever move it. A changed covariate may do that too, by making an
outlier. So a change counts only if it ends a perfect score, or a separation.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tajax.engine.python_calls import FrameCall, View
from tajax.engine.random import host_generator
from tajax.errors import quoted, warn
from tajax.recipes.estimator import Estimator
from tajax.recipes.python_function import PythonCall
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue
from tajax.stages.influence import under_weights

Evaluate: TypeAlias = Callable[[pd.DataFrame, np.ndarray], np.ndarray]  # weights (calls, rows) give θ (calls, ·)
_MOST_COLUMNS, _MOST_LEVELS, _MOST_CHANGES = 30, 50, 40
_MOST_OUTCOMES = 3  # such as a win, a draw and a loss
_DRAWS = 64
_ENDS_A_PERFECT_SCORE, _ENDS_A_SEPARATION = 1.5, 3.0  # moves, in sds
_LIGHT, _SATURATED = 0.02, 0.25  # with that share of its weight, a row that ends a separation has this of its effect
_FLIPS = 3  # rows with each value


class _Change(NamedTuple):
    row: int
    cells: dict[Hashable, object]  # its new values
    level: np.ndarray  # the rows that the changed one is then among, and differs from


def _coded(frame: pd.DataFrame) -> dict[Hashable, tuple[np.ndarray, pd.Index]]:
    """The columns with few values, as each row's code and the values."""
    coded = dict[Hashable, tuple[np.ndarray, pd.Index]]()
    for name, column in frame.items() if frame.columns.is_unique else ():
        try:
            if column.iloc[: 4 * _MOST_LEVELS].nunique() <= _MOST_LEVELS:
                codes, values = pd.factorize(column)
                coded |= {name: (codes, values)} if 1 <= len(values) <= min(_MOST_LEVELS, len(frame) - 1) else {}
        except TypeError:  # cells such as lists
            continue
    return dict(itertools.islice(coded.items(), _MOST_COLUMNS))


def _empty_cells(coded: Mapping[Hashable, tuple[np.ndarray, pd.Index]]) -> Iterator[_Change]:
    """Values of one column that never meet a level of another, and labels that one of two like columns lacks."""
    for (name, (codes, values)), (other, (groups, levels)) in itertools.permutations(coded.items(), 2):
        if len(values) <= _MOST_OUTCOMES:
            present = (codes >= 0) & (groups >= 0)
            met = np.bincount((groups * len(values) + codes)[present], minlength=len(levels) * len(values))
            for group, code in np.argwhere(met.reshape(len(levels), len(values)) == 0):
                if len(rows := np.flatnonzero(groups == group)):
                    yield _Change(int(rows[0]), {name: values[code]}, rows[1:])
        is_alike = values.dtype.kind == levels.dtype.kind
        if is_alike and 2 * len(set(values) & set(levels)) >= max(len(levels), 3):  # as for winners and losers
            for group in (group for group, level in enumerate(levels) if level not in set(values)):
                if len(rows := np.flatnonzero((groups == group) & (codes >= 0))):
                    yield _Change(int(rows[0]), {name: levels[group], other: values[codes[rows[0]]]}, rows[1:])


def _flips(coded: Mapping[Hashable, tuple[np.ndarray, pd.Index]]) -> Iterator[_Change]:
    """Of each column with two values, which a threshold on a continuous one may predict perfectly."""
    for name, (codes, values) in coded.items():
        for code in range(2) if len(values) == 2 else ():
            others = np.flatnonzero(codes != code)
            for row in others[:: -(-len(others) // _FLIPS)]:
                yield _Change(int(row), {name: values[code]}, np.flatnonzero(codes == code))


def _changed(frame: pd.DataFrame, change: _Change) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    for name, value in change.cells.items():
        column = frame[name].copy()
        if isinstance(column.dtype, pd.CategoricalDtype) and value not in column.cat.categories:
            column = column.cat.add_categories([value])
        column.iloc[change.row] = value
        changed[name] = column
    return changed


@dataclasses.dataclass(frozen=True)
class _Function:
    frame: pd.DataFrame
    weights: np.ndarray  # of its rows
    counts: np.ndarray  # of the observations that each stands for
    evaluate: Evaluate

    @functools.cached_property
    def sds(self) -> np.ndarray:
        """Under the bootstrap; NaN for a parameter that does not move."""
        generator = host_generator("unseen outcomes")
        factors = (generator.standard_gamma(self.counts, (8, len(self.counts))) for _ in range(_DRAWS // 8))
        values = np.vstack([self.evaluate(self.frame, self.weights * each / self.counts) for each in factors])
        sds = np.ma.masked_invalid(values).std(axis=0).filled(np.nan)
        return np.where(sds > 1e-9 * np.abs(values[0]), sds, np.nan)

    def _has_perfect_score(self, changed: pd.DataFrame, weights: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Whether θ is the same however the level's rows share their weight, while a changed row competes with them."""
        weights = np.tile(weights, (3, 1))
        weights[1, level] *= 8
        weights[2, level] *= host_generator("perfect score").standard_exponential(len(level))
        weights[2, level] *= weights[0, level].sum() / weights[2, level].sum()
        before = self.evaluate(self.frame, weights)
        usual, outweighed = np.abs(self.evaluate(changed, weights[:2]) - before[:2])
        return (np.abs(before[2] - before[0]) < 1e-3 * self.sds) & (outweighed < usual / 2)

    def is_upset_by(self, change: _Change) -> np.ndarray:
        """For each parameter. The loss of the row as it was may move θ too, and that does not count."""
        try:
            changed = _changed(self.frame, change)
        except (TypeError, ValueError, OverflowError):  # the column's type cannot hold that value
            return np.zeros(len(self.sds), bool)
        weights = np.tile(self.weights, (3, 1))
        weights[:, change.row] *= np.array([1, _LIGHT, 0]) / self.counts[change.row]
        heavy, light = self.evaluate(changed, weights[:2])
        plain, without = self.evaluate(self.frame, weights[::2])
        if not np.any((move := np.minimum(np.abs(heavy - plain), np.abs(heavy - without))) > 0):
            return np.zeros(len(move), bool)
        is_upset = (move > _ENDS_A_SEPARATION * self.sds) & (np.abs(light - without) > _SATURATED * move)
        if len(change.level) and np.any(is_large := move > _ENDS_A_PERFECT_SCORE * self.sds):
            is_upset |= is_large & self._has_perfect_score(changed, weights[0], change.level)
        return is_upset

    def warn_of(self, changes: Iterator[_Change], names: Sequence[str], among: str) -> None:
        """The fewer rows lack a value, the more it may matter, so those come first."""
        for change in sorted(changes, key=lambda each: len(each.level))[:_MOST_CHANGES]:
            if upset := list(itertools.compress(names, self.is_upset_by(change))):
                warn(
                    f"Another value of {quoted(map(str, change.cells))} in a single row{among} moves "
                    f"{quoted(upset, 4)} by more than its uncertainty, as with a perfect score or an unbeaten player. "
                    "Weights cannot show unseen outcomes, so the interval is too narrow and may be off centre. Add "
                    "data, or use a built-in such as Classification or LogisticRegression, for which such rows are "
                    "made up."
                )
                return


def check_python_function(sample: Sample, found: PythonCall) -> None:
    """Under the default, as no other method claims to allow for unseen rows."""
    call, table = found.call, sample.draft.table

    def evaluate(frame: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
        if frame is call.view.frame:
            return unchanged(weights).values
        return FrameCall(call.function, View(frame, mean_weight=call.view.mean_weight), call.names)(weights).values

    def check() -> dict[str, object]:
        if coded := _coded(frame := call.view.frame):
            weights = call.view.weights(table.shares[found.rows])
            counts = call.view.of_the_frame((table.row_counts * np.ones(len(table)))[found.rows])
            changes = itertools.chain(_empty_cells(coded), _flips(coded))
            _Function(frame, weights, counts, evaluate).warn_of(changes, call.names, sample.words)
        return {}

    unchanged = FrameCall(call.function, View(call.view.frame, mean_weight=call.view.mean_weight), call.names)
    if sample.draft.may_be_separated:
        sample.record(check)


def check_jax_function(sample: Sample, columns: Sequence[str], parameters: Mapping[str, DrawValue]) -> None:
    """Under the default. It compiles a kernel, so only where two columns have an empty cell."""
    table = sample.draft.table

    def check() -> dict[str, object]:
        estimator = Estimator(sample.draft, parameters)
        is_member = 1.0 if sample.group is None else sample.values(sample.group, table)
        frame = pd.DataFrame({name: table.columns[name] for name in columns})

        def evaluate(frame: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
            changed = table.with_columns({name: frame[name].to_numpy() for name in columns})
            return under_weights(estimator, changed, weights.T).T

        changes = _empty_cells(_coded(frame.where(np.broadcast_to(np.c_[is_member] == 1, frame.shape))))
        counts = table.row_counts * np.ones(len(table))
        _Function(frame, table.shares, counts, evaluate).warn_of(changes, estimator.names, sample.words)
        return {}

    whole_numbers = [name for name in columns if not np.any(table.columns[name] % 1 > 0)]
    if sample.draft.may_be_separated and len(whole_numbers) > 1:
        sample.record(check)
