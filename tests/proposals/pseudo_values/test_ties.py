"""Parameters that a formula ties are tied in every draw."""

import numpy as np
import pytest

import tajax
from tajax import functionals as fn

pytestmark = pytest.mark.filterwarnings("ignore:A few of the")
R = np.random.default_rng
PLACE = np.tile(np.arange(60), 2)
DIED = np.repeat([10, 3], 60) > PLACE
TRIAL = {"arm": np.repeat([0, 1], 60), "died": DIED, "t": np.where(DIED, R(0).uniform(1, 11, 120), 12.0)}
TRIAL |= {"y": R(1).gamma(4, size=120), "site": PLACE % 2}
WINS = fn.WinRatio([("t", "died")], "arm")


def assert_wins_are_tied(draws, label=""):
    """With W + L at most 1, the win odds lie between 1 and the win ratio."""
    ratio, odds, net = (draws[name + label] for name in ("win_ratio", "win_odds", "net_benefit"))
    assert np.array_equal(ratio > 1, net > 1e-12) and np.all(np.abs(np.log(odds)) <= np.abs(np.log(ratio)) + 1e-6)
    np.testing.assert_allclose(odds, (1 + net) / (1 - net), rtol=1e-6)


@pytest.mark.parametrize(
    ("prior", "sampler"),
    [
        (None, "auto"),
        ({"win_ratio": "LogNormal(0, 0.3)"}, "auto"),
        ({"net_benefit": "Normal(0, 0.05)"}, "auto"),
        ({"win_odds": "LogNormal(0, 0.1)"}, "mh"),
        pytest.param({"win_ratio": "LogNormal(0, 0.3)"}, "smc", marks=pytest.mark.slow),
    ],
)
def test_the_win_ratio_and_the_net_benefit_favour_the_same_arm(prior, sampler):
    posterior = tajax.fit(TRIAL, WINS, prior, sampler=sampler, draws=2000)
    assert_wins_are_tied(posterior.draws)
    assert list(posterior.draws) == ["win_ratio", "win_odds", "net_benefit"]
    assert 0.5 < posterior.probability("win_ratio > 1") < 0.999


@pytest.mark.slow
def test_wins_are_tied_in_each_group_and_in_a_study():
    prior = {"win_ratio": "LogNormal(0, 0.3)"}
    data = {name: np.tile(values, 2) for name, values in TRIAL.items()} | {"site": np.repeat([0, 1], 120)}
    for posterior in tajax.fit_each(data, WINS, prior, by="site", draws=500).values():
        assert_wins_are_tied(posterior.draws)

    def simulate(rng, n):
        return {"arm": np.arange(n) % 2, "t": rng.exponential(size=n), "died": rng.random(n) < 0.2}

    disagree = ("(win_ratio - 1) * net_benefit < 0", 0.5)
    scenario = tajax.Scenario("null", simulate, {"net_benefit": 0}, WINS, prior, success=disagree)
    results = tajax.study(scenario, [120], datasets=6, methods=["tab"], draws=2000).results
    assert len(results) == 6 and (results["probability"] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prior"), [("win_ratio", "LogNormal(0, 0.001)"), ("net_benefit", "Normal(0, 0.0001)")]
)
@pytest.mark.filterwarnings("ignore:Reweighting is no longer reliable", "ignore:Only .* draws are effective")
def test_wins_stay_tied_under_a_prior_that_falls_between_the_draws(name, prior):
    wide = tajax.fit(TRIAL, WINS, {name: "Normal(0, 3)"}, draws=2000)
    for posterior in (tajax.reweight(wide, {name: prior}), tajax.fit(TRIAL, WINS, {name: prior}, draws=2000)):
        assert posterior.diagnostics["moved_share"] > 0.5
        assert_wins_are_tied(posterior.draws)


@pytest.mark.slow
def test_with_no_tied_pairs_the_win_odds_are_the_win_ratio():
    draws = tajax.fit(TRIAL, fn.WinRatio(["y"], "arm"), {"net_benefit": "Normal(0, 0.1)"}, draws=500).draws
    np.testing.assert_allclose(draws["win_odds"], draws["win_ratio"], rtol=1e-3)


@pytest.mark.slow
def test_wins_are_tied_within_groups_and_in_derived_parameters():
    of = fn.ByGroup(fn.WinRatio([("t", "died"), "y > 5"], "arm"), "site")
    functional = fn.Derived(of, {"gap": "log(win_ratio[1]) - log(win_ratio[0])"})
    draws = tajax.fit(TRIAL, functional, {"gap": "Normal(0, 0.5)"}, draws=1000).draws
    for label in ("[0]", "[1]"):
        assert_wins_are_tied(draws, label)
    np.testing.assert_allclose(draws["gap"], np.log(draws["win_ratio[1]"] / draws["win_ratio[0]"]), atol=1e-9)


@pytest.mark.parametrize("prior", [None, {"difference": "Normal(0, 0.2)"}])
def test_a_difference_and_a_ratio_of_the_same_means_agree(prior):
    difference, also = fn.MeanDifference("y", "arm"), {"ratio": fn.MeanRatio("y", "arm")}
    alone, both = (tajax.fit(TRIAL, difference, prior, also=each, draws=500).draws for each in (None, also))
    assert np.array_equal(both["difference"] > 0, both["ratio"] > 1)
    np.testing.assert_allclose(both["difference"], alone["difference"], atol=1e-2 * alone["difference"].std())


@pytest.mark.parametrize("prior", [None, {"accuracy": "Beta(10, 10)"}, {"f1": "Beta(10, 10)"}])
def test_a_classifiers_scores_are_those_of_one_table_under_a_design(prior):
    y = TRIAL["y"] > 3.5
    data = {"y": y, "p": y ^ (R(2).random(120) < 0.4), "w": R(3).lognormal(0, 0.3, 120)}
    draws = tajax.fit(data, fn.Classification("y", "p"), prior, design=tajax.Design(weights="w"), draws=500).draws
    recall, specificity, precision = draws["recall"], draws["specificity"], draws["precision"]
    odds = precision / (1 - precision) * (1 - specificity) / recall  # of a case
    np.testing.assert_allclose(draws["accuracy"], (odds * recall + specificity) / (1 + odds), rtol=1e-6)
    np.testing.assert_allclose(draws["f1"], 2 / (1 / precision + 1 / recall), rtol=1e-6)
    assert np.array_equal(draws["mcc"] > 0, recall + specificity > 1)


@pytest.mark.slow
def test_a_contrast_of_prediction_powered_means_is_their_contrast():
    data = TRIAL | {"judge": TRIAL["y"] + R(4).normal(size=120) * (1 + TRIAL["arm"]) / 2}
    data["y"] = np.where(PLACE < 25, data["y"], np.nan)
    functional = fn.PredictionPowered(fn.ByGroup(fn.Mean("y"), "arm"), {"y": "judge"})
    draws = tajax.fit(data, functional, {"difference": "Normal(0, 1)"}, draws=500).draws
    np.testing.assert_allclose(draws["difference"], draws["mean[1]"] - draws["mean[0]"], atol=1e-9)
