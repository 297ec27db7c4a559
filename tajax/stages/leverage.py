"""Which estimates one or two sampling units decide.

To first order an estimate is a weighted sum of the outcomes, Σ aᵢyᵢ. If they were independent and equally noisy, a
unit's share of its variance would be that of its Σ aᵢ². A fit passes close to a unit with a large share, so that
unit's residual hides its noise, and weights drawn at random cannot bring it back. One over the sum of the squared
shares is the effective number of units (Carter, Schnepel and Steigerwald, 2017).
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from tajax.data.table import Table, is_binary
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
    return 2 if table.unit_word == "clusters" or table.unit_count > _ROWS_FOR_A_PAIR else 1


@dataclasses.dataclass(frozen=True, eq=False)
class Members:
    """The rows of one group, or all, and the units that they belong to."""

    table: Table
    rows: np.ndarray | slice

    @classmethod
    def in_group(cls, draft: Draft, group: Expression | None) -> "Members":
        return cls(draft.table, slice(None) if group is None else draft.evaluate(group, draft.table.columns) == 1)

    def of(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.rows]

    @property
    def shares(self) -> np.ndarray:
        shares = self.of(self.table.shares)
        return shares / shares.sum()

    @property
    def counts(self) -> np.ndarray | float:
        return 1.0 if self.table.counts is None else self.of(self.table.counts)

    @property
    def copies(self) -> np.ndarray | float:
        """How many units each entry of `by_unit` stands for."""
        return self.counts if self.table.units is None else 1.0

    @property
    def unsampled(self) -> np.ndarray | float:
        """1 − f of each unit's stratum. A unit that was certain to be sampled has no noise to hide."""
        return 1.0 if (layout := self.table.layout) is None else 1 - layout.fractions[layout.strata]

    @property
    def unit_count(self) -> int:
        if self.table.units is not None:
            return int(np.count_nonzero(np.bincount(self.of(self.table.units))))
        if self.table.counts is not None:
            return int(np.sum(self.counts))
        return len(self.table) if isinstance(self.rows, slice) else int(np.count_nonzero(self.rows))

    @property
    def concentration(self) -> float:
        """One over Kish's effective number of units, with the population correction."""
        return float(np.sum(self.unsampled * self.by_unit(self.shares) ** 2 / self.copies))

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        if self.table.units is None or self.table.layout is None:
            return values
        return np.bincount(self.of(self.table.units), values, len(self.table.layout))

    def unit_counts(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, given each row's."""
        if self.table.units is None:
            return np.bincount(cells, None if self.table.counts is None else self.counts)
        size = self.table.units.max() + 1
        return np.bincount(np.unique(cells * size + self.of(self.table.units)) // size)


def _working_weights(draft: Draft, number: int, members: Members, x: np.ndarray) -> np.ndarray | float:
    """A generalised linear model is least squares with these. A gamma model's are all 1 in expectation."""
    stage = draft.stages[number]
    if not isinstance(stage, GeneralizedLinear) or isinstance(stage, Gamma):
        return 1.0
    y = members.of(draft.evaluate(stage.response, draft.table.columns)) / stage.unit
    offset = 0 if stage.offset is None else members.of(draft.evaluate(stage.offset, draft.table.columns))
    linear = stage.coded(np.asarray(stage.fitted)[: len(x)] @ x + offset, y)
    return np.asarray(stage.curvature(linear, stage.residual(linear, y, np), y, np))


def cells_of(model: ModelMatrix, members: Members) -> Iterator[np.ndarray]:
    """Each row's cell, for each crossing of factors and for each term that is 0 or 1."""
    columns = members.table.columns
    for factors in model.crossings:
        levels = [members.of(factor.expression.evaluate(columns, np)) for factor in factors]
        codes = [np.unique(values, return_inverse=True)[1] for values in levels]
        yield np.ravel_multi_index(codes, [each.max() + 1 for each in codes])
    of_factors = {name for _, expression, _ in model.factor_levels for name in expression.names()}
    for expression in model.expressions:
        if set(expression.names()) - of_factors:
            with np.errstate(all="ignore"):
                values = members.of(expression.evaluate(columns, np))
            if is_binary(values):
                yield values.astype(np.intp)


class _Leverages:
    """Those of one stage's fit. A stage without terms is taken for a mean."""

    def __init__(self, draft: Draft, number: int) -> None:
        table, stage, group = draft.table, draft.stages[number], draft.groups[number]
        self.draft, self.terms = draft, draft.traits[number].terms
        self.members = members = Members.in_group(draft, group)
        shares = members.shares
        x = np.ones((1, len(shares))) if self.terms is None else members.of(self.terms.on(table))
        if isinstance(stage, TwoStage):
            z = members.of(draft.inputs[stage.instruments].on(table.columns))
            x = np.linalg.lstsq((z * shares) @ z.T, (z * shares) @ x.T)[0].T @ z
        weights = shares * _working_weights(draft, number, members, x)
        self.pulls = np.linalg.pinv((x * weights) @ x.T, hermitian=True) @ x  # times the weights, these are the aᵢ
        self.variances = weights * shares / members.counts  # of each row's weighted outcome
        self.of_units = members.by_unit(weights * np.einsum("ij,ij->j", x, self.pulls)) / members.copies

    def _combination(self, estimate: Leaf) -> np.ndarray:
        """An estimate in the coefficients of the whitened terms. A mean prediction is taken on the link's scale."""
        if self.terms is None:
            return np.ones(1)
        if isinstance(stage := self.draft.stages[estimate.number], Standardised):
            x = self.draft.inputs[stage.terms if stage.slopes is None else stage.slopes].on(self.draft.table.columns)
            return self.members.of(x) @ self.members.shares
        return self.terms.to_coefficients()[estimate.entry, : len(self.terms)]

    def deciding_rows(self, estimates: Iterable[Leaf]) -> Iterator[tuple[Leaf, np.ndarray]]:
        """Those of the estimates from this fit that one or two units decide, each with those units' rows."""
        members, table = self.members, self.members.table
        if np.max(self.of_units * (np.asarray(members.unsampled) > 0)) < _SAFE_LEVERAGE:
            return
        count, are_rows = table.unit_count, table.unit_word == "rows"
        if are_rows and count <= len(self.pulls):  # a perfect fit, which has a warning of its own
            return
        is_extreme = self.of_units >= _SAFE_LEVERAGE
        if are_rows and count <= _ROWS_FOR_LEVERAGE:
            # Under normal terms, a row's leverage is above h with a chance near (1 − h)^((n − p)/2).
            spare = max(members.unit_count - len(self.pulls), 1)
            is_extreme = 1 - self.of_units < (_CHANCE / count) ** (2 / spare)
        units = np.arange(len(self.variances)) if table.units is None else members.of(table.units)
        unsampled, most = np.broadcast_to(members.unsampled, len(self.of_units)), scarce_count(table)
        every = () if self.terms is None else cells_of(self.terms.model, members)
        scarce = [(cells, few) for cells in every if (few := members.unit_counts(cells) <= most).any()]
        for estimate in estimates:
            parts = (self._combination(estimate) @ self.pulls) ** 2 * self.variances
            if not parts.any():
                continue
            parts *= unsampled[units] / parts.sum()
            shares = members.by_unit(parts) / members.copies
            found = [
                cells == of_cells.argmax()
                for cells, few in scarce
                if (of_cells := np.bincount(cells, parts) * few).max() > _SHARE_OF_A_CELL
            ]
            if is_extreme[shares.argmax()] and np.sum(members.copies * shares**2) > 1 / _FEWEST_EFFECTIVE:
                found.append(shares[units] > shares.max() / 2)
            if found:
                marked = np.zeros(len(table), bool)
                marked[members.rows] = found[0]
                yield estimate, marked


def deciding_rows(draft: Draft, estimates: Iterable[Leaf]) -> dict[Leaf, np.ndarray]:
    """Those of the estimates that one or two units decide, each with those units' rows."""
    by_fit: dict[int, list[Leaf]] = {}
    for estimate in estimates:
        fit = stage.model if isinstance(stage := draft.stages[estimate.number], Standardised) else estimate.number
        if draft.traits[fit].terms is not None or draft.table.weights is not None:
            by_fit.setdefault(fit, []).append(estimate)
    return dict(item for fit, wanted in by_fit.items() for item in _Leverages(draft, fit).deciding_rows(wanted))
