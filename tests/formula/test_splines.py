"""Splines and polynomials are Formulaic's, however skewed the data."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import tajax
from tajax import TajaxError
from tajax import functionals as fn
from tajax.data.table import Table
from tajax.expressions.derivatives import derivative
from tajax.formula.formula import parse_formula

INCOME = np.random.default_rng(0).lognormal(10, 2, 2000)


def model_of(term, x):
    return parse_formula(f"y ~ 0 + {term}").model_matrix(Table({"x": np.asarray(x, float)}))


@given(
    st.sampled_from(["bs(x, df={})", "bs(x, df={}, degree=1)", "bs(x, df={}, degree=4, include_intercept=True)"])
    | st.sampled_from(["cr(x, df={})", "cr(x, df={}, constraints='center')"]),
    st.integers(5, 20),
    st.floats(0.1, 4),
    st.sampled_from([0, -1e6]),
)
def test_splines_are_formulaics_at_and_between_the_data(term, df, skew, origin):
    x, term = origin + np.random.default_rng(df).lognormal(10, skew, 200), term.format(df)
    ours, theirs = model_of(term, x), formulaic.model_matrix(f"0 + {term}", pd.DataFrame({"x": x}))
    assert list(ours.names) == list(theirs.columns)
    beyond = [x.min() - np.ptp(x) / 9, x.max() + np.ptp(x) / 9] if "cr" in term else []
    points = np.array([*x, *np.quantile(x, np.linspace(0, 1, 77)), *beyond])
    expected = theirs.model_spec.get_model_matrix(pd.DataFrame({"x": points})).to_numpy().T
    assert np.all(1e-8 * np.abs(expected).max(axis=1) >= np.abs(ours.matrix({"x": points}) - expected).T)


@pytest.mark.parametrize("term", ["bs(x, df=8)", "cr(x, df=8, constraints='center')", "poly(x, 6)"])
def test_a_fit_on_skewed_data_is_formulaics(term):
    data = pd.DataFrame({"x": INCOME, "y": np.log(INCOME) + np.random.default_rng(1).normal(size=2000)})
    expected = np.linalg.lstsq(formulaic.model_matrix(term, data), data.y)[0]
    assert list(tajax.plug_in(data, fn.LinearRegression(f"y ~ {term}")).values()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("inner", [[1e3, 1e4, 1e5], [1e3, 1e3, 1e6]])
def test_values_and_slopes_are_scipys_at_the_knots_and_beyond_the_data(inner):
    model = model_of(f"bs(x, knots={inner}, include_intercept=True)", INCOME)
    knots = np.array([*[INCOME.min()] * 4, *inner, *[INCOME.max()] * 4])
    points, spline = np.array([*INCOME[:50], *knots, -100, 2 * knots[-1]]), BSpline(knots, np.eye(7), 3)
    np.testing.assert_allclose(model.matrix({"x": points}).T, spline(points), atol=1e-10)
    slopes = np.array([derivative(column, "x").evaluate({"x": points}, np) for column in model.expressions])
    np.testing.assert_allclose(slopes.T, spline(points, 1), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("term", ["bs(x, df=8)", "cr(x, df=6, constraints='center')", "poly(x, 4)"])
def test_the_mean_slope_of_a_line_is_its_slope(term):
    data = {"x": INCOME, "y": 3 * INCOME}
    assert tajax.plug_in(data, fn.MarginalEffect(f"y ~ {term}", "x", ridge=1e-14)) == pytest.approx({"slope": 3})


@pytest.mark.parametrize("x", [[0] * 120 + [*range(1, 81)], [*range(-80, 0)] + [0] * 120])
def test_knots_that_coincide_are_named_with_a_mend_that_works(x):
    with pytest.raises(TajaxError, match="coincide at 0, which is the value of 120 of 200 rows") as caught:
        model_of("bs(x, df=6)", x)
    mended = model_of(f"bs(x, {re.search(r'knots=.*]', str(caught.value))[0]})", x)
    assert np.linalg.matrix_rank([np.ones(200), *mended.matrix({"x": np.array(x)})]) == 7


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("bs(x, knots=[3, 2])", "rising order"),
        ("bs(x, knots=[9])", "between 0 and 4"),
        ("bs(x, knots=[2, 2], degree=1)", "coincide at 2"),
        ("bs(x, df=3, degree=0)", "whole number from 1"),
        ("cr(x, df=6)", "only 5 values"),
        ("poly(x, 5)", "only 5 values"),
    ],
)
def test_a_basis_with_no_meaning_is_refused(term, message):
    with pytest.raises(TajaxError, match=message):
        model_of(term, [0, 1, 2, 3, 4] * 4)
