import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxError
from tajax import functionals as fn
from tests.examples import EXAMPLES, make_data
from tests.oracles import TEN, assert_moments

Y, PROPOSAL = {"y": TEN}, DirichletProcess(2, {"y": dist.Normal(0, 3)})
ALSO = {"median": fn.Quantile("y"), "both": fn.MeanVariance("y")}


@pytest.mark.slow
def test_without_a_prior_the_band_is_the_beta_distribution():
    predictive = tajax.fit(Y, fn.Mean("y"), proposal=PROPOSAL, predict=True, also=ALSO).predictive
    band = predictive.cdf_band(level=0.9)
    below = 2 * stats.norm.cdf(band.value, 0, 3) + np.sum(TEN[:, None] <= band.value.to_numpy(), axis=0)
    np.testing.assert_allclose(band["mean"], below / 12, atol=4 * 0.14 / np.sqrt(2000))
    for end, level in (("lower", 0.05), ("upper", 0.95)):
        np.testing.assert_allclose(band[end], stats.beta.ppf(level, below, 12 - below), atol=0.025)
    np.testing.assert_allclose(
        np.mean(predictive.observations.y.to_numpy()[:, None] <= band.value.to_numpy(), axis=0), below / 12, atol=0.011
    )


def by_numpy(prior):
    """The median and the mean under a prior on the mean, with q from draws of the weights alone."""
    generator = np.random.default_rng(0)
    shares = -np.diff(np.exp(-np.cumsum(generator.exponential(size=(200_000, 30)), axis=1) / 2), prepend=1)
    atoms = np.hstack([np.tile(TEN, (200_000, 1)), generator.normal(0, 3, shares.shape)])
    weights = np.hstack([generator.exponential(size=(200_000, 10)), shares * generator.gamma(2, size=(200_000, 1))])
    weights /= weights.sum(axis=1, keepdims=True)
    order, mean = np.argsort(atoms, axis=1), np.sum(weights * atoms, axis=1)
    place = np.argmax(np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1) >= 0.5, axis=1)
    grid = np.linspace(-8, 9, 200)
    q = stats.norm.pdf(grid[:, None], 0, 3 * np.linalg.norm(shares[:20_000], axis=1)).mean(axis=1)
    m, median = prior.pdf(mean) / np.interp(mean, grid, q), np.sort(atoms, axis=1)[np.arange(200_000), place]
    centre = np.average(median, weights=m)
    return centre, np.sqrt(np.average((median - centre) ** 2, weights=m))


@pytest.fixture(scope="module")
def expected_median():
    return by_numpy(stats.norm(2, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "mh", "grid", "smc"])
def test_a_prior_on_the_mean_moves_the_rest_of_f_with_it(sampler, expected_median):
    posterior = tajax.fit(
        Y, fn.Mean("y"), {"mean": dist.Normal(2, 0.5)}, proposal=PROPOSAL, sampler=sampler, predict=True, also=ALSO
    )
    assert list(posterior.draws) == ["mean", "median", "both[mean]", "both[variance]"]
    assert_moments(posterior, "median", *expected_median, 0.05)
    # The grid's draws take the rest of F from the nearest proposal.
    np.testing.assert_allclose(
        posterior.draws["both[mean]"], posterior.draws["mean"], atol=0.05 if sampler == "grid" else 1e-5
    )
    new = posterior.predictive.observations.y
    assert abs(new.mean() - posterior.mean()["mean"]) < 4 * new.std() / np.sqrt(posterior.ess()["mean"])


@pytest.mark.slow
def test_labels_and_missing_outcomes_are_predicted_and_saved(tmp_path):
    data = make_data() | {"g": np.resize(["u", "v"], 120)}
    tajax.fit(data, fn.AIPWMean("gappy ~ g", "~ 1"), predict=True, draws=500).save(tmp_path / "saved")
    new = tajax.load(tmp_path / "saved").predictive.observations
    assert set(new.g) == {"u", "v"} and np.array_equal(new.gappy.isna(), new.observed == 0)
    assert new.observed.mean() == pytest.approx(data["a"].mean(), abs=0.05)


def test_what_cannot_be_predicted():
    with pytest.raises(TajaxError, match="predict=True"):
        _ = tajax.fit(Y, fn.Mean("y")).predictive
    with pytest.raises(TajaxError, match="DirichletProcessMixture"):
        tajax.fit(Y, fn.Mean("y"), proposal=PROPOSAL, predict=True, also=ALSO).predictive.density_band()
    for also, message in (
        ({"mean": fn.Mean("x")}, "another parameter"),
        ([fn.Mean("x")], "must name"),
        ({"m": EXAMPLES["aipw_mean"].functional}, "missing values"),
    ):
        with pytest.raises(TajaxError, match=message):
            tajax.fit(make_data(), fn.Mean("y"), also=also)
