"""Which estimates one or two sampling units decide.

To first order an estimate is a weighted sum of the outcomes, Σ aᵢyᵢ. If they were independent and equally noisy, a
unit's share of its variance would be that of its Σ aᵢ². A fit passes close to a unit with a large share, so that
unit's residual hides its noise, and weights drawn at random cannot bring it back. One over the sum of the squared
shares is the effective number of units (Carter, Schnepel and Steigerwald, 2017).
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from tajax.data.table import Table
from tajax.engine.host_arrays import matvec, per_row, totals, vecmat, weighted_gram
from tajax.expressions.expression import Expression
from tajax.formula.model_matrix import ModelMatrix
from tajax.recipes.sample import Draft
from tajax.recipes.values import Leaf
from tajax.stages.families import Gamma
from tajax.stages.glm import GeneralizedLinear
from tajax.stages.standardised import Standardised
from tajax.stages.two_stage import TwoStage

_FEWEST_EFFECTIVE = 2.5  # one or two, in effect
_SAFE_LEVERAGE = 0.2  # Huber's rule of thumb
_SHARE_OF_A_CELL = 0.4  # in a contrast of two cells, the smaller has at least half
# In a small sample every row matters, and its size is plain to see. Only what stands out even there counts.
_ROWS_FOR_A_PAIR = 12  # up to here, a level or a group of two rows is ordinary
_ROWS_FOR_LEVERAGE = 20  # up to here, so is any leverage that normal terms reach with more than this chance:
_CHANCE = 1e-4


def scarce_count(table: Table) -> int:
    """A group or a level of at most so many units shows too little of their spread."""
    return 2 if table.unit_word == "clusters" or table.agreed(table.units_of_each > _ROWS_FOR_A_PAIR) else 1


@dataclasses.dataclass(frozen=True, eq=False)
class Members:
    """The rows of one group, or all, and the units that they belong to."""

    table: Table  # of these rows alone
    marked: np.ndarray | slice  # their places among all rows

    @classmethod
    def in_group(cls, draft: Draft, group: Expression | None) -> "Members":
        if group is None:
            return cls(draft.table, slice(None))
        marked = draft.evaluate(group, draft.table.columns) == 1
        return cls(draft.table.take(marked), marked)

    @property
    def copies(self) -> np.ndarray | float:
        """How many units each entry of `by_unit` stands for."""
        return 1.0 if self.table.counts is None or self.table.units is not None else self.table.counts

    @property
    def unsampled(self) -> np.ndarray | float:
        """1 − f of each unit's stratum. A unit that was certain to be sampled has no noise to hide."""
        layout = self.table.layout
        return 1.0 if layout is None else 1 - layout.fractions[layout.strata]

    @property
    def concentration(self) -> np.ndarray:
        """One over Kish's effective number of units, with the population correction."""
        return np.sum(self.unsampled * self.by_unit(self.table.shares) ** 2 / self.copies, axis=-1)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        if self.table.units is None or self.table.layout is None:
            return values
        return totals(self.table.units, values, len(self.table.layout))

    def unit_counts(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, given each row's."""
        table, size = self.table, int(cells.max()) + 1
        if table.units is None or table.layout is None:
            return totals(cells, table.row_counts, size)
        pairs = np.sort(cells * len(table.layout) + table.units)
        return totals(pairs // len(table.layout), np.diff(pairs, prepend=-1) > 0, size)


def _working_weights(draft: Draft, number: int, rows: Table, x: np.ndarray) -> np.ndarray | float:
    """A generalised linear model is least squares with these. A gamma model's are all 1 in expectation."""
    stage = draft.stages[number]
    if not isinstance(stage, GeneralizedLinear) or isinstance(stage, Gamma):
        return 1.0
    y = draft.evaluate(stage.response, rows.columns) / per_row(stage.unit)
    offset = 0 if stage.offset is None else draft.evaluate(stage.offset, rows.columns)
    linear = stage.coded(vecmat(stage.fitted[..., : x.shape[-2]], x) + offset, y)
    return np.asarray(stage.curvature(linear, stage.residual(linear, y, np), y, np))


def cells_of(model: ModelMatrix, rows: Table) -> Iterator[np.ndarray]:
    """Each row's cell, for each crossing of factors and for each term that is 0 or 1."""
    for factors in model.crossings:
        levels = [factor.expression.evaluate(rows.columns, np) for factor in factors]
        codes = [np.unique(values, return_inverse=True)[1].reshape(rows.shape) for values in levels]
        yield np.ravel_multi_index(codes, [each.max() + 1 for each in codes])
    of_factors = {name for _, expression, _ in model.factor_levels for name in expression.names()}
    for expression in model.expressions:
        if set(expression.names()) - of_factors:
            with np.errstate(all="ignore"):
                values = expression.evaluate(rows.columns, np)
            if rows.is_binary(values):
                yield values.astype(np.intp)


class _Leverages:
    """Those of one stage's fit. A stage without terms is taken for a mean."""

    def __init__(self, draft: Draft, number: int) -> None:
        self.draft = draft
        self.terms = draft.traits[number].terms
        stage = draft.stages[number]
        self.members = members = Members.in_group(draft, draft.groups[number])
        rows, shares = members.table, members.table.shares
        x = np.ones_like(shares)[..., None, :] if self.terms is None else self.terms.on(rows)
        if isinstance(stage, TwoStage):
            z = draft.inputs[stage.instruments].on(rows.columns)
            x = np.linalg.lstsq((z * shares) @ z.T, (z * shares) @ x.T)[0].T @ z
        weights = shares * _working_weights(draft, number, rows, x)
        self.pulls = np.linalg.pinv(weighted_gram(x, weights), hermitian=True) @ x  # times the weights: the aᵢ
        self.variances = weights * shares / (1 if rows.counts is None else rows.counts)  # of each weighted outcome
        self.of_units = members.by_unit(weights * np.einsum("...ij,...ij->...j", x, self.pulls)) / members.copies

    def _combination(self, estimate: Leaf) -> np.ndarray:
        """An estimate in the coefficients of the whitened terms. A mean prediction is taken on the link's scale."""
        if self.terms is None:
            return np.ones(1)
        if isinstance(stage := self.draft.stages[estimate.number], Standardised):
            x = self.draft.inputs[stage.terms if stage.slopes is None else stage.slopes].on(self.members.table.columns)
            return matvec(x, self.members.table.shares)
        return self.terms.to_coefficients()[..., estimate.entry, : len(self.terms)]

    def _are_extreme(self) -> np.ndarray:
        table, terms = self.draft.table, self.pulls.shape[-2]
        if table.unit_word != "rows" or table.agreed(table.units_of_each > _ROWS_FOR_LEVERAGE):
            return self.of_units >= _SAFE_LEVERAGE
        # Under normal terms, a row's leverage is above h with a chance near (1 − h)^((n − p)/2).
        spare = np.maximum(self.members.table.units_of_each - terms, 1)
        return 1 - self.of_units < per_row((_CHANCE / table.units_of_each) ** (2 / spare))

    def deciding_rows(self, estimates: Iterable[Leaf]) -> Iterator[tuple[Leaf, np.ndarray]]:
        """Those of the estimates from this fit that one or two units decide, each with those units' rows."""
        members = self.members
        rows = self.members.table
        table = self.draft.table
        is_unsafe = np.max(self.of_units * (np.asarray(members.unsampled) > 0), axis=-1) >= _SAFE_LEVERAGE
        if table.unit_word == "rows":  # a perfect fit has a warning of its own
            is_unsafe = is_unsafe & (table.units_of_each > self.pulls.shape[-2])
        if not is_unsafe.any():
            return
        is_extreme, most = self._are_extreme(), scarce_count(table)
        units = np.arange(len(rows)) if rows.units is None else rows.units
        unsampled = np.broadcast_to(members.unsampled, self.of_units.shape[-1])[units]
        every = () if self.terms is None else cells_of(self.terms.model, rows)
        scarce = [(cells, few) for cells in every if (few := members.unit_counts(cells) <= most).any()]
        for estimate in estimates:
            parts = vecmat(self._combination(estimate), self.pulls) ** 2 * self.variances
            parts *= unsampled / np.maximum(parts.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
            shares, found = members.by_unit(parts) / members.copies, []
            for cells, few in scarce:
                of_cells = totals(cells, parts, few.shape[-1]) * few
                if table.shows(is_unsafe & (of_cells.max(axis=-1) > _SHARE_OF_A_CELL)):
                    found.append(cells == of_cells.argmax())
            is_led = np.take_along_axis(is_extreme, shares.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
            if table.shows(is_unsafe & is_led & (np.sum(members.copies * shares**2, axis=-1) > 1 / _FEWEST_EFFECTIVE)):
                found.append(shares[units] > shares.max() / 2)
            if found:
                marked = np.zeros(len(table), bool)
                marked[members.marked] = found[0]
                yield estimate, marked


def deciding_rows(draft: Draft, estimates: Iterable[Leaf]) -> dict[Leaf, np.ndarray]:
    """Those of the estimates that one or two units decide, each with those units' rows."""
    by_fit: dict[int, list[Leaf]] = {}
    for estimate in estimates:
        stage = draft.stages[estimate.number]
        fit = stage.model if isinstance(stage, Standardised) else estimate.number
        if draft.traits[fit].terms is not None or draft.table.weights is not None:
            by_fit.setdefault(fit, []).append(estimate)
    return dict(item for fit, wanted in by_fit.items() for item in _Leverages(draft, fit).deciding_rows(wanted))
