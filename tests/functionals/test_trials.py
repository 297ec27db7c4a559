"""The win ratio, competing risks and stratified Cox models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import functionals as fn
from tajax.cli import main
from tajax.draws.stream import DrawStream
from tajax.stages import wins
from tajax.stages.chains import wins_and_losses
from tests.draws.test_devices import as_on_a_gpu
from tests.examples import EXAMPLES, ROOT, make_data, pairs_won_and_lost, table_of, win_statistics

DATA = make_data()
COLON, MGUS = (ROOT / f"configs/data/{name}.csv" for name in ("colon", "mgus"))
slow = pytest.mark.slow


@given(st.integers(0, 10**6), st.integers(2, 60), st.lists(st.sampled_from([0, 0.3, 0.7, 1]), min_size=1, max_size=4))
def test_the_chains_hold_each_decided_pair_once(seed, rows, event_rates):
    generator, data = np.random.default_rng(seed), {"a": np.arange(rows) % 2}
    for j, rate in enumerate(event_rates):
        data |= {
            f"t{j}": generator.integers(generator.choice([2, 8, 99]), size=rows),
            f"d{j}": generator.random(rows) < rate,
        }
    outcomes = [(f"t{j}", f"d{j}") for j in range(len(event_rates))]
    found = np.zeros((2, rows, rows), int)
    for sides in wins_and_losses(2 * data["a"] - 1, [(data[t], data[d]) for t, d in outcomes]):
        for counts, chains in zip(found, sides, strict=True):
            chain = np.cumsum(chains.is_first)
            beats = np.tril(chain[:, None] == chain) & chains.is_winner[:, None] & ~chains.is_winner
            np.add.at(counts, tuple(chains.rows[each] for each in np.nonzero(beats)), 1)
    won, lost = pairs_won_and_lost(data, outcomes)
    assert np.array_equal(found[0, 1::2, ::2], won) and np.array_equal(found[1, ::2, 1::2].T, lost)
    assert found.sum() == won.sum() + lost.sum()


def test_the_streptomycin_trial_has_its_known_wins():
    counts = [14, 6, 12, 3, 13, 4, 4, 6, 5, 2, 10, 28]  # `strep_tb` of R's medicaldata
    data = {"arm": np.repeat(["control", "streptomycin"], 6), "grade": np.tile(range(6), 2), "n": counts}
    expected = {"win_ratio": 1942 / 518, "win_odds": 2142 / 718, "net_benefit": 1424 / 2860}
    assert tajax.plug_in(data, fn.WinRatio("grade", "arm"), counts="n") == pytest.approx(expected)
    assert tajax.plug_in(data, fn.WinRatio(["-grade"], "arm"), counts="n")["win_ratio"] == pytest.approx(518 / 1942)


@slow
def test_the_colon_trial_has_its_known_wins_from_the_command_line_too(capsys):
    functional, two = fn.WinRatio([("days", "died"), ("relapse_days", "relapsed")], "arm"), "arm != 'levamisole'"
    assert tajax.plug_in(COLON, functional, where=two)["win_ratio"] == pytest.approx(43_718 / 29_772, rel=1e-12)
    flags = "--functional win_ratio --outcomes days,died --outcomes relapse_days,relapsed --group arm --draws 500"
    main(["fit", str(COLON), *flags.split(), "--where", two, "--prior", "win_ratio=LogNormal(0, 1)"])
    posterior = tajax.fit(COLON, functional, {"win_ratio": "LogNormal(0, 1)"}, where=two, draws=500)
    assert str(posterior) in capsys.readouterr().out


@slow
def test_chains_that_run_through_many_tiles_give_the_sums_over_all_pairs():
    data, outcomes = make_data(1, 3000), [("dose", "d"), ("t", "b"), "count"]
    data |= {"dose": data["dose"] + 5, "b": data["x"] > 50}
    functional, weights = fn.WinRatio(outcomes, "a"), np.random.default_rng(0).exponential(size=(3000, 2))
    stream = DrawStream.bootstrap(functional.bind(table_of(data, functional)), 0)
    assert stream.first.recipe.stages[0].sweep.tiles > 16
    expected = np.transpose([win_statistics(data, each, outcomes, np.inf) for each in weights.T])
    np.testing.assert_allclose(stream.under(lambda some: weights[:, some], 2), expected, rtol=2e-6)


def test_a_patient_censored_at_the_time_of_a_death_outlived_it():
    data = {"t": [12, 12, 5, 12, 12, 3], "d": [1, 0, 1, 0, 1, 1], "a": [0, 0, 0, 1, 1, 1]}
    # The treated win 2, 1 and 0 of their three pairs, and lose 0, 1 and 3.
    for horizon in (None, 12):
        found = tajax.plug_in(data, fn.WinRatio([("t", "d")], "a", horizon))
        assert (found["win_ratio"], found["net_benefit"]) == pytest.approx((3 / 4, -1 / 9))


def test_made_up_rows_are_compared_by_the_same_rule():
    times, events, scores = np.random.default_rng(0).integers(0, [[3], [2], [2]], (3, 40))
    data = {"t": times, "d": events, "s": scores, "a": np.arange(40) % 2}
    atoms = np.array([times, events, scores, np.ones(40)])
    found = wins._results(atoms[:, 1::2, None], atoms[:, None, ::2])
    assert np.array_equal(found, pairs_won_and_lost(data, [("t", "d"), "s"]))


def test_an_event_at_the_horizon_counts_and_a_later_one_does_not():
    data = {"t": [2, 3, 4, 1], "d": [1, 1, 1, 1], "a": [0, 0, 1, 1]}
    assert tajax.plug_in(data, fn.WinRatio(["t, d"], "a", horizon=2))["win_ratio"] == 1 / 2
    assert tajax.plug_in(data, fn.WinRatio(["maximum(t, 0), d"], "a", horizon=3))["win_ratio"] == 1


@slow
def test_the_incidences_of_progression_and_death_are_those_of_rs_survival():
    progression, death = (
        fn.CumulativeIncidence("months", "event", cause, horizon=240, censored="censored")
        for cause in ("progression", "death")
    )
    assert tajax.plug_in(MGUS, progression)["incidence"] == pytest.approx(0.09981, abs=5e-6)
    assert tajax.plug_in(MGUS, death)["incidence"] == pytest.approx(0.72403, abs=5e-6)
    assert tajax.bayesian_bootstrap(MGUS, progression, draws=2500).sd()["incidence"] == pytest.approx(0.00978, rel=0.03)


def test_with_one_cause_the_incidence_is_what_kaplan_meier_leaves():
    data = DATA | {"t": DATA["t"] * 1.1}  # some times lie on the horizon, whose last bit may be set
    for horizon in np.arange(3, 9) * 1.1:
        (incidence,) = tajax.plug_in(data, fn.CumulativeIncidence("t", "d", horizon=horizon)).values()
        assert 1 - incidence == pytest.approx(
            tajax.plug_in(data, fn.SurvivalProbability("t", "d", horizon))["survival"]
        )


def test_a_group_that_lacks_the_cause_is_warned_of():
    functional = fn.ByGroup(fn.CumulativeIncidence("t", "cause", horizon=12), "a")
    with pytest.warns(tajax.TajaxWarning, match="No event is of the cause 1 among the rows of a = 0"):
        estimator = functional.bind(table_of(DATA | {"cause": DATA["cause"] * (2 - DATA["a"])}, functional))
    assert estimator.facts()["competing_causes"] == ["2", "4"]


@slow
def test_stratified_cox_models_match_statsmodels():
    frame = pd.DataFrame(DATA).assign(sex=np.resize(["f", "m"], 120), pair=np.arange(120) // 2)
    frame["t_untied"] = frame.t + np.arange(120) / 1000
    for text, strata in (("strata(site, sex)", frame.site + 10 * (frame.sex == "m")), ("strata(pair)", frame.pair)):
        theirs = sm.PHReg(frame.t, frame[["a", "x"]], frame.d, strata=strata, ties="breslow").fit().params
        ours = tajax.plug_in(frame, fn.CoxRegression(f"~ a + x + {text}", "t", "d"))
        np.testing.assert_allclose(list(ours.values()), theirs, rtol=1e-5)
    few = frame[["t_untied", "d", "a", "x", "site"]]
    theirs = sm.PHReg(few.t_untied, few[["a", "x"]], few.d, strata=few.site).fit().params
    theirs = dict(zip(["a", "x"], theirs, strict=True))
    assert tajax.plug_in(few, fn.CoxRegression("~ . + strata(site)", "t_untied", "d")) == pytest.approx(
        theirs, rel=1e-4
    )


@slow
@pytest.mark.parametrize("kind", ["win_ratio", "stratified_cox"])
def test_the_branches_for_a_gpu_give_the_same_values(kind):
    with as_on_a_gpu():
        found = tajax.plug_in(DATA, EXAMPLES[kind].functional)
    np.testing.assert_allclose(list(found.values()), EXAMPLES[kind].reference(DATA, np.ones(120)), rtol=2e-5)


def test_matched_pairs_are_warned_of_unless_they_are_the_clusters():
    data, functional = DATA | {"pair": np.arange(120) // 2}, fn.CoxRegression("~ x + strata(pair)", "t", "d")
    with pytest.warns(tajax.TajaxWarning, match="typical stratum has only 2 rows"):
        functional.bind(table_of(data, functional))
    functional.bind(table_of(data, functional, design=tajax.Design(clusters="pair")))


WORDS = np.array(["alive", "relapse", "death"])[DATA["cause"].astype(int)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fn.WinRatio(["2 * a"], "I(a > 0)"), "loses no pair"),
        (lambda: fn.WinRatio([("t", "d")], "a", horizon=0.5), "wins no pair"),
        (lambda: fn.WinRatio(("t", "d"), "a"), "one censored time or two outcomes"),
        (lambda: fn.WinRatio([("t", "d", "x")], "a"), "list of columns"),
        (lambda: fn.WinRatio([], "a"), "list of columns"),
        (lambda: fn.WinRatio(["y"], "a", horizon=3), "horizon is for censored times"),
        (lambda: fn.WinRatio([("d", "t")], "a"), "must be 1 for an event"),
        (lambda: fn.WinRatio(["y"], "site"), "must have two values"),
        (lambda: fn.WinRatio(["a"], "a"), "different columns"),
        (lambda: fn.CumulativeIncidence("t", "cause", 3, horizon=5), "Unknown cause in 'cause': '3'.*'1', '2'"),
        (lambda: fn.CumulativeIncidence("t", "cause", 0, horizon=5), "marks a censored time"),
        (lambda: fn.CumulativeIncidence("t", "words", "relapse", horizon=5), "Say which marks a censored"),
        (lambda: fn.CumulativeIncidence("t", "words", "relapse", horizon=5, censored="alvie"), "no 'alvie'"),
        (lambda: fn.CumulativeIncidence("t", "cause", [1, 2], horizon=5), "one value of the event"),
        (lambda: fn.CumulativeIncidence("y", "cause", horizon=5), "is negative"),
        (lambda: fn.SurvivalProbability("t", "cause", 5), "use CumulativeIncidence"),
        (lambda: fn.CoxRegression("~ x + I(site > 1) + strata(site)", "t", "d"), r"I\(site > 1\) does not vary"),
        (lambda: fn.CoxRegression("~ x + strata(y)", "t", "d"), "x does not vary within any stratum"),
        (lambda: fn.CoxRegression("~ x * strata(site)", "t", "d"), "cannot be in an interaction"),
        (lambda: fn.CoxRegression("~ strata(site)", "t", "d"), "with some term"),
        (lambda: fn.CoxRegression("~ x + strata()", "t", "d"), r"write strata\(site\)"),
        (lambda: fn.CoxRegression("~ x + strata(d)", "t", "d"), "neither can be a term"),
        (lambda: fn.LinearRegression("y ~ x + strata(site)"), "only CoxRegression takes strata"),
    ],
)
def test_input_with_no_answer_is_refused(make, message):
    with pytest.raises(tajax.TajaxError, match=message):
        tajax.fit(DATA | {"words": WORDS}, make())


@slow
def test_a_base_must_keep_to_the_strata():
    base = {"t": "Exponential(0.1)", "d": "Bernoulli(0.5)", "a": "Bernoulli(0.5)", "x": "Normal(50, 10)"}
    with pytest.raises(tajax.TajaxError, match="must give site only its values"):
        proposal = tajax.DirichletProcess(base=base | {"site": "Normal(0, 3)"})
        tajax.fit(DATA, EXAMPLES["stratified_cox"].functional, proposal=proposal)
