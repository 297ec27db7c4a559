"""Cases in which a posterior can be computed well and still be wrong for the user."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tests.examples import model_of
from tests.oracles import TEN, assert_moments

PAIRS = dict(zip("ab", np.repeat([[0, 1, 1, 0], [0, 1, 0, 1]], [90, 90, 10, 10], axis=1), strict=True))
DIFFERENCE = fn.EstimatingEquation(lambda row, theta: row["a"] - row["b"] - theta["d"], {"d": 0.0})
DEVIATION = fn.Statistic(lambda atoms, weights: weights @ abs(atoms["y"] - 1))


@pytest.mark.slow
def test_the_default_leaves_no_notch_at_a_difference_of_zero():
    posterior = tajax.fit(PAIRS, DIFFERENCE, {"d": dist.Uniform(-1, 1)})
    assert_moments(posterior, "d", 0, np.sqrt(20) / 200, 0.12)


@pytest.mark.slow
def test_a_notch_from_the_users_own_proposal_is_reported():
    proposal = tajax.DirichletProcess(1, {"a": dist.Bernoulli(0.05), "b": dist.Bernoulli(0.05)})
    with pytest.warns(TajaxWarning) as caught:
        tajax.fit(PAIRS, DIFFERENCE, {"d": dist.Uniform(-1, 1)}, proposal=proposal, prior_draws=20_000)
    assert any("sharp peak" in str(warning.message) for warning in caught)


def two_by_two(*counts):
    return {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": counts}


@pytest.mark.slow
def test_a_rare_exposure_gets_about_the_textbook_log_odds_ratio():
    posterior = tajax.fit(
        two_by_two(495, 495, 4, 6), fn.LogisticRegression("y ~ x"), {"x": dist.Normal(0, 10)}, counts="n"
    )
    assert_moments(
        posterior, "x", special.digamma(6) - special.digamma(4), np.sqrt(special.polygamma(1, [4, 6]).sum()), 0.15
    )


def test_the_ridge_does_not_bias_rare_events_or_huge_values_without_an_intercept():
    rare = tajax.plug_in(two_by_two(1e9, 200, 1e9, 400), fn.LogisticRegression("y ~ x"), counts="n")
    assert list(rare.values()) == pytest.approx([np.log(2e-7), np.log(2)], abs=1e-4)
    huge = tajax.plug_in({"y": 1e12 + TEN, "g": [0, 1] * 5}, fn.LinearRegression("y ~ 0 + C(g)"))
    assert np.array(list(huge.values())) - 1e12 == pytest.approx([TEN[::2].mean(), TEN[1::2].mean()], abs=2e-3)


@pytest.mark.slow
def test_a_prior_too_wide_for_a_quantile_is_reported():
    with pytest.warns(TajaxWarning, match="prior is too wide for this quantile"):
        tajax.fit({"y": TEN}, fn.Quantile("y"), {"quantile": dist.Normal(0, 1000)})


@pytest.mark.slow
def test_a_sign_that_few_rows_cannot_show_is_reported():
    few = {"y": [0.3, 1.2, 0.1, 2.0, 0.6]}
    with pytest.warns(TajaxWarning, match="rules out mean < 0"):
        tajax.fit(few, fn.Mean("y"), {"mean": dist.Normal(0, 1)}, predict=True)
    assert not tajax.fit(few, fn.Mean("y"), {"mean": dist.HalfNormal(1)}, predict=True).warnings
    assert tajax.fit(few, fn.Mean("y"), {"mean": dist.Normal(0, 1)}).probability("mean < 0") > 0.01


def test_q_is_not_reused_after_the_function_has_changed():
    factor = [1.0]
    scaled = fn.Statistic(lambda atoms, weights: factor[0] * (weights @ atoms["y"]))
    prior = {"statistic": dist.Normal(3, 2)}
    first = tajax.fit({"y": TEN}, scaled, prior)
    factor[0] = 1.01
    with pytest.raises(TajaxError, match="another functional"):
        tajax.fit({"y": TEN}, scaled, prior, log_q=first.log_q)


def test_a_location_rounded_to_float32_is_reported():
    with pytest.warns(TajaxWarning) as caught:
        tajax.fit(
            {"y": 1.7e9 + TEN}, fn.Mean(["y"]), {"mean": dist.MultivariateNormal(np.array([1.7e9 + 3]), 4 * np.eye(1))}
        )
    assert any("float32 location" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_sharp_peak_of_the_prior_beyond_the_draws_is_found_or_reported():
    error, data = 0.5 / np.sqrt(1000), {"y": np.arange(1000) < 500}
    with pytest.warns(TajaxWarning, match="near mean = 0.59(4|5).*second mode"):
        tajax.fit(data, fn.Mean("y"), {"mean": dist.StudentT(3, 0.5 + 6 * error, error / 100)}, sampler="importance")
    # By default the fit follows it along the likelihood's curve.
    shape, points = (3, 0.5 + 5.5 * error, error / 100), np.linspace(0.4, 0.65, 200_001)
    with pytest.warns(TajaxWarning, match="prior and the data disagree"):
        posterior = tajax.fit(data, fn.Mean("y"), {"mean": dist.StudentT(*shape)})
    exact = np.average(points > 0.57, weights=stats.t.pdf(points, *shape) * stats.beta.pdf(points, 501, 501))
    assert abs(posterior.probability("mean > 0.57") - exact) < 4 * np.sqrt(exact * (1 - exact) / 40_000)


@pytest.mark.slow
def test_the_default_keeps_a_small_mean_small_beside_a_large_one():
    generator, group = np.random.default_rng(0), np.arange(100) % 2
    data = {"g": group, "y": generator.poisson(np.where(group, 100, 0.5) * generator.gamma(10, 0.1, 100))}
    for functional, name in ((fn.PoissonRegression("y ~ g"), "g"), (fn.MeanRatio("y", "g"), "ratio")):
        plain = tajax.bayesian_bootstrap(data, functional, draws=2000)
        assert_moments(tajax.fit(data, functional, draws=2000), name, plain.mean()[name], plain.sd()[name], 0.6)


def test_two_rare_events_that_never_met_may_still_be_correlated():
    data = {"a": np.arange(50) < 4, "b": np.arange(50) > 46}
    assert tajax.fit(data, fn.Correlation("a", "b")).interval()["correlation"][1] > 0.2


@pytest.mark.slow
def test_times_that_a_grid_ties_are_put_in_order_again():
    times, events = np.random.default_rng(0).exponential(10, 400), np.arange(400) % 2
    proposal = tajax.DirichletProcess(1, {"t": dist.Exponential(0.1), "d": dist.Bernoulli(0.5)}, grid=2)
    ours, rounded = (
        tajax.fit({"t": t, "d": events}, fn.SurvivalProbability("t", "d", 15), proposal=proposal)
        for t in (times, 2 * np.round(times / 2))
    )
    assert_moments(ours, "survival", rounded.mean()["survival"], rounded.sd()["survival"], 0.03)


@pytest.mark.slow
def test_reweighting_and_further_functionals_get_the_checks_of_a_fit():
    with pytest.warns(TajaxWarning) as caught:
        tajax.reweight(
            tajax.fit({"y": TEN}, fn.Quantile("y"), {"quantile": dist.Normal(3, 2)}), {"quantile": dist.Normal(0, 3000)}
        )
    assert any("too wide for this quantile" in str(warning.message) for warning in caught)
    proposal = tajax.DirichletProcess(1, {"t": dist.Normal(), "d": dist.Normal()})
    with pytest.raises(TajaxError, match="Bernoulli base"):
        tajax.fit(
            {"t": [1, 2], "d": [1, 1]}, fn.Mean("t"), proposal=proposal, also={"s": fn.SurvivalProbability("t", "d", 1)}
        )


@pytest.mark.slow
def test_prior_draws_with_a_light_arm_do_not_pile_up_at_the_datas_centre():
    base = {"x": dist.Normal(10, 1), "observed": dist.Bernoulli(0.2), "y": dist.Normal(0, 50)}
    scenario = tajax.Scenario.builtin("missing_1")
    data = scenario.simulate(np.random.default_rng(0), 50)
    stream = model_of(data, scenario.functional, tajax.DirichletProcess(0.5, base)).prior_stream(0)
    assert np.mean(np.abs(stream.take(4000) - np.nanmean(data["y"])) < 1) < 0.02  # Normal(0, 50) alone gives 0.016
    assert stream.failed_share == pytest.approx(0.8 ** stream.first.arguments[1].sticks, abs=0.004)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* fits raised a warning")
@pytest.mark.parametrize(("functional", "name"), [(fn.MeanVariance("y"), "variance"), (fn.Skewness("y"), "skewness")])
def test_the_default_allows_for_a_tail_that_the_sample_has_not_seen(functional, name):
    law = stats.lognorm(0.6, loc=-1)
    truth, vague = float(law.stats(name[0])), dist.LogNormal(0, 5) if name == "variance" else dist.Normal(0, 30)
    scenario = tajax.Scenario(
        "skewed", lambda rng, n: {"y": law.rvs(n, random_state=rng)}, {name: truth}, functional, {name: vague}
    )
    ours, bootstrap = tajax.study(scenario, 100, datasets=150, draws=500, sampler="importance").metrics.coverage
    assert bootstrap < 0.88 < ours  # 0.88 is four standard errors below 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few of the")
@pytest.mark.parametrize("functional", [fn.MeanVariance("y"), fn.Mean("y"), DEVIATION])
def test_a_further_functional_of_another_column_leaves_theta_alone(functional):
    generator = np.random.default_rng(1)
    data = {"y": generator.lognormal(size=20), "z": generator.choice(["a", "b"], 20), "w": generator.normal(size=20)}
    alone, joint = (tajax.fit(data, functional, also=also) for also in (None, {"d": fn.MeanDifference("w", "z")}))
    assert joint.settings["proposal"] == alone.settings["proposal"]
    for name, draws in alone.draws.items():
        assert stats.ks_2samp(draws.ravel(), joint.draws[name].ravel()).pvalue > 1e-4


@pytest.mark.slow
def test_a_users_function_does_not_see_the_columns_of_a_further_functional():
    total = fn.EstimatingEquation(lambda row, theta: sum(row.values()) - theta["t"], {"t": 0.0}, columns=["y"])
    posterior = tajax.fit({"y": TEN, "z": 100 + TEN}, total, also={"z": fn.Mean("z")})
    np.testing.assert_allclose(posterior.draws["t"], tajax.fit({"y": TEN}, fn.Mean("y")).draws["mean"], atol=1e-3)
