"""The default allows for values and kinds of row that the sample lacks."""

import numpy as np
import pytest
from scipy import stats

import tajax
from tajax import TajaxWarning
from tajax import functionals as fn
from tests.examples import table_of
from tests.oracles import assert_moments

R, slow = np.random.default_rng, pytest.mark.slow
BEFORE = (np.arange(200) >= 100) * 1
GAINS = (np.arange(200) < 2) * 1
PAIRS = {"a": BEFORE + GAINS, "b": BEFORE, "gain": GAINS}
SCEPTICAL = {"mean": "Normal(0, 0.2)"}
# With one made-up gain and one loss, the gains' share of both is Beta(3, 1). The base is normal, and only near that.
MORE_GAINS = pytest.approx(stats.beta(3, 1).sf(0.5), abs=0.035)


@pytest.mark.parametrize("prior", [None, pytest.param(SCEPTICAL, marks=slow)])
@pytest.mark.parametrize(("text", "better"), [("a - b", "> 0"), ("b - a", "< 0"), ("(a - b) / 10", "> 0")])
def test_two_gains_and_no_loss_do_not_rule_out_a_loss(text, better, prior):
    assert tajax.fit(PAIRS, fn.Mean(text), prior, draws=2000).probability(f"mean {better}") == MORE_GAINS


def test_pairs_that_all_agree_favour_neither_side():
    posterior = tajax.fit(PAIRS | {"a": BEFORE}, fn.Mean("a - b"), draws=2000)
    assert_moments(posterior, "mean", 0, np.sqrt(2 / (202 * 203)), 0.05)


@slow
def test_gains_within_groups_do_not_rule_out_a_loss():
    data = {name: np.tile(values, 2) for name, values in PAIRS.items()} | {"g": np.repeat([0, 1], 200)}
    assert tajax.fit(data, fn.ByGroup(fn.Mean("a - b"), "g"), draws=2000).probability("mean[0] > 0") == MORE_GAINS
    for posterior in tajax.fit_each(data, fn.Mean("a - b"), SCEPTICAL, by="g", draws=2000).values():
        assert posterior.probability("mean > 0") == MORE_GAINS


@slow
def test_a_prior_on_negative_values_is_believed_and_the_result_says_so():
    with pytest.warns(TajaxWarning, match="'gain' holds only 0 and 1, but the prior allows"):
        assert tajax.fit(PAIRS, fn.Mean("gain"), SCEPTICAL, draws=2000).probability("mean > 0") == MORE_GAINS


@pytest.mark.parametrize(
    ("data", "text", "prior", "density"),
    [
        (PAIRS, "a - b", "Beta(2, 2)", stats.beta(2, 2)),
        (PAIRS, "gain", "HalfNormal(1)", stats.halfnorm()),
        (PAIRS, "gain", "Normal(0.1, 0.04)", stats.norm(0.1, 0.04)),
        (PAIRS, "gain == 1", "Normal(0, 0.2)", stats.norm(0, 0.2)),
        ({"gain": GAINS == 1}, "gain", "Normal(0, 0.2)", stats.norm(0, 0.2)),
        (PAIRS, "b", "Normal(0, 0.2)", stats.norm(0, 0.2)),
    ],
)
def test_a_share_keeps_its_binomial_likelihood(data, text, prior, density):
    events, shares = 100 if text == "b" else 2, np.linspace(0, 1, 10_001)
    weights = stats.binom.pmf(events, 200, shares) * density.pdf(shares)
    mean = np.average(shares, weights=weights)
    sd = np.sqrt(np.average((shares - mean) ** 2, weights=weights))
    assert_moments(tajax.fit(data, fn.Mean(text), {"mean": prior}, draws=5000), "mean", mean, sd, 0.04)


@slow
def test_a_site_whose_counts_are_0_and_1_can_be_pooled_above_1():
    counts = np.concatenate([[1, 0, 1, 1, 1], R(0).poisson(1.5, 200)])
    data = {"y": counts, "site": np.repeat(np.arange(6), [5, 40, 40, 40, 40, 40])}
    sites = tajax.fit_each(data, fn.Mean("y"), {"mean": "LogNormal(0, 2)"}, by="site", draws=2000)
    assert tajax.pool(sites, "mean").probability("mean[0] > 1") > 0.5


TIMES = np.concatenate([R(0).uniform(13, 40, 60), R(1).uniform(1, 40, 60)])
CAUSES = R(2).integers(3, size=120)
TRIAL = {"t": TIMES, "cause": CAUSES, "died": CAUSES > 0, "arm": np.repeat([0, 1], 60), "w": np.repeat([1, 50], 60)}
NONE_OF_60 = pytest.approx(stats.beta(1, 61).ppf(0.975), rel=0.12)


@slow
@pytest.mark.parametrize("options", [{}, {"design": tajax.Design(strata="arm", weights="w")}])
def test_an_arm_with_no_event_by_the_horizon_may_yet_have_some(options):
    incidence = fn.ByGroup(fn.CumulativeIncidence("t", "cause", horizon=12), "arm")
    assert np.quantile(tajax.fit(TRIAL, incidence, draws=2000, **options).draws["incidence[0]"], 0.975) == NONE_OF_60


@slow
def test_a_curve_that_is_still_at_1_or_has_reached_0_may_leave_it():
    functional = fn.ByGroup(fn.SurvivalProbability("t", "died", 12), "arm")
    posterior = tajax.fit(TRIAL, functional, {"difference": "Normal(0, 1)"}, draws=2000)
    assert 1 - np.quantile(posterior.draws["survival[0]"], 0.025) == NONE_OF_60
    early = TRIAL | {"t": np.where(TRIAL["arm"], TIMES, TIMES / 100), "died": np.ones(120)}
    assert np.quantile(tajax.fit(early, functional, draws=2000).draws["survival[0]"], 0.975) == NONE_OF_60


def test_a_restricted_mean_needs_no_survivor():
    functional = fn.RestrictedMeanSurvival("t", "died", 50)
    assert not functional.bind(table_of({"t": TIMES, "died": np.ones(120)}, functional)).unseen


JUDGED = fn.PredictionPowered(fn.Mean("y"), {"y": "judge"})
PASSES = (R(3).random(1000) < 0.6) * 1.0


def labelled(truth, judge):
    return {"y": np.where(np.arange(1000) < 20, truth, np.nan), "judge": judge}


@slow
def test_a_judge_that_matches_every_label_may_err_in_any_coding():
    plain = tajax.fit(labelled(PASSES, PASSES), JUDGED, draws=2000).sd()["mean"]
    for judge in (100 * PASSES, PASSES):
        posterior = tajax.fit(labelled(100 * PASSES, judge), JUDGED, draws=2000)
        assert posterior.sd()["mean"] == pytest.approx(100 * plain, rel=0.06)


@slow
def test_a_judge_that_matches_every_rating_may_err_by_any_step():
    """Of 23.5 labelled rows, 1.6 are made up to err as two unequal ratings differ, whose mean square is 5."""
    ratings = R(4).integers(1, 6, 1000)
    posterior = tajax.fit(labelled(ratings, ratings), JUDGED, {"mean": "Normal(3, 2)"}, draws=2000)
    assert posterior.sd()["mean"] == pytest.approx(np.sqrt(1.6 * 5 / (23.5 * 24.5) + 2 / 1000), rel=0.15)
    noisy = ratings + R(5).integers(-1, 2, 1000)
    assert not JUDGED.bind(table_of(labelled(ratings, noisy), JUDGED)).unseen


def test_a_python_function_cannot_have_errors_made_up_and_says_so():
    own = fn.PythonEstimator(lambda frame, weights: np.average(frame.y.to_numpy(), weights=weights))
    functional = fn.PredictionPowered(own, {"y": "judge"}, weight=1)
    with pytest.warns(TajaxWarning, match="'judge' misses only 0 of the 20 labels"):
        functional.bind(table_of(labelled(PASSES, PASSES), functional))
