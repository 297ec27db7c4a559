import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tests.examples import EXAMPLES, make_data, table_of
from tests.oracles import TEN

DATA = make_data()
ATE = EXAMPLES["ate"].functional


def test_regression_with_factors_and_awkward_units_matches_statsmodels():
    frame = pd.DataFrame(DATA).assign(year=lambda f: 2000 + f.x / 5, g=np.resize(["u", "v", "w"], 120))
    formula = "y ~ g * a + year + I(year ** 2)"
    ours, theirs = tajax.plug_in(frame, fn.LinearRegression(formula)), smf.ols(formula, frame).fit(method="qr")
    assert ours.keys() == set(theirs.params.index)
    for name, value in ours.items():
        assert abs(value - theirs.params[name]) < 1e-4 * theirs.bse[name]


def test_an_indicator_column_means_the_same_as_empty_outcomes():
    marked = tajax.plug_in(
        {"x": DATA["x"], "c": DATA["a"], "cy": DATA["a"] * DATA["y"]}, fn.AIPWMean("cy ~ x", "c ~ x")
    )
    assert marked == pytest.approx(tajax.plug_in(DATA, EXAMPLES["aipw_mean"].functional))


def test_with_nothing_missing_the_aipw_mean_is_the_mean():
    assert tajax.plug_in(DATA, fn.AIPWMean("y ~ x", "~ x"))["mean"] == pytest.approx(DATA["y"].mean(), rel=1e-6)


@given(st.lists(st.integers(-3, 3), min_size=10, max_size=10), st.sampled_from([0.05, 0.1, 0.3, 0.5, 0.7, 0.99]))
def test_quantiles_with_ties(values, level):
    expected = sorted(values)[int(np.ceil(round(10 * level, 9))) - 1]
    assert tajax.plug_in({"y": values}, fn.Quantile("y", level)) == {"quantile": expected}


@pytest.mark.parametrize("counts", [None, np.array([3, 1, 1, 2, 1, 5, 1, 1, 4, 1])])
def test_the_bootstrap_quantile_is_a_binomial_order_statistic(counts):
    posterior = tajax.bayesian_bootstrap(
        {"y": TEN, "n": counts}, fn.Quantile("y", 0.3), counts=None if counts is None else "n"
    )
    rows = np.repeat(TEN, 1 if counts is None else counts)
    for value in TEN:
        expected = stats.binom.cdf(np.sum(rows <= value) - 1, len(rows) - 1, 0.3)
        assert abs(np.mean(posterior.draws["quantile"] <= value) - expected) < 4 * 0.5 / 200


@pytest.mark.filterwarnings("ignore:The draws of .* are all equal")
@pytest.mark.parametrize("level", [0.001, 0.5, 0.97])
@pytest.mark.parametrize("distinct", [12, 5000])
def test_the_bootstrap_quantile_of_many_rows_merged_or_not(distinct, level):
    rows = np.random.default_rng(0).permutation(5000) % distinct
    draws = tajax.bayesian_bootstrap({"y": rows}, fn.Quantile("y", level)).draws["quantile"]
    expected = stats.binom.cdf(np.cumsum(np.bincount(rows)) - 1, 4999, level)
    found = np.cumsum(np.bincount(draws.astype(int).ravel(), minlength=distinct)) / draws.size
    assert np.abs(found - expected).max() < stats.kstwobign.isf(1e-4) / 200


def test_the_default_bandwidth_shrinks_as_the_rows_grow():
    functional = fn.MatchedEffect("y", "a ~ x")
    tables = [table_of(DATA | {"n": np.full(120, n)}, functional, counts="n") for n in (1, 8, 10**6)]
    assert [functional.bind(table).facts()["bandwidth"] for table in tables] == [0.032, 0.016, 0.005]


@pytest.mark.slow
def test_matching_across_a_gap_too_wide_for_float32():
    x = np.repeat([0.0, 1, 2], 20)
    data = {"x": x, "a": np.where(x == 1, np.arange(60) % 2, x / 2), "y": x + np.cos(np.arange(60))}
    functional = fn.MatchedEffect("y", "a ~ x", bandwidth=0.02, ridge=0.01)
    posterior = tajax.bayesian_bootstrap(data, functional, draws=500)
    assert abs(posterior.mean()["ate"] - tajax.plug_in(data, functional)["ate"]) < 0.2 * posterior.sd()["ate"]


@pytest.mark.parametrize(
    ("changes", "functional", "message"),
    [
        ({"a": DATA["a"] + 1}, ATE, r"treatment a must be binary .* is 2 in rows"),
        ({"a": np.ones(120)}, ATE, "only one arm"),
        ({"x": DATA["x"] * DATA["a"]}, ATE, "collinear among the untreated: x"),
        ({"z": 3 * DATA["x"] - 1}, fn.LinearRegression("y ~ x + a + z"), "z is a linear combination of x"),
        ({"z": np.full(120, 0.1)}, fn.LinearRegression("y ~ x + z"), "z is constant"),
        ({}, fn.LinearRegression("y ~ C(x) + a"), "121 terms but only 120 row"),
        ({}, fn.LogisticRegression("y ~ x"), "must be binary"),
        ({"a": DATA["x"] > 50}, fn.LogisticRegression("a ~ x"), "separate a perfectly"),
        ({"z": (DATA["x"] > 55) * DATA["a"]}, fn.LogisticRegression("a ~ x + z"), "separate a perfectly"),
        ({"gappy": np.full(120, np.nan)}, EXAMPLES["aipw_mean"].functional, "not observed in any row"),
        ({"c": np.ones(120)}, fn.AIPWMean("gappy ~ x", "c ~ x"), "empty where 'c' is 1"),
    ],
)
def test_data_that_do_not_determine_the_functional(changes, functional, message):
    with pytest.raises(TajaxError, match=message):
        tajax.fit(DATA | changes, functional)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fn.Quantile("y", 50), "between 0 and 1"),
        (lambda: fn.Mean([]), "needs a column"),
        (lambda: fn.Mean(TEN), "name of a column"),
        (lambda: fn.LinearRegression("y ~ x", ridge=-1), "ridge must be"),
        (lambda: fn.AverageTreatmentEffect("y ~ a + x", "a ~ x"), "'a' cannot be a term"),
        (lambda: fn.AverageTreatmentEffect("y ~ x", "~ x"), "treatment needs a column"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(TajaxError, match=message):
        make()


def test_a_real_ridge_gives_separated_data_an_answer():
    estimate = tajax.plug_in(DATA | {"a": DATA["x"] > 50}, fn.LogisticRegression("a ~ x", ridge=0.01))
    assert -estimate["Intercept"] / estimate["x"] == pytest.approx(50, abs=1)


@pytest.mark.slow
def test_separated_arms_warn_and_stay_finite():
    with pytest.warns(TajaxWarning, match="Overlap is poor"):
        posterior = tajax.fit(DATA | {"a": DATA["x"] > 50}, ATE, draws=200)
    assert np.isfinite(posterior.summary().to_numpy()).all()
    assert posterior.diagnostics["rows_without_overlap"] > 100


def test_clipping_is_applied_and_counted():
    with pytest.warns(TajaxWarning, match="were clipped"):
        posterior = tajax.fit(DATA, fn.AverageTreatmentEffect("y ~ x", "a ~ x", clip=0.4), draws=200)
    own = smf.logit("a ~ x", pd.DataFrame(DATA)).fit(disp=0).predict()
    assert posterior.diagnostics["rows_clipped"] == np.sum(np.where(DATA["a"] == 1, own, 1 - own) < 0.4) > 0
    assert posterior.diagnostics["clipped_draws"] > 0.9
