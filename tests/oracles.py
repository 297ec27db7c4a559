"""Exact answers, computed without any of tajax's code."""

import numpy as np
from scipy import special, stats

TEN = np.array([4.1, 5.3, -0.7, 6.2, 3.8, 5.9, 7.4, -2.1, 4.6, 2.9])


def mean_cdf(points, rows, concentration, base):
    """P(mean ≤ t) under a Dirichlet process posterior, by Gil-Pelaez inversion over log s.

    The base is integrated on each side of t, with nodes that crowd towards it. Fixed nodes would act as atoms, and
    put a ripple in the density.
    """
    logits = np.arange(-30, 30, 0.2)
    shares, widths = special.expit(logits), 0.2 * stats.logistic.pdf(logits)
    step = 0.02 if len(rows) > 100 else 0.2
    s = np.exp(np.arange(-26, 2 if len(rows) > 100 else 30, step))[:, None]
    values = []
    for t in points:
        below, above = max(base.cdf(t), 1e-200), max(base.sf(t), 1e-200)
        masses = np.concatenate([np.ones(len(rows)), *(concentration * side * widths for side in (below, above))])
        z = s * (np.concatenate([rows, base.ppf(below * shares), base.isf(above * shares)]) - t)
        values.append(
            0.5 - step / np.pi * np.sum(np.exp(-np.log1p(z * z) @ masses / 2) * np.sin(np.arctan(z) @ masses))
        )
    return np.array(values)


def quantile_cdf(points, rows, concentration, base, level):
    below = np.sum(np.asarray(rows)[:, None] <= points, axis=0)
    share = base.cdf(points)
    return stats.beta.sf(
        level, concentration * share + below + 1e-300, concentration * (1 - share) + len(rows) - below + 1e-300
    )


def moments(points, weights):
    mean = np.average(points, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, weights=weights))


def augmented(edges, posterior_cdf, prior_cdf, prior):
    """The mean and sd of p·q(θ | data)/q(θ), from both distribution functions at the cells' edges."""
    middles = (edges[1:] + edges[:-1]) / 2
    return moments(middles, prior.pdf(middles) * np.diff(edges) * np.diff(posterior_cdf) / np.diff(prior_cdf))


def assert_moments(posterior, name, mean, sd, within):
    """Both are within so many posterior sds of the truth."""
    draws = posterior.draws[name]
    assert abs(draws.mean() - mean) < within * sd, f"mean {draws.mean()} for {mean}, with sd {sd}"
    assert abs(draws.std() - sd) < within * sd, f"sd {draws.std()} for {sd}"


def assert_distributed(sample, cdf, effective=None):
    """Kolmogorov's test at the level 1e-4."""
    assert stats.kstest(np.ravel(sample), cdf).statistic < stats.kstwobign.isf(1e-4) / np.sqrt(
        effective or np.size(sample)
    )
