"""Generalised linear, marginal, Cox, instrumented and quantile regressions and the AUC, beside other libraries."""

import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.sandbox.regression.gmm import IV2SLS

import tajax
from tajax import functionals as fn
from tajax.draws.stream import DrawStream
from tajax.engine import random, runtime
from tajax.expressions.derivatives import derivative
from tajax.expressions.expression import parse_expression
from tests.examples import ROOT, check_loss_solution, make_data, table_of

DATA = pd.DataFrame(make_data(rows=1000)).assign(
    g=np.resize(list("uvw"), 1000), share=lambda d: d.cost / (d.cost + 12), s=lambda d: d.x / 20
)
links = sm.families.links
slow = pytest.mark.slow


def assert_matches(functional, name, estimate, error, data=DATA):
    """The sd may differ from the robust error by terms of the order of 1/n; its own error is 0.8%."""
    assert tajax.plug_in(data, functional)[name] == pytest.approx(estimate, abs=1e-3 * error)
    assert tajax.bayesian_bootstrap(data, functional, draws=2000).sd()[name] == pytest.approx(error, rel=0.06)
    posterior = tajax.fit(data, functional, {name: f"Normal({estimate}, {20 * error})"}, draws=2000)
    assert posterior.sd()[name] == pytest.approx(error, rel=0.12) and not posterior.failed_solves
    assert posterior.mean()[name] == pytest.approx(estimate, abs=0.3 * error)


@slow
@pytest.mark.parametrize(
    ("response", "family", "link", "theirs"),
    [
        ("a", "binomial", "probit", sm.families.Binomial(links.Probit())),
        ("share", "binomial", None, sm.families.Binomial()),
        ("cost", "gaussian", "log", sm.families.Gaussian(links.Log())),
        ("cost", "gamma", "log", sm.families.Gamma(links.Log())),
        ("count", "poisson", None, sm.families.Poisson()),
    ],
)
def test_a_family_with_an_offset(response, family, link, theirs):
    with warnings.catch_warnings(action="ignore"):
        expected = smf.glm(f"{response} ~ x", DATA, family=theirs, offset=DATA.d / 4).fit(cov_type="HC0", tol=1e-12)
    functional = fn.GeneralizedLinear(f"{response} ~ x + offset(d / 4)", family, link)
    assert_matches(functional, "x", expected.params["x"], expected.bse["x"])


@slow
def test_offsets_in_linear_and_logistic_regression():
    linear = tajax.plug_in(DATA, fn.LinearRegression("y ~ a + offset(s) + offset(d)"))
    assert linear == pytest.approx(dict(smf.ols("I(y - s - d) ~ a", DATA).fit().params), rel=1e-6)
    expected = smf.glm("a ~ y", DATA, family=sm.families.Binomial(), offset=DATA.s).fit(cov_type="HC0")
    assert_matches(fn.LogisticRegression("a ~ y + offset(s)"), "y", expected.params["y"], expected.bse["y"])


@pytest.mark.parametrize(
    "terms",
    ["center(x) * a", "scale(x)", "poly(x, 3)", "poly(s, 2, raw=True)", "bs(x, df=5)",
     "bs(x, knots=[45, 55], degree=1)",
     "bs(log(x), df=12):a", "0 + cr(x, df=4)", "cr(x, df=4, constraints='center') + g"],
)  # fmt: skip
def test_terms_that_learn_are_formulaics_on_the_data_and_between_them(terms):
    functional, theirs = fn.LinearRegression(f"y ~ {terms}"), formulaic.model_matrix(terms, DATA)
    table = table_of(DATA, functional)
    ours, moved = functional.model.model_matrix(table), 50 + (DATA.x - 50) * 0.9
    assert list(ours.names) == list(theirs.columns)
    np.testing.assert_allclose(ours.matrix(table.columns).T, theirs, atol=1e-6)
    expected = theirs.model_spec.get_model_matrix(DATA.assign(x=moved))
    np.testing.assert_allclose(ours.matrix(table.columns | {"x": moved.to_numpy()}).T, expected, atol=1e-6)


@slow
def test_a_spline_takes_a_base_of_ones_own():
    proposal = tajax.DirichletProcess(0.5, {"x": "Normal(50, 10)", "y": "Normal(1, 4)"})
    posterior = tajax.fit(DATA, fn.LinearRegression("y ~ cr(x, df=3) - 1"), proposal=proposal, draws=500)
    expected = formulaic.model_matrix("cr(x, df=3) - 1", DATA)
    fitted = sm.OLS(DATA.y, expected).fit()
    assert np.all(np.abs(pd.Series(posterior.mean()) - fitted.params) < 0.5 * fitted.bse)


@slow
@pytest.mark.parametrize(
    ("family", "formula", "model"),
    [("linear", "y ~ g * x", smf.ols), ("logistic", "a ~ g * x", smf.logit), ("poisson", "count ~ g * x", smf.poisson)],
)
def test_standardised_means_and_slopes(family, formula, model):
    fit = model(formula, DATA).fit(cov_type="HC0", **({} if family == "linear" else {"disp": 0}))
    means = {f"mean[{g}]": fit.predict(DATA.assign(g=g)).mean() for g in "uvw"}
    found = tajax.plug_in(DATA, fn.MarginalEffect(formula, "g", family, "ratio"))
    assert found == pytest.approx(
        means | {f"ratio[{g}]": means[f"mean[{g}]"] / means["mean[u]"] for g in "vw"}, rel=1e-5
    )

    def slope(params):
        up, down = (
            formulaic.model_matrix(formula, DATA.assign(x=DATA.x + h)).rhs[fit.params.index] for h in (1e-3, -1e-3)
        )
        return np.mean(fit.model.predict(params, up) - fit.model.predict(params, down)) / 2e-3

    gradient = sm.tools.numdiff.approx_fprime(fit.params.to_numpy(), slope, 1e-6, centered=True)
    error = np.sqrt(gradient @ fit.cov_params() @ gradient)
    assert_matches(fn.MarginalEffect(formula, "x", family), "slope", slope(fit.params.to_numpy()), error)


@slow
def test_a_doubly_robust_risk_ratio():
    chance, means = smf.logit("a ~ x", DATA).fit(disp=0).predict(DATA), []
    for member, weight in ((DATA.a == 0, 1 / (1 - chance)), (DATA.a == 1, 1 / chance)):
        m = smf.logit("d ~ x", DATA[member]).fit(disp=0).predict(DATA)
        means.append(m + member * weight * (DATA.d - m))
    ratio = means[1].mean() / means[0].mean()
    error = np.std(means[1] - ratio * means[0]) / means[0].mean() / np.sqrt(1000)
    assert_matches(
        fn.AverageTreatmentEffect("d ~ x", "a ~ x", family="logistic", contrast="ratio"), "ratio", ratio, error
    )


@slow
def test_cox_with_tied_times():
    rows, terms = DATA[["t", "d", "a", "x", "dose"]], ["a", "x", "dose"]
    model = sm.PHReg(rows.t, rows[terms], rows.d, ties="breslow")
    expected, functional = model.fit(), fn.CoxRegression("~ .", "t", "d")
    np.testing.assert_allclose(list(tajax.plug_in(rows, functional).values()), expected.params, atol=1e-6)
    # The sandwich, from each row's score residual.
    x, at_risk = rows[terms].to_numpy(), rows.t.to_numpy() >= rows.t.to_numpy()[:, None]
    shares = at_risk * np.exp(x @ expected.params)
    shares /= shares.sum(axis=1, keepdims=True)
    means, expected_events = shares @ x, shares.T * rows.d.to_numpy()
    scores = rows.d.to_numpy()[:, None] * (x - means) - (
        expected_events.sum(axis=1)[:, None] * x - expected_events @ means
    )
    error = np.linalg.norm(scores @ expected.cov_params()[0])
    assert_matches(functional, "a", expected.params[0], error, rows)


@slow
def test_two_stage_least_squares_and_its_summary(tmp_path):
    x, z = (sm.add_constant(DATA[names]) for names in (["dose", "x"], ["a", "x"]))
    fit, projected = IV2SLS(DATA.y, x, z).fit(), sm.OLS(x, z).fit().fittedvalues.to_numpy()
    influence = np.linalg.solve(projected.T @ projected, projected.T * fit.resid.to_numpy())
    functional = fn.InstrumentalVariables("y ~ dose + x", "~ a + x")
    assert_matches(functional, "dose", fit.params["dose"], np.linalg.norm(influence[1]))
    first_stage = smf.ols("dose ~ a + x", DATA).fit(cov_type="HC0").tvalues["a"] ** 2
    assert tajax.bayesian_bootstrap(DATA, functional).diagnostics["first_stage_f"] == pytest.approx(
        {"dose": first_stage}
    )
    with pytest.warns(tajax.TajaxWarning, match="instruments are weak"):
        weak = tajax.bayesian_bootstrap(DATA, fn.InstrumentalVariables("y ~ dose + x", "~ d + x"))
    weak.save(tmp_path / "weak.npz")
    assert weak.diagnostics["median"]["dose"] == np.median(weak.draws["dose"])
    assert "robust sd" in str(tajax.load(tmp_path / "weak.npz"))


@slow
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_quantile_regressions_draws_are_exact_solutions_on_engels_data(level):
    engel, functional = sm.datasets.engel.load_pandas().data, fn.QuantileRegression("foodexp ~ income", level)
    expected = smf.quantreg("foodexp ~ income", engel).fit(level, p_tol=1e-9, max_iter=10_000)
    assert tajax.plug_in(engel, functional) == pytest.approx(dict(expected.params), rel=1e-4)
    draws = DrawStream.bootstrap(functional.bind(table_of(engel, functional)), 0).take(200)
    with runtime.float64_with_jax_defaults():
        weights = np.array(
            random.exponential(random.words(random.word(random.stream(0, "posterior"), np.arange(200)), 235))
        )
    x = sm.add_constant(engel.income.to_numpy())
    exact = np.array([check_loss_solution(x, engel.foodexp.to_numpy(), w.astype(float), level) for w in weights.T]).T
    assert np.all(np.abs(draws - exact).max(axis=1) < 0.05 * exact.std(axis=1))


@slow
@pytest.mark.parametrize(("level", "group"), [(0.5, None), (0.1, None), (0.7, "a")])
def test_solving_for_the_rows_near_the_line_gives_the_exact_solutions(level, group):
    functional = fn.QuantileRegression("cost ~ x + t", level)
    functional = fn.ByGroup(functional, group) if group else functional
    stream = DrawStream.bootstrap(functional.bind(table_of(DATA, functional)), 0)
    assert np.mean(stream._solve(400).status != 0) < 0.2  # or the full solve would do all the work
    draws, rows = stream.take(60)[: 6 if group else 3 : 2 if group else 1], (DATA.a == 0) | (group is None)
    with runtime.float64_with_jax_defaults():
        states = random.word(random.stream(0, "posterior"), np.arange(60))
        weights = np.array(random.exponential(random.words(states, len(DATA))), float)[rows]
    x, y = sm.add_constant(DATA[["x", "t"]][rows].to_numpy()), DATA.cost[rows].to_numpy()
    exact = np.array([check_loss_solution(x, y, w, level) for w in weights.T]).T
    assert np.all(np.abs(draws - exact).max(axis=1) < 0.05 * exact.std(axis=1))


@slow
def test_instruments_that_move_two_terms_alike_are_weak():
    z1, z2, u, v, e = np.random.default_rng(0).normal(size=(5, 400))
    functional, data = fn.InstrumentalVariables("y ~ d1 + d2", "~ z1 + z2"), {"z1": z1, "z2": z2, "y": e, "d1": z1 + u}
    with pytest.warns(tajax.TajaxWarning, match="instruments are weak"):
        tajax.bayesian_bootstrap(data | {"d2": z1 + v}, functional)
    # With an instrument each, F is about n times the share of the variance that it explains, over the rest.
    strong = tajax.bayesian_bootstrap(data | {"d2": z2 + v}, functional).diagnostics["first_stage_f"]
    assert strong == pytest.approx({"d1": 400, "d2": 400}, rel=0.4)


@given(
    st.sampled_from(["abs", "cos", "exp", "expit", "expm1", "log", "log1p", "log2", "sin", "sqrt", "tanh"]),
    st.sampled_from(
        ["x**3 - z", "z / x", "x**z", "z**x * -x", "maximum(x, z) + minimum(x * x, z)", "where(z, x**0, x)"]
    ),
    st.floats(0.2, 1.4),
)
def test_a_slope_is_the_limit_of_differences(outer, inner, x):
    expression, z = parse_expression(f"{outer}(x + ({inner})**2)"), 2.1
    rise = np.diff(expression.evaluate({"x": x + np.array([-1e-7, 1e-7]), "z": z}, np)).item()
    assert derivative(expression, "x").evaluate({"x": x, "z": z}, np) == pytest.approx(rise / 2e-7, rel=1e-4, abs=1e-5)


@slow
@pytest.mark.parametrize("design", [None, tajax.Design(clusters="unit")])
@pytest.mark.parametrize(
    ("functional", "name"),
    [
        (fn.MarginalEffect("k ~ a + x", "a", "poisson"), "difference"),
        (fn.AverageTreatmentEffect("k ~ x", "a ~ x", family="poisson"), "ate"),
        (fn.ByGroup(fn.RestrictedMeanSurvival("t", "d", 0.3), "a"), "difference"),
        (fn.ByGroup(fn.Mean("d"), "g"), "difference[1]"),
    ],
)
def test_with_no_effect_q_has_no_spike_and_no_heavy_tail(functional, name, design):
    """Either would take the posterior under a flat prior far from the bootstrap's."""
    generator, rows = np.random.default_rng(1), np.arange(400)
    t, watched = generator.exponential(size=400), generator.uniform(0, 3, 400)
    data = {"a": rows % 2, "g": rows % 6, "unit": rows // 5, "t": np.minimum(t, watched), "d": t < watched}
    data |= {"x": generator.normal(size=400), "k": generator.poisson(0.2, 400)}
    options = {"draws": 2500, "design": design}
    expected = tajax.bayesian_bootstrap(data, functional, **options).draws[name]
    found = tajax.fit(data, functional, {name: "Normal(0, 10)"}, **options).draws[name]
    assert found.std() == pytest.approx(expected.std(), rel=0.15)
    assert np.median(found) == pytest.approx(np.median(expected), abs=0.2 * expected.std())


@slow
def test_the_adjusted_risk_ratio_of_the_indomethacin_trial():
    trial = pd.read_csv(ROOT / "configs/data/indomethacin.csv")
    model = smf.logit("pancreatitis ~ indomethacin + risk", trial).fit(disp=0)
    influences, means = [], []
    for arm in (0, 1):
        fitted, is_in = model.predict(trial.assign(indomethacin=arm)), trial.indomethacin == arm
        means.append(fitted.mean())
        influences.append((is_in / is_in.mean() * (trial.pancreatitis - fitted) + fitted) / means[-1])
    effect = fn.MarginalEffect("pancreatitis ~ indomethacin + risk", "indomethacin", "logistic", "ratio")
    error = np.std(influences[1] - influences[0]) / np.sqrt(len(trial))
    assert_matches(
        fn.Derived(effect, {"log_ratio": "log(ratio)"}), "log_ratio", np.log(means[1] / means[0]), error, trial
    )


@slow
def test_two_scores_aucs_differ_as_delong_says():
    cases, controls = DATA[DATA.a == 1], DATA[DATA.a == 0]
    wins = [(np.sign(cases[name].to_numpy()[:, None] - controls[name].to_numpy()) + 1) / 2 for name in ("count", "x")]
    assert wins[0].sum() == stats.mannwhitneyu(cases["count"], controls["count"]).statistic
    gaps = wins[1] - wins[0]
    error = np.sqrt(gaps.mean(axis=1).var() / len(cases) + gaps.mean(axis=0).var() / len(controls))
    both = fn.Derived({"old": fn.AUC("count", "a"), "new": fn.AUC("x", "a")}, {"gain": "new - old"})
    assert_matches(both, "gain", gaps.mean(), error)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fn.CoxRegression("~ x", "t", "I(t < 0)"), "no events"),
        (lambda: fn.CoxRegression("~ I(-t)", "t", "d"), "neither can be a term"),
        (lambda: fn.CoxRegression("~ a", "t", "I(d * a)"), "infinite"),
        (lambda: fn.CoxRegression("t ~ x", "t", "d"), "no response"),
        (lambda: fn.InstrumentalVariables("y ~ dose + x", "~ a"), "fewer instruments"),
        (lambda: fn.GeneralizedLinear("y ~ x", "gamma"), "must be positive"),
        (lambda: fn.GeneralizedLinear("count ~ x", "binomial"), "between 0 and 1"),
        (lambda: fn.GeneralizedLinear("I(x > 50) ~ x", "binomial", "probit"), "infinite"),
        (lambda: fn.GeneralizedLinear("a ~ x", "binomial", "log"), "poisson"),
        (lambda: fn.MarginalEffect("y ~ x", "a"), "among the formula's terms"),
        (lambda: fn.MarginalEffect("y ~ x", "x", contrast="ratio"), "continuous"),
        (lambda: fn.MarginalEffect("y ~ I(count > 0)", "count"), "has steps"),
        (lambda: fn.MarginalEffect("y ~ x + C(x > 50)", "x"), "has steps"),
        (lambda: fn.AUC("x", "I(t < 0)"), "only one value"),
        (lambda: fn.AUC("x", f"I(t > {np.sort(DATA.t)[-2]})"), "only one case"),
        (lambda: fn.PoissonRegression("count ~ a + offset(x * 100)"), "logarithm"),
        (lambda: fn.LinearRegression("y ~ a:offset(x)"), "interaction"),
        (lambda: fn.AverageTreatmentEffect("y ~ offset(x)", "a ~ x"), "no offset"),
        (lambda: fn.LinearRegression("y ~ bs(x, df=len(x))"), "plain numbers"),
        (lambda: fn.LinearRegression("y ~ bs(x, df=2)"), "Cannot make"),
        (lambda: fn.LinearRegression("y ~ poly(x, 1000)"), "at most 30"),
        (lambda: fn.LinearRegression("y ~ poly(a, 3)"), "cannot carry|collinear"),
    ],
)
def test_input_with_no_answer_is_refused(make, message):
    with pytest.raises(tajax.TajaxError, match=message):
        tajax.plug_in(DATA, make())
