import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from tajax import TajaxError
from tajax.density.estimate import estimate_density
from tajax.density.interface import log_density
from tajax.proposals.dirichlet.exact_densities import QuantileDensity
from tests.oracles import quantile_cdf

LINE = [(-np.inf, np.inf)]
COUNT = 100_000


def errors(draws, bounds, truth):
    """The errors of log density at fresh draws from the central 90%, and the rms error that the estimate claims."""
    estimate = estimate_density(draws[:, :COUNT], np.array(bounds), np.random.default_rng(0))
    points = draws[:, COUNT:]
    points = points[:, truth(points) >= np.quantile(truth(points), 0.1)]
    best = log_density(estimate.density, points)
    claimed = np.sqrt(np.mean([(log_density(variant, points) - best) ** 2 for variant in estimate.variants]))
    return best - truth(points), claimed


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("law", "bounds"),
    [
        (stats.norm(1e12, 1), LINE),
        (stats.cauchy(3, 1e-9), LINE),
        (stats.gamma(0.3), [(0, np.inf)]),
        (stats.gamma(1e4, loc=1e12), [(0, np.inf)]),
        (stats.beta(0.4, 2), [(0, 1)]),
        (stats.uniform(), LINE),
    ],
)
def test_one_dimension(law, bounds):
    found, claimed = errors(law.rvs((1, COUNT + 4000), random_state=1), bounds, lambda t: law.logpdf(t[0]))
    # A fit of k numbers to N draws errs by √(k/N); the spline has 16 to 30.
    assert rms(found) < 1.5 * np.sqrt(30 / COUNT)
    assert claimed / 2.5 < rms(found) < 2.5 * claimed


@pytest.mark.parametrize("other", ["wild", "spike", "point mass"])
def test_a_strange_part_does_not_spoil_the_rest(other):
    generator = np.random.default_rng(2)
    strange = {
        "wild": generator.choice([-1, 1], COUNT) * 10 ** generator.uniform(3, 200, COUNT),
        "spike": generator.normal(3.5, 1e-3, COUNT),
        "point mass": np.full(COUNT, 0.5),
    }[other]
    draws = np.where(generator.random(COUNT) < 0.3, strange, generator.normal(size=COUNT))[None]
    points = np.linspace(-1.5, 1.5, 40)[None]
    found = log_density(estimate_density(draws, np.array(LINE), generator).density, points)
    assert rms(found - np.log(0.7 * stats.norm.pdf(points[0]))) < 2 * np.sqrt(30 / COUNT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "correlation", "numbers"), [(2, 0, 150), (2, 0.9999, 150), (3, 0.5, 400), (6, 0.5, 1500)]
)
def test_heavy_tailed_dependence(size, correlation, numbers):
    law = stats.multivariate_t(np.zeros(size), correlation + (1 - correlation) * np.eye(size), df=3)
    found, _ = errors(law.rvs(COUNT + 4000, random_state=3).T, LINE * size, lambda t: law.logpdf(t.T))
    assert rms(found) < 1.5 * np.sqrt(numbers / COUNT)


def test_the_tail_is_marked():
    generator = np.random.default_rng(4)
    estimate = estimate_density(generator.normal(size=(2, 10_000)), np.array(LINE * 2), generator)
    assert estimate.doubts(np.array([[0, 2, 5, 2.9], [0, 0, 0, 2.9]]))[1].tolist() == [False, False, True, True]


def test_tied_parameters_are_refused():
    x = np.random.default_rng(5).normal(size=5000)
    with pytest.raises(TajaxError, match="exact relation"):
        estimate_density(np.stack([x, 1 - 2 * x]), np.array(LINE * 2), np.random.default_rng(0))


@pytest.mark.parametrize(("concentration", "grid"), [(0.01, 0), (0.5, 1e-5), (5, 2.0)])
def test_the_quantiles_closed_form(concentration, grid):
    points, width = np.arange(-8.0, 9, 2), max(grid, 1e-4)
    upper, lower = (
        quantile_cdf(points + side * width / 2, [], concentration, stats.norm(1, 3), 0.3) for side in (1, -1)
    )
    density = QuantileDensity.of(dist.Normal(1.0, 3.0), concentration, 0.3, grid, discrete=False)
    np.testing.assert_allclose(log_density(density, points[None]), np.log((upper - lower) / width), atol=2e-3)
