"""Any Python function of a frame and weights."""

import os
import signal
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.engine import helpers
from tajax.engine.python_calls import FrameCall, View
from tests.examples import EXAMPLES, make_data
from tests.oracles import assert_moments

FRAME = pd.DataFrame(make_data()).assign(
    g=np.arange(120) // 4, s=np.arange(120) // 40, n=np.arange(120) % 3, arm=np.resize(["u", "v", "v"], 120)
)
FEW = {"draws": 100}


def mean(frame, weights):
    return {"mean": frame["y"].to_numpy() @ weights / len(weights)}


OURS, BUILT_IN = fn.PythonEstimator(mean), fn.Mean("y")


def assert_same_draws(first, second, within=2e-3):
    assert list(first.draws) == list(second.draws)
    for name, draws in first.draws.items():
        np.testing.assert_allclose(draws, second.draws[name], atol=within * draws.std())


@pytest.mark.parametrize("method", [tajax.bayesian_bootstrap, tajax.fit])
@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (lambda of: of, {}),
        (lambda of: of, {"where": "x > 45 & arm == 'v'"}),
        (lambda of: of, {"counts": "n"}),
        (lambda of: fn.ByGroup(of, "arm"), {}),
        (lambda of: fn.Derived({"y": of, "x": fn.Mean("x")}, {"ratio": "y / x"}), {}),
    ],
    ids=["plain", "where", "counts", "groups", "derived"],
)
def test_a_built_in_estimator_written_in_python_has_the_same_draws(method, wrap, options):
    assert_same_draws(*(method(FRAME, wrap(of), **options, **FEW) for of in (OURS, BUILT_IN)))


MANY = pd.DataFrame({"y": np.random.default_rng(0).normal(10, 2, 3000)}).assign(
    g=np.arange(3000) // 10, n=1 + np.arange(3000) % 2, rounded=lambda frame: frame.y.round()
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (MANY, {}),
        (MANY, {"counts": "n"}),
        (MANY, {"where": "g > 20"}),
        (MANY, {"design": tajax.Design("g", weights="n")}),
        (MANY[["rounded"]].rename(columns={"rounded": "y"}), {}),
    ],
    ids=["plain", "counts", "where", "survey", "ties"],
)
def test_many_rows_get_the_very_weights_that_a_kernel_draws(data, options):
    both = fn.Derived({"ours": OURS, "theirs": BUILT_IN}, {"first": "ours", "second": "theirs"})
    draws = tajax.bayesian_bootstrap(data, both, **options, **FEW).draws
    np.testing.assert_allclose(draws["first"], draws["second"], atol=1e-4)


@pytest.mark.slow
def test_tilted_draws_of_many_rows_follow_a_prior_in_conflict():
    centre, error = MANY.y.mean(), MANY.y.sem()
    with pytest.warns(TajaxWarning, match="disagree"):
        posterior = tajax.fit(MANY, OURS, {"mean": f"Normal({centre + 8 * error}, {error})"}, draws=500)
    assert_moments(posterior, "mean", centre + 4 * error, error / 2**0.5, 0.2)


def test_it_is_not_called_with_weights_that_are_not_finite():
    seen = []
    call = FrameCall(lambda frame, weights: seen.append(weights) or 1.0, View(FRAME[:2]), ("estimate",))
    values = call(np.array([[0.0, 0], [np.nan, 1], [1, 3]])).values
    np.testing.assert_array_equal(values[:, 0], [np.nan, np.nan, 1])
    np.testing.assert_array_equal(seen, [[0.5, 1.5]])


@pytest.mark.slow
@pytest.mark.parametrize("design", [tajax.Design("g"), tajax.Design("g", "s", "cost")], ids=["clusters", "survey"])
def test_it_takes_a_design_and_a_prior(design):
    prior, options = {"mean": "Normal(1, 0.5)"}, {"design": design, "where": "x > 40", "draws": 2500}
    ours, built_in = (tajax.fit(FRAME, of, prior, **options) for of in (OURS, BUILT_IN))
    assert_moments(ours, "mean", built_in.mean()["mean"], built_in.sd()["mean"], 0.06)  # four errors of a difference
    assert tajax.plug_in(FRAME, OURS, design=design) == pytest.approx(tajax.plug_in(FRAME, BUILT_IN, design=design))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logistic_regression", "ate", "cox", "auc", "mean_variance"])
def test_other_libraries_estimators_give_the_built_in_posterior(kind):
    example = EXAMPLES[kind]
    names = list(tajax.plug_in(FRAME, example.functional))

    def function(frame, weights):
        columns = {name: frame[name].to_numpy() for name in ("x", "y", "a", "t", "d", "count")}
        return dict(zip(names, example.reference(columns, weights), strict=True))

    ours = fn.PythonEstimator(function, {"auc": {"auc": (0, 1)}, "mean_variance": {"variance": (0, np.inf)}}.get(kind))
    assert_same_draws(*(tajax.fit(FRAME, of, **FEW) for of in (ours, example.functional)), within=0.02)


@pytest.mark.slow
def test_a_series_from_statsmodels_names_the_parameters_and_a_study_takes_it():
    regression = fn.PythonEstimator(lambda frame, weights: smf.wls("y ~ x + arm", frame, weights=weights).fit().params)
    assert tajax.plug_in(FRAME, regression) == pytest.approx(tajax.plug_in(FRAME, fn.LinearRegression("y ~ x + arm")))

    def run(functional):
        scenario = tajax.Scenario("a", lambda rng, n: {"y": rng.normal(size=n)}, {"mean": 0}, functional)
        return tajax.study(scenario, 30, datasets=4, draws=100).results.estimate

    np.testing.assert_allclose(run(OURS), run(BUILT_IN), atol=1e-4)


def test_the_function_sees_the_users_labels_and_types(tmp_path):
    frame = pd.DataFrame({"y": [1, 2, 6], "k": pd.Categorical(["b", "a", "b"], ["b", "a"]), 7: True}, index=list("pqr"))
    frame["when"], seen = pd.to_datetime(["2020-01-01"] * 3), []

    def look(frame, weights):
        seen.append((frame.copy(), weights.mean()))
        return [weights @ frame.y / 3, weights[0]]

    assert tajax.plug_in(frame, fn.PythonEstimator(look)) == {"estimate[0]": 3, "estimate[1]": 1}
    tajax.bayesian_bootstrap(frame, fn.PythonEstimator(look), draws=10)
    del seen[:-40]  # some of the trials before the draws have the old index
    assert all(each.equals(frame.reset_index(drop=True)) and total == pytest.approx(1) for each, total in seen)
    (path := tmp_path / "data.csv").write_text("y;k;z\n1;b;0,5\n2;a;NA\n6;b;1,5\n")
    for data in (path, pl.DataFrame({"y": [1, 2, 6], "k": list("bab"), "z": [0.5, None, 1.5]})):
        seen.clear()
        tajax.plug_in(data, fn.PythonEstimator(look))
        expected = pd.DataFrame({"y": [1, 2, 6], "k": list("bab"), "z": [0.5, np.nan, 1.5]})
        pd.testing.assert_frame_equal(seen[-1][0].astype({"k": object}), expected.astype({"k": object}))


def test_only_gaps_in_columns_that_it_reads_matter():
    careless = fn.PythonEstimator(lambda frame, weights: (frame.gappy * weights).sum() / weights.sum())
    with pytest.raises(TajaxError, match="'gappy' is empty"):
        tajax.plug_in(FRAME, careless)
    assert tajax.plug_in(FRAME, careless, missing="drop")["estimate"] == pytest.approx(FRAME.gappy.mean())
    assert tajax.plug_in(FRAME, OURS, missing="drop")["mean"] == pytest.approx(FRAME.y.mean())
    counted = fn.PythonEstimator(lambda frame, weights: weights @ frame.gappy.isna(), may_be_missing="gappy")
    assert tajax.plug_in(FRAME, counted)["estimate"] == pytest.approx(FRAME.gappy.isna().sum())


def adds_a_column(frame, weights):
    frame["w"] = weights
    return mean(frame, weights)


def scales_its_weights(frame, weights):
    weights /= weights.sum()
    return weights @ frame.y


def changes_it_now_and_then(frame, weights):
    if 3 < weights[0] < 4:
        frame["y"] += 1
    return mean(frame, weights)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda frame, weights: frame.y.mean(), "same answer whatever the weights"),
        (adds_a_column, "changes its frame or its weights"),
        (scales_its_weights, "changes its frame or its weights"),
        (changes_it_now_and_then, "changes its frame or its weights"),
        (lambda frame, weights: weights @ frame.y + np.random.default_rng().normal(), "another answer"),
        (lambda frame, weights: weights @ frame.why, "failed on the data.*AttributeError.*columns 'x'"),
        (lambda frame: 1.0, r"called as function\(frame, weights\)"),
        (lambda frame, weights: "large", "must return a number"),
        (lambda frame, weights: None, "must return a number"),
        (lambda frame, weights: {}, "no number"),
        (lambda frame, weights: pd.concat([pd.Series(mean(frame, weights))] * 2), "two values named 'mean'"),
        (lambda frame, weights: {"b": weights[:2], "b[0]": 1.0}, r"two values named 'b\[0\]'"),
        (lambda frame, weights: {"a": np.nan}, "NaN or infinity for a"),
    ],
)
def test_a_function_that_would_mislead_is_caught(function, message):
    with pytest.raises(TajaxError, match=message):
        tajax.bayesian_bootstrap(FRAME, fn.PythonEstimator(function), **FEW)


@pytest.mark.parametrize(
    "options",
    [
        {"predict": True},
        {"proposal": tajax.DirichletProcess(1, {"y": "Normal(0, 1)"})},
        {"proposal": tajax.DirichletProcessMixture()},
        {"sampler": "smc"},
        {"prior": {"mean": "Poisson(2)"}},
    ],
)
def test_what_needs_made_up_rows_or_a_kernel_is_refused(options):
    with pytest.raises(TajaxError, match="PythonEstimator.*as a Statistic"):
        tajax.fit(FRAME, OURS, **options)


def test_a_tracing_error_points_to_it():
    with pytest.raises(TajaxError, match="use a PythonEstimator"):
        tajax.plug_in(FRAME, fn.Statistic(lambda atoms, weights: np.average(atoms["y"], weights=np.array(weights))))


@pytest.mark.slow
def test_a_callback_gives_a_fit_or_points_to_it():
    def statistic(atoms, weights):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(np.dot, shape, np.float64(1) * atoms["y"], weights, vmap_method="sequential")

    try:
        posterior = tajax.fit(MANY, fn.Statistic(statistic, "mean"), draws=250)
    except TajaxError as error:
        assert "use a PythonEstimator" in str(error)
    else:  # XLA chooses the thread
        assert_moments(posterior, "mean", MANY.y.mean(), MANY.y.sem(), 0.13)


def test_draws_that_raise_or_warn_are_counted_and_reported_once():
    def touchy(frame, weights):
        if weights[0] > 2.5:
            raise ValueError("too heavy")
        if weights[1] > 2.5:
            warnings.warn("rather heavy", stacklevel=1)
        return mean(frame, weights)

    with pytest.warns(TajaxWarning, match="left out.*too heavy.*warned in.*rather heavy") as caught:
        posterior = tajax.fit(FRAME, fn.PythonEstimator(touchy), draws=500)
    solves, warned = posterior.diagnostics["solves"], sum(posterior.diagnostics["warned_calls"].values())
    assert len(caught) == 1 and posterior.draws["mean"].size == 2000
    for count in (posterior.failed_solves, warned):  # each has a chance near exp(−2.5)
        assert abs(count / solves - 0.078) < 4 * np.sqrt(0.08 / solves)


@pytest.mark.parametrize("interpolates", [False, True])
def test_a_rough_function_keeps_the_bootstraps_width(interpolates):
    y = np.sort(np.random.default_rng(1).lognormal(size=400))

    def upper_quartile(frame, weights):
        shares = np.cumsum(weights) / 400
        return np.interp(0.75, shares, y) if interpolates else y[np.searchsorted(shares, 0.75)]

    functional = fn.PythonEstimator(upper_quartile)
    posterior = tajax.fit({"y": y}, functional, {"estimate": "Normal(0, 100)"}, draws=1000)
    bootstrap = tajax.bayesian_bootstrap({"y": y}, functional, draws=1000)
    assert 0.95 < posterior.sd()["estimate"] / bootstrap.sd()["estimate"] < 1.15


def test_point_masses_stay_point_masses():
    y = np.repeat([1.0, 2, 3], [45, 20, 35])
    median = fn.PythonEstimator(lambda frame, weights: y[np.searchsorted(np.cumsum(weights), 50)])
    assert set(np.unique(tajax.fit({"y": y}, median, {"estimate": "Normal(2, 9)"}, draws=500).draws["estimate"])) <= {
        1,
        2,
        3,
    }


@pytest.mark.slow
def test_other_processes_help_and_change_no_draw(monkeypatch, tmp_path):
    def slow(frame, weights):
        time.sleep(0.002)
        (tmp_path / str(os.getpid())).touch()
        return {"mean": frame["y"].to_numpy() @ weights / len(weights)}

    monkeypatch.setattr(helpers, "cores", lambda: 2)
    shared = tajax.bayesian_bootstrap(FRAME, fn.PythonEstimator(slow), draws=1000)
    assert len(list(tmp_path.iterdir())) == 2
    assert_same_draws(shared, tajax.bayesian_bootstrap(FRAME, OURS, draws=1000), within=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_it_stops_cleanly_at_ctrl_c(tmp_path):
    script = (
        "import os, pathlib, signal, sys, time, tajax, tajax.engine.helpers as pool\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a job in the background ignores it
        "pool.cores, folder = lambda: 2, pathlib.Path(sys.argv[1])\n"
        "def slow(frame, weights):\n"
        "    time.sleep(0.01), (folder / str(os.getpid())).touch()\n"
        "    return weights @ frame.y\n"
        "try:\n"
        "    tajax.bayesian_bootstrap({'y': [1, 2, 4]}, tajax.functionals.PythonEstimator(slow))\n"
        "except KeyboardInterrupt:\n"
        "    print('stopped')\n"
    )
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **options) as process:
        while len(list(tmp_path.iterdir())) < 2 and process.poll() is None:
            time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        out, errors = process.communicate(timeout=60)
    assert out == "stopped\n" and "Traceback" not in errors and "left" in errors
    for path in tmp_path.iterdir():
        with pytest.raises(ProcessLookupError):
            os.kill(int(path.name), 0)


def test_another_function_of_the_same_name_gets_neither_the_earlier_q_nor_its_base():
    def shifted(by):
        return fn.PythonEstimator(lambda frame, weights: by + mean(frame, weights)["mean"])

    prior, first = {"estimate": "Normal(0, 100)"}, shifted(0)
    earlier = tajax.fit(FRAME, first, prior, draws=200)
    again = tajax.fit(FRAME, first, prior, draws=200, log_q=earlier.log_q)
    np.testing.assert_array_equal(again.draws["estimate"], earlier.draws["estimate"])
    with pytest.raises(TajaxError, match="made for another functional"):
        tajax.fit(FRAME, shifted(50), prior, log_q=earlier.log_q)
    later = tajax.fit(FRAME, shifted(50), prior, draws=200, proposal=earlier.proposal)
    fresh = tajax.fit(FRAME, shifted(50), prior, draws=200)
    np.testing.assert_array_equal(later.draws["estimate"], fresh.draws["estimate"])


def test_a_vague_prior_on_outputs_that_determine_one_another_moves_none():
    def arms(frame, weights):
        is_u = frame["arm"].to_numpy() == "u"
        u, v = (np.average(frame["y"].to_numpy()[rows], weights=weights[rows]) for rows in (is_u, ~is_u))
        return {"u": u, "v": v, "d": u - v}

    found = tajax.fit(FRAME, fn.PythonEstimator(arms), dict.fromkeys("uvd", "Normal(0, 100)"), draws=250).draws["d"]
    # Four Monte Carlo errors, and the shift for skewness.
    assert abs(found.mean() - arms(FRAME, np.ones(120))["d"]) < 0.25 * found.std()


@pytest.mark.slow
def test_a_child_of_multiprocessing_does_not_wait_for_idle_helpers(tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing\n"
        "def work():\n"
        "    from tajax.engine import helpers\n"
        "    helpers.IDLE, helpers.count = 3600, lambda: 1\n"
        "    assert helpers.pool.begin(abs, -1).result() == 1\n"
        "if __name__ == '__main__':\n"
        "    (child := multiprocessing.get_context('spawn').Process(target=work)).start()\n"
        "    child.join(120)\n"
        "    print(child.exitcode)\n"
        "    child.kill()\n"
    )
    assert subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True).stdout == "0\n"
