"""Exact effective likelihoods, far into the tails, computed without any of tajax's code."""

import functools

import numpy as np
from scipy import interpolate, special, stats


@functools.cache
def squared_sticks(concentration):
    """Nodes and weights for Σw² of stick-breaking weights, from many draws of them."""
    generator, left, total = np.random.default_rng(0), np.ones(200_000), 0
    for _ in range(60):
        share = left * generator.beta(1, concentration, len(left))
        left, total = left - share, total + share**2
    cells = np.minimum((total * 40).astype(int), 39)
    counts = np.bincount(cells)
    return np.bincount(cells, total)[counts > 0] / counts[counts > 0], counts[counts > 0] / len(total)


def log_likelihood_of_a_mean(points, rows, concentration, centre, sd):
    """Under a normal base. The mean is (1 − ε)·θ* + ε·S: the bootstrap's θ* has a B-spline as its density, ε is Beta,
    and S is normal given the sticks. The integral goes over the narrower of θ* and ε·S.
    """
    n, ordered = len(rows), np.sort(rows)
    error = rows.std() / np.sqrt(n)
    stars = np.linspace(max(ordered[0], rows.mean() - 13 * error), min(ordered[-1], rows.mean() + 13 * error), 402)[
        1:-1
    ]
    density = interpolate.BSpline.basis_element(ordered, False)(stars) * (n - 1) / np.ptp(rows)
    spline, step = interpolate.CubicSpline(stars, np.log(density)), stars[1] - stars[0]
    logits = np.arange(-30, 6, 0.15)
    shares = special.expit(logits)
    chances = stats.beta.pdf(shares, concentration, n) * shares * (1 - shares) * 0.15
    squares, weights = squared_sticks(concentration)
    scores, t, after = np.linspace(-12, 12, 97), np.asarray(points, float)[:, None, None], 0
    for share, chance in zip(shares[chances > 1e-40], chances[chances > 1e-40], strict=True):
        spreads = share * sd * np.sqrt(squares)[:, None]
        if spreads.mean() < error / 2:
            star = (t - share * centre - spreads * scores) / (1 - share)
            inside = (star > stars[0]) & (star < stars[-1])
            values = np.exp(spline(np.clip(star, stars[0], stars[-1]))) * inside / (1 - share)
            after += chance * (values @ stats.norm.pdf(scores) * 0.25) @ weights
        else:
            gaps = (t - share * centre - (1 - share) * stars) / spreads
            after += chance * ((np.exp(-(gaps**2) / 2) / spreads) @ density * step / np.sqrt(2 * np.pi)) @ weights
    return np.log(after / (stats.norm.pdf(t[:, 0], centre, sd * np.sqrt(squares)) @ weights))
