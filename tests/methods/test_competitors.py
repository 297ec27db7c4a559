import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import stats
from statsmodels.emplike.descriptive import DescStatMV, DescStatUV

import tajax
from tajax import TajaxError
from tajax import functionals as fn
from tajax.engine.kernel import Kernel
from tajax.methods.empirical_likelihood import log_likelihood_ratio
from tests import oracles
from tests.examples import EXAMPLES, linear, make_data
from tests.methods.test_exact import VARIANCE, joint_prior
from tests.oracles import TEN, assert_moments

pytestmark = pytest.mark.filterwarnings("ignore:DescStat:FutureWarning")
Y, DATA = {"y": TEN}, make_data()
ratio = Kernel(log_likelihood_ratio)


def test_the_bootstrap_mean_has_rubins_variance():
    posterior = tajax.bayesian_bootstrap(Y, fn.Mean("y"))
    assert_moments(posterior, "mean", TEN.mean(), np.sqrt(TEN.var() / 11), 0.02)


def test_the_likelihood_ratio_matches_statsmodels_and_is_zero_outside_the_hull():
    means = np.array([-1, 1, TEN.mean(), 5, 7, -2.1, 7.4, 7.5, -1e6])
    ours = ratio((TEN[:, None] - means)[None], np.ones(10))
    np.testing.assert_allclose(-2 * ours[:5], [DescStatUV(TEN).test_mean(mean)[0] for mean in means[:5]], atol=1e-6)
    assert np.all(ours[5:] == -np.inf)


def test_the_likelihood_ratio_in_two_dimensions_and_with_counts():
    points = np.column_stack([TEN, TEN**2])
    targets = np.array([[3.5, 22], [2, 15], [5, 30], [3, 8.9], [3, 45]])  # the last two lie outside the parabola's hull
    ours = ratio(points.T[:, :, None] - targets.T[:, None], np.full(10, 2.0))
    theirs = [DescStatMV(np.repeat(points, 2, axis=0)).mv_test_mean(target)[0] for target in targets[:3]]
    np.testing.assert_allclose(-2 * ours[:3], theirs, atol=1e-6)
    assert np.all(ours[3:] == -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "width"), [(3, 2), (9, 0.3), (4, 0.01)])
def test_empirical_likelihood_matches_quadrature_whatever_the_prior(centre, width):
    grid = np.linspace(max(-1.9, centre - 6 * width - 1), min(7.38, centre + 6 * width), 1500)
    logs = np.array([-DescStatUV(TEN).test_mean(mean)[0] / 2 for mean in grid]) + stats.norm.logpdf(grid, centre, width)
    posterior = tajax.empirical_likelihood(Y, fn.Mean("y"), {"mean": dist.Normal(centre, width)})
    assert_moments(posterior, "mean", *oracles.moments(grid, np.exp(logs - logs.max())), 0.03)
    assert posterior.acceptance_rate > 0.5 and posterior.draws["mean"].max() < TEN.max()


@pytest.mark.slow
def test_empirical_likelihood_of_a_quantile_is_a_step_function():
    grid = np.linspace(-2.1, 7.4, 20_001)[1:-1]
    below = np.sum(TEN[:, None] <= grid, axis=0)
    weights = (3 / below) ** below * (7 / (10 - below)) ** (10 - below) * stats.norm.pdf(grid, 3, 2)
    posterior = tajax.empirical_likelihood(Y, fn.Quantile("y", 0.3), {"quantile": dist.Normal(3, 2)})
    assert_moments(posterior, "quantile", *oracles.moments(grid, weights), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "linear_regression",
        "correlation",
        "mean_ratio",
        "aipw_mean",
        "poisson_regression",
        "ate",
        "ipw",
        "att",
        "estimating_equation",
    ],
)
def test_with_many_rows_empirical_likelihood_agrees_with_the_bootstrap(kind):
    """They differ by O(1/√n) posterior sds."""
    data, functional = make_data(rows=400), EXAMPLES[kind].functional
    posterior, estimate = tajax.empirical_likelihood(data, functional, draws=1000), tajax.plug_in(data, functional)
    resampled = np.random.default_rng(0).exponential(size=(200, 400))
    spreads = np.std([EXAMPLES[kind].reference(data, weights) for weights in resampled], axis=0)
    for name, spread in zip(estimate, spreads, strict=True):
        assert_moments(posterior, name, estimate[name], spread, 0.25)


@pytest.mark.parametrize("rate", [None, 0.3])
def test_general_bayes_for_a_mean_is_normal(rate):
    precision = 10 / TEN.var(ddof=1) if rate is None else 2 * rate * 10
    posterior = tajax.general_bayes(Y, fn.Mean("y"), {"mean": dist.Normal(9, 0.3)}, learning_rate=rate)
    total = precision + 1 / 0.09
    assert_moments(posterior, "mean", (precision * TEN.mean() + 9 / 0.09) / total, total**-0.5, 0.03)
    assert posterior.settings["learning_rate"] == pytest.approx(precision / 20)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.slow
def test_general_bayes_for_two_moments_is_the_papers(given):
    covariance = np.cov([TEN, TEN**2])
    mean, variance = np.meshgrid(np.linspace(-3, 9, 400), np.linspace(0.1, 45, 400))
    kernel = stats.multivariate_normal([TEN.mean(), np.mean(TEN**2)], covariance / 10).pdf(
        np.dstack([mean, variance + mean**2])
    )
    weights = kernel * VARIANCE.pdf(variance) * stats.norm.pdf(mean, 3.5, np.sqrt(variance))
    rate = np.linalg.inv(covariance) / 2 if given else None
    posterior = tajax.general_bayes(Y, fn.MeanVariance("y"), joint_prior, learning_rate=rate, draws=20_000)
    assert_moments(posterior, "mean", *oracles.moments(mean, weights), 0.03)
    assert_moments(posterior, "variance", *oracles.moments(variance, weights), 0.03)


def squared_error(row, theta):
    return (row["y"] - theta["Intercept"] - theta["x"] * row["x"]) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "functional", [fn.LinearRegression("y ~ x"), fn.LossMinimizer(squared_error, {"Intercept": 0.0, "x": 0.0})]
)
def test_general_bayes_for_least_squares_is_normal_with_the_calibrated_rate(functional):
    x, beta = np.column_stack([np.ones(120), DATA["x"]]), linear(DATA["y"], DATA["x"], np.ones(120))
    scores = 2 * x * (DATA["y"] - x @ beta)[:, None]
    rate = 2 / np.trace(np.linalg.solve(2 * x.T @ x, scores.T @ scores))
    posterior = tajax.general_bayes(DATA, functional)
    assert posterior.settings["learning_rate"] == pytest.approx(rate, rel=1e-5)
    assert_moments(posterior, "x", beta[1], np.sqrt(np.linalg.inv(2 * rate * x.T @ x)[1, 1]), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "functional",
    [
        fn.Quantile("y"),
        fn.LossMinimizer(
            lambda row, theta: jnp.abs(row["y"] - theta["quantile"]) / 2, {"quantile": 0.0}, optimizer=optax.adam(0.05)
        ),
    ],
)
def test_general_bayes_for_a_loss_with_kinks(functional):
    grid = np.linspace(-4, 6, 4001)
    losses = np.abs(DATA["y"][:, None] - grid).sum(axis=0) / 2
    posterior = tajax.general_bayes(DATA, functional, learning_rate=0.4)
    assert_moments(posterior, "quantile", *oracles.moments(grid, np.exp(-0.4 * (losses - losses.min()))), 0.03)


@pytest.mark.parametrize("method", [tajax.empirical_likelihood, tajax.general_bayes])
def test_a_second_fit_compiles_nothing_and_the_result_can_be_saved(method, compilations, tmp_path):
    method(Y, fn.Mean("y"), {"mean": dist.Normal(3, 2)})
    with compilations() as compiled:
        posterior = method({"y": 2 * TEN}, fn.Mean("y"), {"mean": dist.Normal(5, 1)}, seed=1)
    assert not compiled
    posterior.save(tmp_path / "saved")
    assert repr(tajax.load(tmp_path / "saved")) == repr(posterior)


@pytest.mark.parametrize(
    ("method", "data", "kind", "prior", "message"),
    [
        (tajax.general_bayes, DATA, "aipw_mean", None, "needs a loss"),
        (tajax.empirical_likelihood, DATA, "statistic", None, "no estimating equations"),
        (tajax.empirical_likelihood, {"y": [2, 2, 2]}, "mean_variance", None, "do not vary"),
        (tajax.empirical_likelihood, Y, "quantile", {"quantile": dist.Uniform(8, 9)}, "no mass where"),
        (functools.partial(tajax.general_bayes, learning_rate=-1), Y, "mean_variance", None, "learning_rate must be"),
        (functools.partial(tajax.general_bayes, learning_rate=np.eye(3)), Y, "mean_variance", None, "2 by 2 matrix"),
    ],
)
def test_bad_requests(method, data, kind, prior, message):
    with pytest.raises(TajaxError, match=message):
        method(data, EXAMPLES[kind].functional, prior)
