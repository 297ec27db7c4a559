"""A few weighted rows that stand for a whole cluster, so that a pseudo-cluster costs the same whatever its size."""

import numpy as np


def evenly_spaced(chances: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A systematic sample: the places that are picked, and the share of the picks that each got."""
    running = np.cumsum(chances)
    places, hits = np.unique(
        np.searchsorted(running, running[-1] * (np.arange(count) + 0.5) / count), return_counts=True
    )
    return places, hits / count


def _calibrated(shares: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Shares near these, under which the `features` (k, rows) of unit scale have a mean near 0."""
    features = np.vstack([np.ones(len(shares)), features])
    ridge = 1e-3 * np.eye(len(features))
    for _ in range(4):
        gap = np.eye(len(features))[0] - features @ shares
        change = np.linalg.solve((features * shares) @ features.T + ridge, gap) @ features
        shares = shares * np.maximum(1 + change, 0.3)
    return shares / shares.sum()


def template(values: np.ndarray, shares: np.ndarray, appeal: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many of a cluster's rows, and their shares, with about the cluster's own moments.

    `values` is (columns, rows), in an order along which to spread the picks. A row's `appeal` raises its chance.
    """
    _, firsts, groups = np.unique(np.nan_to_num(values, nan=np.inf), axis=1, return_index=True, return_inverse=True)
    if len(firsts) <= most:
        return firsts, np.bincount(groups.ravel(), shares)
    places, picks = evenly_spaced(shares * appeal, most)
    z = np.nan_to_num(
        values - (np.nan_to_num(values) @ shares / np.maximum(~np.isnan(values) @ shares, 1e-300))[:, None]
    )
    z /= np.maximum(np.abs(z).max(axis=1, keepdims=True), 1e-300)
    if len(z) * (len(z) + 3) <= most:
        first, second = np.tril_indices(len(z))
        z = np.vstack([z, z[first] * z[second] - ((z[first] * z[second]) @ shares)[:, None]])
    z /= np.maximum(np.sqrt(z**2 @ shares), 1e-9)[:, None]
    start = picks / appeal[places]
    return places, _calibrated(start / start.sum(), z[: most // 2, places])
