import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.methods import each as module
from tajax.methods.each import fit_each
from tajax.results.posteriors import Deferred, Posteriors
from tests.examples import ROOT

LINE, PRIOR, MEAN = fn.LinearRegression("y ~ x"), {"x": "Normal(0, 2)"}, fn.Mean("y")


def sites(sizes, seed=0):
    rng, site = np.random.default_rng(seed), np.repeat(list(sizes), list(sizes.values()))
    x = rng.uniform(-2, 2, len(site))
    return pd.DataFrame({"site": site, "x": x, "y": x + rng.normal(size=len(site))}).sample(frac=1, random_state=0)


DATA = sites({"b": 100, "a": 128, "c": 111})


@pytest.fixture(scope="module")
def each():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module._Job, "_alone", None)  # all three are regular
        return fit_each(DATA, LINE, PRIOR, by="site", draws=2000)


def test_each_group_gets_the_posterior_of_its_own_fit(each):
    assert list(each) == ["a", "b", "c"] and not each.failures and each.by == "site"
    for label, ours in each.items():
        theirs = tajax.fit(DATA[DATA.site == label], LINE, PRIOR, draws=2000)
        for name, sd in theirs.sd().items():
            assert abs(ours.mean()[name] - theirs.mean()[name]) < 4 * np.hypot(ours.mcse()[name], theirs.mcse()[name])
            assert abs(ours.sd()[name] / sd - 1) < 4 * 1.5 / np.sqrt(theirs.ess()[name])  # with room for long tails
        assert ours.diagnostics.keys() == theirs.diagnostics.keys() and ours.diagnostics["solves"] == 8000
        assert {key for key, value in ours.settings.items() if theirs.settings.get(key) != value} <= {
            "seed",
            "group",
            "proposal",
        }


def test_the_recorded_seed_gives_a_groups_draws_again(each):
    """A batch rounds otherwise, which may move a draw across a boundary of the resampling."""
    for label, ours in each.items():
        theirs = tajax.fit(DATA[DATA.site == label], LINE, PRIOR, draws=2000, seed=ours.settings["seed"])
        assert np.mean(np.abs(theirs.draws["x"] - ours.draws["x"]) < 1e-3 * ours.sd()["x"]) > 0.995


@pytest.mark.parametrize("kind", ["equal-tailed", "hdi"])
def test_the_summary_is_that_of_the_posteriors(each, kind):
    table = each.summary(0.9, kind)
    assert table.index.names == ["site", "parameter"] and table.rows.tolist() == [128, 128, 100, 100, 111, 111]
    for label, posterior in each.items():
        pd.testing.assert_frame_equal(table.loc[label].drop(columns=["rows", "warning"]), posterior.summary(0.9, kind))


def test_printing_many_groups_shows_the_first_and_says_so(each):
    many = Posteriors("site", {f"g{j}": Deferred.of(each["a"]) for j in range(30)}, {})
    assert "g11" in repr(many) and "g12" not in repr(many) and "the first 12 of 30 groups" in repr(many)


def test_a_groups_posterior_is_whole(each, tmp_path):
    each["a"].save(tmp_path / "a.npz")
    assert tajax.reweight(tajax.load(tmp_path / "a.npz"), {"x": "Normal(0.8, 0.1)"}).mean()["x"] < each["a"].mean()["x"]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(each)).summary(), each.summary())
    assert "a" in each and "z" not in each and each.get("z") is None and "Intercept" in repr(each)


def test_a_group_depends_on_no_other_and_a_dot_leaves_the_labels_out(each):
    fewer = fit_each(DATA[DATA.site != "a"], fn.LinearRegression("y ~ ."), PRIOR, by="site", draws=2000)
    assert np.array_equal(fewer["c"].draws["x"], each["c"].draws["x"])


def test_a_group_that_fails_is_named_with_its_line_and_the_others_are_kept(each, tmp_path):
    data = pd.concat([DATA, sites({"flat": 30}).assign(x=1.0), sites({"gap": 30})], ignore_index=True)
    data.loc[len(data) - 1, "y"] = np.nan
    data.to_csv(tmp_path / "data.csv", index=False)
    with pytest.warns(TajaxWarning, match="2 of 5 groups failed.*'flat', 'gap'"):
        found = fit_each(tmp_path / "data.csv", LINE, PRIOR, by="site", draws=2000)
    assert "is constant" in found.failures["flat"] and f"line {len(data) + 1}" in found.failures["gap"]
    pd.testing.assert_frame_equal(found.summary(), each.summary(), rtol=1e-4)
    with pytest.raises(KeyError, match="'flat' failed"):
        found["flat"]


@pytest.mark.slow
def test_warnings_conflicts_and_dropped_rows_are_those_of_fit(caplog):
    data = sites(dict.fromkeys(range(4), 100)).reset_index(drop=True)
    data.loc[data.index[data.site == 1][0], "x"] = 500
    data.loc[data.site == 2, "y"] -= 0.6 * data.x
    data.loc[data.index[data.site == 3][:2], "y"] = np.nan
    prior = {"x": "Normal(1, 0.15)"}
    with pytest.warns(TajaxWarning, match="groups raised a warning"):
        found = fit_each(data, LINE, prior, by="site", missing="drop", draws=2000)
    assert [record.getMessage() for record in caplog.records] == ["Dropped 2 row(s) with missing values."]
    assert (held := found[1]) is found["1"]
    assert "decide" in held.warnings[-1] and found.summary().warning[1, "x"] == " ".join(held.warnings)
    for label in (2, 3):
        theirs = tajax.fit(data[data.site == label], LINE, prior, missing="drop", draws=2000)
        assert abs(found[label].mean()["x"] - theirs.mean()["x"]) < 4 * np.hypot(
            found[label].mcse()["x"], theirs.mcse()["x"]
        )
        assert found[label].ess()["x"] > 1000 and found[label].settings["rows"] == theirs.settings["rows"]


@pytest.mark.slow
def test_shares_have_their_beta_posteriors():
    events = {"none": 0, "few": 3, "half": 20, "all": 40}
    data = {"site": np.repeat(list(events), 40), "y": np.concatenate([np.arange(40) < k for k in events.values()])}
    table = fit_each(data, MEAN, {"mean": "Beta(2, 3)"}, by="site").summary().droplevel("parameter")
    for label, count in events.items():
        exact, row = stats.beta(2 + count, 43 - count), table.loc[label]
        assert abs(row["mean"] - exact.mean()) < 4 * row.mcse and abs(row.sd / exact.std() - 1) < 4 / np.sqrt(row.ess)


@pytest.mark.slow
def test_in_a_survey_a_group_is_a_domain_and_shared_clusters_are_recorded():
    data = DATA.assign(stratum=np.arange(len(DATA)) % 3, unit=np.arange(len(DATA)) % 45, size=20)
    design = tajax.Design(clusters="unit", strata="stratum", population="size")
    ours = fit_each(data, MEAN, by="site", design=design)["b"]
    theirs = tajax.fit(data, MEAN, design=design, where="site == 'b'")
    assert abs(ours.sd()["mean"] / theirs.sd()["mean"] - 1) < 6 / np.sqrt(40_000) and ours.settings["rows"] == 100
    assert ours.settings["group"] == {"by": "site", "label": "b", "shares_clusters": True}


@pytest.mark.slow
def test_a_python_estimator_sees_only_its_groups_rows():
    def mean(frame, weights):
        assert frame.site.nunique() == 1
        return np.average(frame.y, weights=weights)

    table = fit_each(DATA, fn.PythonEstimator(mean), by="site", draws=250).summary().droplevel("parameter")
    assert np.all(np.abs(table["mean"] - DATA.groupby("site").y.mean()) < 0.2 * table.sd)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": "sight"}, "Unknown column 'sight'"),
        ({"by": ["site"]}, "name of one column"),
        ({"data": DATA.assign(site=[None, *DATA.site[1:]])}, "'site' is empty in row 0"),
        ({"prior": {"slope": "Normal(0, 1)"}}, "No group of 'site' could be fitted.*Unknown parameter 'slope'"),
        ({"sampler": "nuts"}, "Unknown sampler"),
    ],
)
def test_bad_requests(changes, message):
    with pytest.raises(TajaxError, match=message):
        fit_each(**{"data": DATA, "functional": LINE, "prior": PRIOR, "by": "site"} | changes)


@pytest.mark.parametrize("effort", [{"draws": 10**10}, {"chains": 10**10}, {"draws": 10**10, "sampler": "smc"}])
def test_absurd_draws_get_the_refusal_of_a_fit(effort):
    with pytest.raises(TajaxError) as alone:
        tajax.fit(DATA, LINE, PRIOR, **effort)
    with pytest.raises(TajaxError, match="GiB of memory") as together:
        fit_each(DATA, LINE, PRIOR, by="site", **effort)
    assert str(together.value) == str(alone.value)


def test_groups_that_fit_in_memory_only_one_at_a_time_are_refused_before_any_draw(monkeypatch):
    monkeypatch.setattr(module, "_run", None)
    with pytest.raises(TajaxError, match="draws of 200 groups need"):
        draws = module.host_memory() // 2**12
        fit_each(sites(dict.fromkeys(range(200), 8)), LINE, PRIOR, by="site", draws=draws)


def test_draws_that_would_not_fit_in_memory_are_refused_early(monkeypatch):
    monkeypatch.setattr(module, "host_memory", lambda: 2**18)
    with pytest.raises(TajaxError, match=r"draws of 3 groups need.*Use draws=\d+"):
        fit_each(DATA, LINE, PRIOR, by="site", draws=2000)


@pytest.mark.slow
def test_several_devices_give_the_same_results(each):
    script = (
        "from tests.methods.test_each import *; import jax\n"
        "print(len(jax.devices()), fit_each(DATA, LINE, PRIOR, by='site', draws=2000).summary()['mean'].tolist())"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment, cwd=ROOT)
    assert done.stdout == f"2 {each.summary()['mean'].tolist()}\n", done.stderr


@pytest.mark.slow
def test_a_group_whose_contrast_runs_the_other_way_is_named():
    arms = np.where(DATA.x > 0, "drug", np.where(DATA.site == "b", "placebo", "control"))
    with pytest.warns(TajaxWarning, match="groups 'b' have other levels.*placebo minus arm = drug.*drug minus"):
        fit_each(DATA.assign(arm=arms), fn.MeanDifference("y", "arm"), by="site", draws=250)
