"""Regressions of many terms, and prior draws in float32, beside the safeguarded solve of the same draws."""

import numpy as np
import pytest
import statsmodels.api as sm

import tajax
from tajax import functionals as fn
from tests.examples import rows_model_of


def regression(kind, rows, terms):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(terms, rows))
    linear = x[:4].sum(axis=0) / 4
    y = {
        "Linear": linear + generator.normal(size=rows),
        "Logistic": generator.logistic(size=rows) < linear,
        "Poisson": generator.poisson(np.exp(1 + linear)),
    }[kind]
    data = {f"x{j}": column for j, column in enumerate(x)}
    return data | {"y": y * 1.0}, getattr(fn, f"{kind}Regression")("y ~ " + " + ".join(data))


def safeguarded(stream):
    other = stream.fork()
    other.first, other.second = stream.second, None
    return other


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Linear", "Logistic", "Poisson"])
def test_a_wide_fit_iterates_to_the_answer_of_a_direct_solve(kind):
    data, functional = regression(kind, 1500, 45)
    family = getattr(sm.families, {"Linear": "Gaussian", "Logistic": "Binomial"}.get(kind, kind))()
    *x, y = data.values()
    expected = sm.GLM(y, sm.add_constant(np.transpose(x)), family).fit(tol=1e-12).params
    np.testing.assert_allclose(list(tajax.plug_in(data, functional).values()), expected, atol=1e-6)
    model = rows_model_of(data, functional)
    stream = model.posterior_stream(model.estimator, 0)
    exact, stream.second = safeguarded(stream).take(128), None
    assert np.all(np.abs(stream.take(128) - exact).max(axis=1) < 5e-3 * exact.std(axis=1)) and not stream.failures


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "terms"), [("Linear", 10), ("Logistic", 7), ("Poisson", 3), ("Linear", 45)])
def test_prior_draws_on_the_heavy_atoms_in_float32_have_the_same_centre_of_q(kind, terms):
    stream = rows_model_of(*regression(kind, 300, terms)).prior_stream(0)
    exact, fast = safeguarded(stream).take(4000)[1], stream.take(4000)[1]
    edges = np.quantile(exact, [0.2, 0.35, 0.5, 0.65, 0.8])
    # The draws share their random numbers, so they must agree far better than independent ones, at 0.011.
    assert np.abs(np.mean(fast[:, None] <= edges, axis=0) - np.mean(exact[:, None] <= edges, axis=0)).max() < 0.006


@pytest.mark.slow
def test_a_prior_whose_q_would_take_hours_is_refused():
    with pytest.raises(tajax.TajaxError, match="500 terms.*prior_draws"):
        tajax.fit(*regression("Logistic", 4000, 499), {"x0": "Normal(0, 1)"}, predict=True, draws=100)


@pytest.mark.slow
def test_a_wide_fit_sets_aside_the_outcomes_that_are_missing():
    data, _ = regression("Linear", 512, 40)
    x, is_observed = sm.add_constant(np.transpose(list(data.values())[:-1])), np.arange(512) % 3 > 0
    fitted = sm.OLS(data["y"][is_observed], x[is_observed]).fit().predict(x)
    chance = sm.Logit(is_observed, x).fit(disp=0).predict()
    expected = np.mean(fitted + is_observed * (data["y"] - fitted) / chance)
    gappy = data | {"y": np.where(is_observed, data["y"], np.nan)}
    assert tajax.plug_in(gappy, fn.AIPWMean("y ~ .", "~ ."))["mean"] == pytest.approx(expected, abs=1e-6)
