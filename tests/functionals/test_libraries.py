"""The estimators against the libraries' own implementations of them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.nonparametric.kernel_regression import KernelReg
from statsmodels.treatment.treatment_effects import TreatmentEffect

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tests.examples import EXAMPLES, make_data

DATA = make_data()
X, A, Y = sm.add_constant(DATA["x"]), DATA["a"], DATA["y"]
SELECTION = sm.Logit(A, X).fit(disp=0)


def ours(kind, data=DATA, **options):
    (value,) = tajax.plug_in(data, EXAMPLES[kind].functional, **options).values()
    return value


def test_scipys_skewness_and_correlation():
    assert [ours("skewness"), ours("correlation")] == pytest.approx(
        [stats.skew(DATA["t"]), stats.pearsonr(DATA["x"], Y)[0]]
    )


def test_statsmodels_weighted_and_doubly_robust_effects():
    effects = TreatmentEffect(sm.OLS(Y, X), A.astype(int), results_select=SELECTION)
    assert [ours("ipw"), ours("ate")] == pytest.approx(
        [effects.ipw(return_results=False)[0], effects.aipw(return_results=False)[0]], rel=1e-6
    )


def test_the_effect_on_the_treated_is_statsmodels_weighting_of_the_residuals():
    residuals = Y - sm.OLS(Y[A == 0], X[A == 0]).fit().predict(X)
    effects = TreatmentEffect(sm.OLS(residuals, X), A.astype(int), results_select=SELECTION)
    _, untreated, treated = effects.ipw(return_results=False, effect_group=1)
    # It scales the untreated's weights to add up to 1, where we divide by the number treated.
    odds = np.exp(SELECTION.fittedvalues[A == 0]).sum() / A.sum()
    assert ours("att") == pytest.approx(treated - odds * untreated, rel=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_matching_is_statsmodels_kernel_regression():
    chance = SELECTION.predict()
    one, zero = (KernelReg(Y[arm == A], chance[arm == A], "c", "lc", [0.04]).fit(chance)[0] for arm in (1, 0))
    assert ours("matched") == pytest.approx(np.mean(np.where(A == 1, Y - zero, one - Y)), rel=1e-5)


def test_scipys_restricted_mean_with_tied_times():
    assert pd.DataFrame(DATA).groupby("t").d.nunique().max() == 2
    curve = stats.ecdf(stats.CensoredData.right_censored(DATA["t"], DATA["d"] == 0)).sf
    assert ours("rmst") == pytest.approx(curve.evaluate(np.arange(12)).sum(), rel=1e-6)  # the times are whole


@pytest.mark.parametrize("kind", ["quantile", "att", "rmst"])
def test_counts_equal_repeated_rows(kind):
    counts = np.random.default_rng(1).integers(0, 3, 120)
    weighted = EXAMPLES[kind].reference(
        {name: values[counts > 0] for name, values in DATA.items()}, counts[counts > 0] * 1.0
    )
    assert ours(kind, DATA | {"n": counts}, counts="n") == pytest.approx(weighted[0], rel=1e-6)


def test_groups_are_named_in_the_summary():
    posterior = tajax.fit(DATA | {"a": np.where(A == 1, "drug", "placebo")}, fn.MeanDifference("y", "a"))
    assert "a = placebo minus a = drug" in repr(posterior)
    assert posterior.mean()["difference"] == pytest.approx(-ours("mean_difference"), abs=0.05)


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("skewness", {"t": np.ones(120)}, "no skewness"),
        ("mean_difference", {"a": DATA["count"]}, "must have two values"),
        ("mean_ratio", {"x": A}, "no ratio"),
        ("poisson_regression", {"count": Y}, "is negative in rows"),
        ("poisson_regression", {"count": DATA["count"] * A, "x": A}, "coefficient is infinite"),
        ("rmst", {"t": Y}, "is negative in rows"),
        ("rmst", {"d": DATA["d"] + 1}, "1 for an event"),
    ],
)
def test_bad_data(kind, changes, message):
    with pytest.raises(TajaxError, match=message):
        tajax.fit(DATA | changes, EXAMPLES[kind].functional)


def test_a_horizon_beyond_the_follow_up_warns():
    with pytest.warns(TajaxWarning, match="beyond the last time"):
        tajax.plug_in({"t": [1, 2, 3, 4], "d": [1, 0, 1, 0]}, fn.RestrictedMeanSurvival("t", "d", 9))
