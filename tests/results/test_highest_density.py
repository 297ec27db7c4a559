import math

import numpy as np
import pytest
from scipy import stats

from tajax.results.highest_density import highest_density_region

COUNT = 200_000
NOISE = np.random.default_rng(0).normal(size=(3, COUNT))
SIDE = np.random.default_rng(1).choice([-1, 1], COUNT)
Z, CIRCLE = stats.norm.isf(0.025), math.pi * stats.chi2.isf(0.05, 2)
ROOT = np.array([[2, 0], [30, 0.1]])

# Draws, the region's size, points just inside it, and points just outside it.
CASES = {
    "normal": (1e12 + 3 * NOISE[:1], 6 * Z, [[1e12 + 5.7]], [[1e12 + 6.1], [0]]),
    "exponential": (stats.expon.ppf(stats.norm.cdf(NOISE[:1])), np.log(20), [[0.05], [2.9]], [[-0.2], [3.1]]),
    "two modes": (NOISE[:1] + 8 * SIDE, 4 * Z, [[-9.85], [6.15]], [[0], [5.9]]),
    "repeats": (np.repeat(NOISE[:1, ::2], 2, axis=1), 2 * Z, [[1.9]], [[2.05]]),
    "correlated": (ROOT @ NOISE[:2], 0.2 * CIRCLE, [ROOT @ [1.6, 1.7]], [ROOT @ [1.8, 1.8]]),
    "two modes in a plane": (NOISE[:2] + [[5], [0]] * SIDE, 2 * CIRCLE, [[5, 2.3], [-2.8, 0]], [[0, 0], [5, 2.6]]),
    "three dimensions": (NOISE, 4 / 3 * math.pi * stats.chi2.isf(0.05, 3) ** 1.5, [[0, 0, 2.7]], [[0, 2.9, 0]]),
    "point masses": (np.round(NOISE[:1]), 4, [[0.5], [-2]], [[2.5]]),
}


@pytest.mark.parametrize("case", CASES)
def test_known_regions(case):
    draws, size, inside, outside = CASES[case]
    regions = [highest_density_region(draws, np.array(point, float)) for point in inside + outside]
    assert regions[0].size == pytest.approx(size, rel=0.015)  # the sampling error is 0.2 to 0.5%
    assert [region.covers for region in regions] == [True] * len(inside) + [False] * len(outside)


@pytest.mark.parametrize(("size", "exact"), [(1, 2 * Z), (2, CIRCLE)])
def test_few_draws_do_not_bias_the_size(size, exact):
    sizes = [highest_density_region(part, np.zeros(size)).size for part in np.split(NOISE[:size], 50, axis=1)]
    assert np.mean(sizes) == pytest.approx(exact, rel=0.015)
