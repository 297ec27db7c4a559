"""Pseudo-clusters. Each has the covariates of a real cluster, and outcomes that are shifted together.

An outcome is the fit, plus the cluster's scatter about its own line, plus x·b. The normal b is so wide that
pseudo-clusters pull on θ a few times as hard as the real ones do.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from tajax.data.design_columns import row_keys
from tajax.data.table import Table
from tajax.models.defaults import BY_LEVERAGE
from tajax.models.shifts import Outcomes, shift_root, symmetric_power
from tajax.models.templates import evenly_spaced, template
from tajax.numerics.padding import power_of_two_from
from tajax.proposals.cluster_base import ClusterBase
from tajax.stages.roles import Roles

_MOST_TEMPLATES = 512


class _Template(NamedTuple):
    rows: np.ndarray  # of the table
    values: np.ndarray  # (columns, rows)
    shares: np.ndarray


def _members(table: Table, picked: np.ndarray, along: np.ndarray) -> list[np.ndarray]:
    """The rows of each picked cluster, in the order of the keys `along` (k, rows) and then of their values."""
    assert table.units is not None
    (rows,) = np.nonzero(np.isin(table.units, picked))
    rows = rows[np.lexsort((row_keys(table.take(rows)), *along[:, rows].astype(np.float32), table.units[rows]))]
    return np.split(rows, np.searchsorted(table.units[rows], picked[1:]))


@dataclasses.dataclass(frozen=True)
class PseudoClusters:
    table: Table
    x: np.ndarray  # the whitened terms
    outcomes: Outcomes
    templates: list[_Template]
    chances: np.ndarray
    root: np.ndarray  # (terms × outcomes, width), of the covariance of a b that pulls as the real clusters do
    needed: float  # clusters, to determine the coefficients: 1 if the terms vary within them, and more if between

    @classmethod
    def of(cls, table: Table, x: np.ndarray, outcomes: Outcomes, most: int, keeps_level: bool) -> "PseudoClusters":
        """A template has at `most` so many rows. If it `keeps_level`, its outcomes are the cluster's own."""
        shares, lengths = table.shares, np.sum(x * x, axis=0) / len(x)
        masses, leverages = table.unit_totals(np.array([np.ones(len(table)), lengths]))
        appeal = BY_LEVERAGE * leverages + (1 - BY_LEVERAGE) * masses
        picked, chances = np.flatnonzero(masses), appeal[masses > 0]
        if len(picked) > _MOST_TEMPLATES:
            picked, chances = evenly_spaced(appeal, _MOST_TEMPLATES)
        stands_for = chances * masses[picked] / appeal[picked]

        values, moved = np.array(list(table.columns.values())), [*map(list(table.columns).index, outcomes.names)]
        is_scattered = outcomes.patterns is None and not (keeps_level or outcomes.is_count)
        if outcomes.patterns is not None:
            values[moved] *= 0  # so that rows that differ only there are merged
        elif not keeps_level:
            values[moved] = outcomes.fitted + outcomes.residuals * is_scattered
        templates, informations, squares = [], [], np.zeros((len(x), len(x)))
        # Outcomes of any unit must be alike in size, or the smaller would be taken for rounding.
        sizes = (
            np.sqrt(outcomes.residuals**2 @ shares)[:, None] if outcomes.patterns is None else np.ones((len(moved), 1))
        )
        standardised, along = outcomes.residuals / np.where(sizes > 0, sizes, 1), x[-1:]
        if is_scattered and moved and len(x) == 1:  # θ may rest on the outcome's tails, so they get more of the rows
            along, lengths = standardised[:1], np.minimum(standardised[0] ** 4 / 3, 100)
        for rows, share in zip(_members(table, picked, along), stands_for, strict=True):
            within, terms = shares[rows] / shares[rows].sum(), x[:, rows]
            squares += share * np.linalg.matrix_power((terms * within) @ terms.T, 2)
            informations.append(np.kron((terms * (within * outcomes.curvature[rows])) @ terms.T, outcomes.response))
            places, within = template(values[:, rows], within, 1 + lengths[rows], most)
            rows, terms, own = rows[places], terms[:, places], values[:, rows[places]]
            if is_scattered:  # the template's own line is taken out, and with it the noise of having few rows
                weighted = terms * (within * outcomes.curvature[rows])
                own[moved] -= outcomes.residuals[:, rows] @ weighted.T @ symmetric_power(weighted @ terms.T, -1) @ terms
            templates.append(_Template(rows, own, within))

        root = np.zeros((0, 1))
        if moved:
            scores = table.unit_totals((x[:, None] * standardised).reshape(-1, len(table)))
            root = shift_root(table, scores, np.array(informations), picked, stands_for) * np.tile(sizes, (len(x), 1))
        return cls(table, x, outcomes, templates, chances, root, max(np.round(np.linalg.eigvalsh(squares)[-1]), 1.0))

    def as_base(self, spread: float, concentration: float, roles: Roles) -> ClusterBase:
        names, outcomes = tuple(self.table.columns), self.outcomes
        moved, each = (
            [*map(names.index, outcomes.names)],
            int(power_of_two_from(max(len(t.rows) for t in self.templates))),
        )
        rows = np.concatenate([np.resize(one.rows, each) for one in self.templates])
        centres = np.hstack([one.values[:, np.arange(each) % len(one.rows)] for one in self.templates])
        shares = np.concatenate([np.pad(one.shares, (0, each - len(one.rows))) for one in self.templates])
        root = spread * self.root.reshape(len(self.x), len(moved), self.root.shape[1])
        loadings = np.einsum("jr,jkw->wkr", self.x[:, rows], root)
        noise, log_odds, patterns = np.zeros((len(names), 1)), np.zeros(len(rows)), 1
        if outcomes.patterns is not None and outcomes.log_odds is not None:
            patterns, log_odds = outcomes.patterns.shape[1], outcomes.log_odds[rows].ravel()
            centres, shares = centres.repeat(patterns, axis=1), shares.repeat(patterns)
            centres[moved] += np.tile(outcomes.patterns, len(rows))
            loadings = np.einsum("wkr,kp->wrp", loadings, outcomes.patterns).reshape(len(loadings), 1, -1)
        elif moved:
            noise = np.eye(len(names))[:, moved]
        is_noisy = noise.any(axis=1)
        is_logged = is_noisy & np.isin(names, roles.on_log_scale)
        centres[is_logged] = np.exp(centres[is_logged])
        is_lognormal = outcomes.is_count and not roles.wants_a_light_tail
        if is_lognormal:  # so that the lognormal has the fitted mean
            centres[moved] *= np.exp(-np.sum(loadings**2, axis=0) / 2)
        elif outcomes.is_count:  # the same shift to first order
            loadings = loadings * centres[moved]
        non_negative = is_noisy & np.array([not np.any(column < 0) for column in self.table.columns.values()])
        multiplicative, coin = is_logged | (is_noisy & is_lognormal), np.zeros(len(names), bool)
        plain = centres, shares, np.ones(len(shares)), noise, non_negative, multiplicative, coin, names, True
        return ClusterBase(
            *plain,
            self.chances,
            loadings,
            log_odds,
            patterns,
            outcomes.names,
            float(concentration),
            proportions=roles.proportions,
        )
