"""A one-dimensional log density as a natural cubic spline, fitted to a histogram (Kooperberg and Stone, 1991).

Knots sit at quantiles, and more are added wherever the counts disagree with the fit, so spikes and edges are
followed without making the smooth parts noisy. The sums are tiny, so this runs on the host.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from tajax.density.interface import TAIL_DRAWS
from tajax.engine.host_newton import shortened

_FEWEST_KNOTS = 13  # with fewer, the bias at a peak outgrows the noise, which is all that the variants show
_MOST_KNOTS = 64
_MISFIT = 14.0  # χ² over four cells; by chance in under 1% of intervals
_CELLS = 256


def natural_basis(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(points, knots): the splines that are 1 at one knot, 0 at the others, and linear beyond the ends."""
    count, gaps = len(knots), np.diff(knots)
    slopes = np.diff(np.eye(count), axis=0) / gaps[:, None]
    band = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    bends = np.zeros((count, count))
    bends[1:-1] = np.linalg.solve(band, np.diff(slopes, axis=0))
    cell = np.clip(np.searchsorted(knots, points) - 1, 0, count - 2)
    right = (points - knots[cell]) / gaps[cell]
    # Each point mixes the values and the bends at its two knots.
    mix, every = np.zeros((len(points), 2 * count)), np.arange(len(points))
    for knot, nearness in ((cell, 1 - right), (cell + 1, right)):
        inside = np.clip(nearness, 0, 1)
        cubic = inside * (inside * inside - 1) + (nearness - inside) * (3 * inside * inside - 1)
        mix[every, knot], mix[every, count + knot] = nearness, cubic * (gaps**2 / 6)[cell]
    return mix @ np.vstack([np.eye(count), bends])


def _poisson_fit(
    basis: np.ndarray, counts: np.ndarray, widths: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and their information, from a `guess` of the log rate in each cell."""
    ridge = 1e-4 * np.eye(basis.shape[1])
    weighted = basis.T * (counts + 0.5)
    beta = np.linalg.solve(weighted @ basis + ridge, weighted @ guess)

    def expected_and_loss(beta: np.ndarray) -> tuple[np.ndarray, float]:
        log_rate = basis @ beta
        expected = widths * np.exp(np.minimum(log_rate, 300))
        return expected, expected.sum() - counts @ log_rate + beta @ ridge @ beta / 2

    for _ in range(200):
        expected = expected_and_loss(beta)[0]
        information = (basis.T * expected) @ basis + ridge
        gradient = basis.T @ (counts - expected) - ridge @ beta
        step = np.linalg.solve(information, gradient)
        if step @ gradient < 1e-3:
            break
        if (shorter := shortened(lambda at: expected_and_loss(at)[1], beta, step)) is None:
            break
        beta = beta + shorter
    return beta, information


def fit_log_counts(counts: np.ndarray, generator: np.random.Generator, variants: int) -> np.ndarray:
    """The smoothed log count at the centre of each bin: (1 + variants, bins), the best fit first."""
    bins, running = len(counts), np.concatenate([[0], np.cumsum(counts)])
    total = running[-1]
    reach = -ndtri(min(TAIL_DRAWS / total, 0.05))

    def edges_at(count: int) -> np.ndarray:
        return np.searchsorted(running, total * ndtr(np.linspace(-reach, reach, count)))

    # Bins are merged into cells that are both narrow and light. A heavy bin gets a cell to itself.
    by_count = edges_at(_CELLS)
    edges = np.unique(np.concatenate([by_count - 1, by_count, np.linspace(0, bins, _CELLS // 2 + 1).astype(int)]))
    centres = (edges[:-1] + edges[1:]) / 2
    widths = np.diff(edges)
    observed = np.diff(running[edges])
    knots = np.unique(edges_at(max(round(2 * total**0.18), _FEWEST_KNOTS)) - 0.5)
    if len(knots) < 4:
        knots = np.union1d(knots, np.linspace(0, bins, 4))
    knots, beta, information = fit_spline(centres, widths, observed, knots)
    noise = np.linalg.solve(np.linalg.cholesky(information).T, generator.standard_normal((len(beta), variants)))
    return (natural_basis(knots, np.arange(bins) + 0.5) @ np.column_stack([beta, beta[:, None] + noise])).T


def fit_spline(
    centres: np.ndarray, widths: np.ndarray, observed: np.ndarray, knots: np.ndarray, adapts: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log rate of counts in cells of these widths: the final knots, its values there, and their information."""
    guess = np.log((observed + 0.5) / widths)
    for rounds_left in range(_MOST_KNOTS * adapts, -1, -1):
        basis = natural_basis(knots, centres)
        beta, information = _poisson_fit(basis, observed, widths, guess)
        expected = widths * np.exp(basis @ beta)
        added = _knots_for_misfit(knots, centres, observed, expected)[: _MOST_KNOTS - len(knots)]
        if not added or not rounds_left:
            break
        knots = np.union1d(knots, added)
    return knots, beta, information


def _knots_for_misfit(
    knots: np.ndarray, centres: np.ndarray, observed: np.ndarray, expected: np.ndarray
) -> list[float]:
    """One new knot for each interval whose counts the spline does not explain, the worst first."""
    starts = np.searchsorted(centres, knots, side="right")
    stops = np.searchsorted(centres, knots[1:])
    seen, predicted = (np.concatenate([[0], np.cumsum(values)]) for values in (observed, expected))
    marks = starts[:-1, None] + np.maximum(stops - starts[:-1], 0)[:, None] * np.arange(5) // 4
    got, wanted = np.diff(seen[marks]), np.diff(predicted[marks])
    misfit = np.sum((got - wanted) ** 2 / (wanted + 2), axis=1)
    return [float(centres[marks[i, 2]]) for i in np.argsort(-misfit) if misfit[i] > _MISFIT]
