"""Clusters as the units of the Dirichlet process."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tajax
from tajax import functionals as fn
from tajax.draws import stream as streams
from tests.examples import EXAMPLES, make_data, rows_model_of, table_of

BY_G = tajax.Design(clusters="g")
FEW = {"draws": 500, "prior_draws": 4000}


def panel(clusters, sizes, seed=0):
    generator = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), sizes)
    (level, shared), (x, error) = generator.normal(size=(2, clusters))[:, g], generator.normal(size=(2, len(g)))
    y = x + shared + level + error
    return pd.DataFrame({"g": g, "x": x + shared, "y": y, "b": (y > 2 * generator.logistic(size=len(g))) * 1})


def assert_same_law(first, second, name):
    error = np.hypot(first.mcse()[name], second.mcse()[name])
    for moment, errors in ((np.mean, 4), (np.std, 6)):  # tails this heavy make an sd the less certain
        assert abs(moment(first.draws[name]) - moment(second.draws[name])) < errors * error


@pytest.mark.parametrize("copies", [1, 3])
def test_clusters_that_repeat_one_row_give_the_posterior_of_those_rows(copies):
    rows, arguments = panel(30, 1), (fn.LinearRegression("y ~ x"), {"x": "Normal(0, 3)"})
    clustered = tajax.fit(rows.loc[rows.index.repeat(copies)], *arguments, design=BY_G, **FEW)
    np.testing.assert_array_equal(clustered.draws["x"], tajax.fit(rows, *arguments, **FEW).draws["x"])
    assert (clustered.settings["rows"], clustered.settings["design"]["clusters"]) == (30 * copies, 30)


@pytest.mark.parametrize(
    ("sampler", "shape"),
    [
        ("importance", np.asarray),
        ("mh", np.exp),
        ("grid", np.asarray),
        pytest.param("smc", np.exp, marks=pytest.mark.slow),
    ],
)
def test_a_mean_over_equal_clusters_is_that_of_their_means(sampler, shape):
    rows = panel(12, 5).assign(y=lambda d: shape(d.y / 2))
    arguments = fn.Mean("y"), {"mean": dist.Normal(0.5, 1)}
    clustered = tajax.fit(rows, *arguments, design=BY_G, sampler=sampler)
    of_means = tajax.fit(rows.groupby("g").mean(), *arguments)
    assert clustered.settings["proposal"] == of_means.settings["proposal"]
    assert_same_law(clustered, of_means, "mean")


@pytest.mark.slow
def test_a_users_base_gives_clusters_of_one_repeated_row():
    rows, proposal = panel(12, 5), tajax.DirichletProcess(2, {"y": dist.Cauchy(0, 1)})
    arguments = fn.Mean("y"), {"mean": dist.Normal(0.5, 1)}
    clustered = tajax.fit(rows, *arguments, proposal=proposal, design=BY_G)
    assert_same_law(clustered, tajax.fit(rows.groupby("g").mean(), *arguments, proposal=proposal), "mean")


@pytest.mark.parametrize("formula", ["y ~ x", pytest.param("b ~ x", marks=pytest.mark.slow)])
def test_the_order_of_the_rows_and_the_labels_change_no_draw(formula):
    rows = panel(12, np.arange(2, 14))
    other = rows.sample(frac=1, random_state=0).assign(g=lambda d: "school " + (d.g * 7 % 12).astype(str))
    functional = (fn.LinearRegression if formula[0] == "y" else fn.LogisticRegression)(formula)
    first, second = (tajax.fit(data, functional, design=BY_G, draws=200).draws["x"] for data in (rows, other))
    assert np.abs(first - second).max() < 2e-3 * first.std()


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3)), min_size=8, max_size=30), st.randoms())
def test_units_are_numbered_by_what_they_hold(rows, random):
    def held(rows):
        table = table_of(pd.DataFrame(rows, columns=["g", "y"]), fn.Mean("y"), design=BY_G)
        return [sorted(table.columns["y"][table.units == unit]) for unit in range(len(table.layout))]

    rows = [*rows, (0, 7), (0, 8), (1, 9)]
    assert held(rows) == held([(f"c{5 - g}", y) for g, y in random.sample(rows, len(rows))])


@pytest.mark.parametrize("kind", ["linear", pytest.param("logistic", marks=pytest.mark.slow)])
def test_with_many_clusters_the_sd_is_the_cluster_robust_one(kind):
    rows = panel(600, np.resize([2, 6, 10], 600))
    model, functional = (smf.ols, fn.LinearRegression) if kind == "linear" else (smf.logit, fn.LogisticRegression)
    formula = "y ~ x" if kind == "linear" else "b ~ x"
    robust = model(formula, rows).fit(cov_type="cluster", cov_kwds={"groups": rows.g}, disp=0)
    bootstrap = tajax.bayesian_bootstrap(rows, functional(formula), design=BY_G, draws=5000)
    posterior = tajax.fit(rows, functional(formula), {"x": "Normal(0, 10)"}, design=BY_G, draws=5000)
    # 0.5% is one Monte Carlo error. The base adds φc²/2G, at most 3%.
    assert bootstrap.sd() == pytest.approx(dict(robust.bse), rel=0.025)
    assert posterior.sd() == pytest.approx(dict(robust.bse), rel=0.05)
    assert abs(posterior.mean()["x"] - robust.params["x"]) < 0.1 * robust.bse["x"]


@pytest.mark.slow
def test_adding_up_each_cluster_once_changes_no_draw(monkeypatch):
    model = rows_model_of(panel(600, np.resize([2, 6, 10], 600)), fn.LinearRegression("y ~ x"), design=BY_G)
    summed = model.posterior_stream(model.estimator, 0)
    monkeypatch.setattr(streams, "summed_by_unit", lambda recipe, rows: rows)
    whole = model.posterior_stream(model.estimator, 0)
    assert [stream.first.arguments[2].count for stream in (summed, whole)] == [600, 3600]
    expected = whole.take(200)
    assert np.all(np.abs(summed.take(200) - expected).max(axis=1) < 1e-3 * expected.std(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear_regression", "glm", "quantile", "stratified_cox", "win_ratio", "statistic"])
def test_each_way_of_reading_the_rows_takes_clusters(kind):
    """Each cluster is two rows many times over, so rows taken as independent would be three times too certain."""
    rows, example = make_data(), EXAMPLES[kind]
    data = {name: np.tile(values, 9) for name, values in (rows | {"g": np.arange(120) // 2}).items()}
    weights = np.random.default_rng(0).exponential(size=(300, 60)).repeat(2, axis=1)
    expected = np.array([example.reference(rows, w) for w in weights], float).T
    options = {"design": BY_G, "draws": 500}
    functional = example.functional
    name = next(iter(tajax.plug_in(data, functional, design=BY_G)))
    low, centre, high = np.quantile(expected[0], [0.16, 0.5, 0.84])
    prior = {name: dist.Normal(centre, 3 * (high - low))}
    for posterior, widest in (
        (tajax.bayesian_bootstrap(data, functional, **options), 1.25),  # 300 draws fix this width to 6%
        (tajax.fit(data, functional, prior, **options), 1.8),
    ):
        found = np.quantile(posterior.draws[name], [0.16, 0.5, 0.84])
        assert 0.75 < (found[2] - found[0]) / (high - low) < widest and abs(found[1] - centre) < 0.25 * (high - low)


@pytest.mark.slow
@pytest.mark.parametrize(("functional", "name"), [(fn.LinearRegression("y ~ x"), "x"), (fn.Mean("b"), "mean")])
def test_smc_agrees_with_resampling_under_clusters(functional, name):
    rows = panel(12, np.arange(2, 14))
    fits = (tajax.fit(rows, functional, {name: "Normal(0.7, 0.3)"}, design=BY_G, sampler=s) for s in ("smc", "mh"))
    assert_same_law(*fits, name)


@pytest.mark.slow
def test_large_clusters_cost_a_further_functional_no_precision():
    rows = panel(30, 400).assign(z=np.random.default_rng(1).normal(size=12_000))
    posterior = tajax.fit(rows, fn.Mean("y"), design=BY_G, also={"z": fn.Mean("z")}, draws=2000)
    assert posterior.sd()["z"] == pytest.approx(rows.groupby("g").z.mean().std(ddof=0) / np.sqrt(31), rel=0.1)


@pytest.mark.parametrize(
    ("clusters", "treated", "functional", "message"),
    [
        (4, 2, fn.MeanDifference("y", "a"), "only 4 clusters"),
        (20, 2, fn.MeanDifference("y", "a"), "only 2 of the 20"),
        (20, 1, fn.LinearRegression("y ~ a"), "decide 'a'"),
        (20, 2, fn.LinearRegression("y ~ a"), "decide 'a'"),
    ],
)
def test_a_result_that_rests_on_few_clusters_says_so(clusters, treated, functional, message):
    rows = panel(clusters, 120 // clusters).assign(a=lambda d: (d.g < treated) * 1)
    with pytest.warns(tajax.TajaxWarning, match=message):
        tajax.bayesian_bootstrap(rows, functional, design=BY_G, draws=200)
    assert not tajax.bayesian_bootstrap(
        panel(20, 6).assign(a=lambda d: d.g < 4), functional, design=BY_G, draws=200
    ).warnings


@pytest.mark.slow
def test_a_study_takes_a_design_and_the_default_covers_where_the_bootstrap_does_not():
    def simulate(generator, n):
        return panel(n, generator.integers(2, 12, n), generator)

    scenario = tajax.Scenario("panel", simulate, {"mean": 0.0}, fn.Mean("y"), {"mean": "Normal(0, 30)"}, design=BY_G)
    metrics = tajax.study(scenario, 8, datasets=400, draws=500, sampler="importance").metrics.set_index("method")
    assert abs(metrics.coverage["tab"] - 0.95) < 3 * 0.011 and metrics.coverage["bb"] < 0.95 - 3 * 0.011
    with pytest.raises(tajax.TajaxError, match="cannot honour"):
        tajax.study(scenario, 8, "gb")


def test_one_heavy_cluster_or_events_in_one_are_warned_of():
    rows = panel(20, 6).assign(w=lambda d: 1 + 999 * (d.g == 3), b=lambda d: d.index == 7)
    with pytest.warns(tajax.TajaxWarning, match="nearly all the weight"):
        tajax.bayesian_bootstrap(rows, fn.Mean("y"), design=tajax.Design("g", weights="w"), draws=200)
    with pytest.warns(tajax.TajaxWarning, match="rarer value of 'b'"):
        tajax.bayesian_bootstrap(rows, fn.Mean("b"), design=BY_G, draws=200)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")
@pytest.mark.parametrize("events", [0, 1])
def test_rare_events_leave_a_share_between_what_rows_and_whole_clusters_would(events):
    rows = panel(12, np.arange(13, 25)).assign(b=lambda d: d.index < events)
    upper = tajax.fit(rows, fn.Mean("b"), {"mean": "Beta(1, 1)"}, design=BY_G).interval()["mean"][1]
    independent, alike = (stats.beta(1 + events, 1 + count - events).ppf(0.975) for count in (len(rows), 12))
    assert independent < upper < 1.1 * alike


@pytest.mark.slow
def test_q_is_not_reused_where_it_does_not_hold():
    rows, arguments = panel(12, 5), (fn.Mean("y"), {"mean": "Normal(0, 9)"})
    of_rows, of_positive = (
        tajax.fit(rows.assign(y=rows.y + 9), *arguments, design=design, predict=design is BY_G, **FEW).log_q
        for design in (None, BY_G)
    )
    for q, message in ((of_rows, "made for rows"), (of_positive, "cannot produce")):
        with pytest.raises(tajax.TajaxError, match=message):
            tajax.fit(rows, *arguments, design=BY_G, log_q=q)
