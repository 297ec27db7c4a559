import numpy as np
import numpyro.distributions as dist
import pytest

import tajax
from tajax import TajaxWarning
from tajax import functionals as fn
from tajax.errors import collecting_warnings, quoted
from tajax.results.certainty import warn_of_certainty

X, Z, E = np.random.default_rng(0).normal(size=(3, 20))
ROW, MANY = np.arange(20), np.arange(500)
LINE, MEANS = fn.LinearRegression("y ~ x + z"), fn.Mean(["y", "x", "z"])
ALL = ["Intercept", "x", "z"]
CASES = {
    "as many terms as rows": (LINE, [1, 2.5, 7], [0, 1, 3], [2, 1, 5], ALL),
    "a perfect fit with a coefficient of 0": (LINE, 1 + 2 * X, X, Z, ALL),
    "a perfect fit through the origin": (LINE, 120 + 30 * X, 40 + 10 * X, Z, ALL),
    "an arm with one row": (LINE, E, ROW > 0, ROW > 10, ["Intercept"]),
    "an arm with one row, in other units": (LINE, 120 + 15 * E, ROW > 0, ROW > 10, ["Intercept"]),
    "an arm with no events": (LINE, (ROW > 9) & (Z > 0), ROW > 9, ROW > 15, ["Intercept"]),
    "a large arm with no events": (LINE, (MANY > 100) & (MANY % 7 == 0), MANY > 100, MANY > 250, ["Intercept"]),
    "a constant column beside huge and tiny ones": (MEANS, 0 * X + 0.1, 1e12 + X, 1e-30 + 4e-31 * Z, ["mean[y]"]),
    "a column of zeros": (MEANS, 0 * X, X, 1e-30 * Z, ["mean[y]"]),
    "rounding in float32": (fn.Correlation("x", "y"), 3 * X + 1, X, Z, ["correlation"]),
    "a fit that is nearly perfect": (LINE, 1 + 2 * X + 1e-6 * E, X, Z, []),
    "a huge intercept": (LINE, 1e12 + E, X, Z, []),
    "a tiny coefficient of no effect": (LINE, E, 1e12 * X, Z, []),
    "a quantile of timestamps": (fn.Quantile("y"), 1.7e9 + np.round(100 * E), X, Z, []),
    "a quantile that seldom moves": (fn.Quantile("y"), 100 + (ROW > 15), X, Z, []),
}


@pytest.mark.parametrize(("functional", "y", "x", "z", "certain"), CASES.values(), ids=CASES)
def test_just_the_parameters_that_cannot_vary_are_named(functional, y, x, z, certain):
    with collecting_warnings(quiet=True):
        posterior = tajax.bayesian_bootstrap({"y": y, "x": x, "z": z}, functional, draws=2500)
    named = [message.partition(" are all equal")[0] for message in posterior.warnings]
    assert named == [f"The draws of {quoted(certain)}"] * bool(certain)


@pytest.mark.slow
def test_a_fit_warns_too():
    proposal = tajax.DirichletProcess(1, {"y": dist.Normal(0, 10)})
    with pytest.warns(TajaxWarning, match="'quantile' are all equal.*no uncertainty"):
        tajax.fit({"y": [4.0] * 200}, fn.Quantile("y"), proposal=proposal, draws=500)


def test_one_failure_in_a_million_is_not_rounding():
    share = np.random.default_rng(0).beta(1e6, 1, (1, 10_000)).astype(np.float32).astype(float)
    with collecting_warnings(quiet=True) as messages:
        warn_of_certainty(["mean"], share, [np.array([0.0, 1.0])], 10**6)
    assert not messages
