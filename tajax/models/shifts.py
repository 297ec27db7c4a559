"""How far to shift a pseudo-cluster's outcomes: a fit of them, and the spread of the clusters' scores about it."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tajax.data.table import Table, is_binary
from tajax.stages.roles import Roles

_MOST_PATTERNS = 64
_MOST_LEVERAGE = 0.7


class Outcomes(NamedTuple):
    """How the outcomes depend on the terms, on the scale on which they are shifted."""

    names: tuple[str, ...]
    fitted: np.ndarray  # (outcomes, rows)
    residuals: np.ndarray
    curvature: np.ndarray  # (rows,): how far a shift moves a row's mean, as a multiple of the `response`
    response: np.ndarray  # (outcomes, outcomes)
    patterns: np.ndarray | None = None  # (outcomes, patterns) of 0/1 outcomes
    log_odds: np.ndarray | None = None  # (rows, patterns)
    is_count: bool = False


def symmetric_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of a symmetric matrix, within its range."""
    values, vectors = np.linalg.eigh(matrix)
    is_seen = values > 1e-10 * max(values[-1], 0)
    return (vectors[:, is_seen] * values[is_seen] ** exponent) @ vectors[:, is_seen].T


def whitened(terms: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """By Gram and Schmidt, whose result rounding cannot rotate. A term that the earlier ones explain is left out."""
    gram, basis = (terms * shares) @ terms.T, np.empty((0, len(terms)))
    for index, term in enumerate(np.eye(len(terms))):
        rest = term - (basis @ gram[index]) @ basis
        if (variance := rest @ gram @ rest) > 1e-9 * gram[index, index]:
            basis = np.vstack([basis, rest / np.sqrt(variance)])
    return basis @ terms


def _binary(table: Table, names: tuple[str, ...], x: np.ndarray) -> Outcomes | None:
    y, shares = np.array([table.columns[name] for name in names]), table.shares
    if len(names) > 1:
        patterns, which = np.unique(y, axis=1, return_inverse=True)
        if len(x) > 1 or patterns.shape[1] > _MOST_PATTERNS:
            return None
        residuals, logs = y - (y @ shares)[:, None], np.log(np.bincount(which.ravel(), shares))
        logs = np.broadcast_to(logs, (len(table), len(logs)))
        return Outcomes(names, y, residuals, np.ones(len(table)), (residuals * shares) @ residuals.T, patterns, logs)
    # Half a row of each kind keeps the log odds finite.
    seen, prior, beta = ~np.isnan(y[0]), len(x) / table.observations, np.zeros(len(x))
    target = (np.nan_to_num(y[0]) + prior / 2) / (1 + prior)
    for _ in range(15):
        chance = expit(beta @ x)
        curvature = seen * chance * (1 - chance)
        beta += symmetric_power((x * (shares * curvature)) @ x.T, -1) @ x @ (shares * seen * (target - chance))
    patterns, residuals = np.array([[0.0, 1.0]]), np.nan_to_num(y - chance)
    return Outcomes(names, y, residuals, curvature, np.ones((1, 1)), patterns, np.outer(beta @ x, patterns))


def fit_outcomes(table: Table, roles: Roles, x: np.ndarray) -> Outcomes:
    names = tuple(name for name in roles.outcomes if not is_binary(table.columns[name]))
    if not names and roles.outcomes and (binary := _binary(table, roles.outcomes, x)) is not None:
        return binary
    y = np.array([np.log(table.columns[n]) if n in roles.on_log_scale else table.columns[n] for n in names])
    y, identity = y.reshape(len(names), len(table)), np.eye(len(names))
    if names and (means := roles.positive_means) is not None:
        return Outcomes(names, means[None], y - means, means, identity, is_count=True)
    seen = ~np.isnan(y).any(axis=0)
    weighted = x * (table.shares * seen)
    fitted = np.nan_to_num(y) @ weighted.T @ symmetric_power(weighted @ x.T, -1) @ x
    return Outcomes(names, np.where(seen, fitted, y), np.nan_to_num(y - fitted), 1.0 * seen, identity)


def _matching_root(deviations: np.ndarray, informations: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A square root of the B for which Σ share·H B H, the covariance of a shift's pull, is that of the `deviations`."""
    target = deviations @ deviations.T
    root = half = symmetric_power(target, 0.5)

    def pull(root: np.ndarray) -> np.ndarray:
        pulls = informations @ root
        return np.einsum("g,gik,gjk->ij", shares, pulls, pulls, optimize=True)

    for _ in range(6):
        root = half @ symmetric_power(pull(root), -0.5) @ root
    directions, sizes, _ = np.linalg.svd(root)
    rank = max(np.count_nonzero(sizes > 1e-6 * sizes[0]), 1)
    signs = np.sign(np.sqrt(np.arange(2, 2 + len(root))) @ directions)  # which rounding would otherwise choose
    return (directions * signs * sizes)[:, :rank]


def shift_root(
    table: Table, totals: np.ndarray, informations: np.ndarray, picked: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """From the units' score totals. A cluster of high leverage draws the fit to itself, which is undone first."""
    assert table.layout is not None
    count, whole = table.unit_count, np.tensordot(shares, informations, 1)
    whiten = symmetric_power(whole, -0.5)
    informations, totals = whiten @ informations @ whiten, whiten @ totals
    if len(picked) == count:
        leverages, vectors = np.linalg.eigh(informations * shares[:, None, None])
        gains = (1 - 1 / count) / (1 - np.minimum(leverages, _MOST_LEVERAGE))
        totals[:, picked] = np.einsum("gik,gk,gjk,jg->ig", vectors, gains, vectors, totals[:, picked], optimize=True)
    return whiten @ _matching_root(table.layout.deviations(totals) * np.sqrt(count), informations, shares)
