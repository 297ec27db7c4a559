"""Simulation-based calibration (Talts and others, 2018): under the model, the truth's posterior rank is uniform.

F and its data are drawn here in NumPy, and F is kept with a probability proportional to m. That needs q, which is
taken from the draws themselves by a histogram, so tajax's estimate of q is under test too.
"""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import tajax
from tajax import functionals as fn

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")]
CONCENTRATION, STICKS, ROWS, DATASETS, CANDIDATES = 8, 110, 25, 400, 100_000
PRIOR = stats.norm(0.2, 0.15)  # off centre and narrower than q, so that m matters


def mean(x, y, w):
    return np.sum(w * y, axis=1)


def quantile(x, y, w):
    order = np.argsort(y, axis=1)
    place = np.argmax(np.cumsum(np.take_along_axis(w, order, axis=1), axis=1) >= 0.4, axis=1)
    return np.take_along_axis(y, order, axis=1)[np.arange(len(y)), place]


def slope(x, y, w):
    centred = x - mean(x, x, w)[:, None]
    return mean(x, centred * y, w) / mean(x, centred**2, w)


@pytest.mark.parametrize(
    ("functional", "name", "of_measure"),
    [
        (fn.Mean("y"), "mean", mean),
        (fn.Quantile("y", 0.4), "quantile", quantile),
        (fn.LinearRegression("y ~ x"), "x", slope),
    ],
)
def test_the_rank_of_the_truth_is_uniform(functional, name, of_measure):
    generator = np.random.default_rng(0)
    remaining = np.cumprod(generator.beta(CONCENTRATION, 1, (CANDIDATES, STICKS - 1)), axis=1)
    w, (x, y) = -np.diff(remaining, prepend=1, append=0), generator.normal(size=(2, CANDIDATES, STICKS))
    theta, edges = of_measure(x, y, w), np.linspace(-0.4, 0.8, 25)
    q = np.interp(theta, (edges[1:] + edges[:-1]) / 2, np.histogram(theta, edges)[0])
    m = PRIOR.pdf(theta) / q
    proposal, log_q, ranks = tajax.DirichletProcess(CONCENTRATION, {"x": dist.Normal(), "y": dist.Normal()}), None, []
    for seed, kept in enumerate(generator.choice(CANDIDATES, DATASETS, p=m / m.sum())):
        rows = generator.choice(STICKS, ROWS, p=w[kept])
        data = {"x": x[kept, rows], "y": y[kept, rows]}
        posterior = tajax.fit(
            data,
            functional,
            {name: dist.Normal(0.2, 0.15)},
            proposal=proposal,
            log_q=log_q,
            sampler="importance",
            draws=1000,
            seed=seed,
        )
        log_q, draws = posterior.log_q, posterior.draws[name]
        # The true quantile is often a row, on which the posterior has a point mass. Ties are split at random.
        ranks.append(np.mean(draws < theta[kept]) + generator.random() * np.mean(draws == theta[kept]))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3
    assert stats.binomtest(int(np.sum(np.abs(np.array(ranks) - 0.5) < 0.4)), DATASETS, 0.8).pvalue > 1e-3
