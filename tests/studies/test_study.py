import copy
import dataclasses
import json
import os
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import tajax
from tajax import Scenario, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.augmentation.induced import InducedDensity
from tajax.cli import main
from tajax.config.study import read_study
from tajax.engine.machine import cores
from tajax.io.loading import Selection
from tajax.methods.analysis import Reader
from tajax.studies import fingerprints, processes
from tajax.studies.batches import run_batch
from tajax.studies.plan import Plan
from tajax.studies.result import StudyResult
from tests.examples import ROOT
from tests.studies import unfinished

CONFIG = """
sizes = [30]
methods = ["tab", "bb"]
datasets = 400
draws = 500

[[scenarios]]
name = "=normal"
data = { z = "Normal(0, 1)", y = "Normal(2 + z, 1)" }
truth = { mean = 2 }
functional = { kind = "mean", column = "y" }
prior = { mean = "Normal(0, 100)" }
proposal = { concentration = 0.1, base = { y = "Normal(0, 5)" } }
"""
NORMAL = Scenario("normal", lambda rng, n: {"y": rng.normal(size=n)}, {"mean": 0.0}, fn.Mean("y"))
SMALL = {"sizes": 30, "methods": "bb", "datasets": 50, "draws": 500}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(CONFIG)
    main(["study", str(folder / "study.toml"), "--out", str(folder / "out"), "--quiet"])
    return folder


def assert_same_results(out, unbroken):
    for name in ("metrics.csv", "results.csv"):
        assert (out / name).read_text() == (unbroken / "out" / name).read_text()


def batches_in(out):
    return len(list(out.glob("checkpoint/batch-*.json")))


def wait_for_batches(out):
    deadline = time.monotonic() + 200
    while batches_in(out) < 2 and time.monotonic() < deadline:
        time.sleep(0.005)


def test_metrics_match_normal_theory(unbroken):
    row = pd.read_csv(unbroken / "out/metrics.csv").set_index("method").loc["bb"]
    # The bootstrap's variance is s²·(n − 1)/(n·(n + 1)), and y has the variance 2.
    shrinkage = np.sqrt(29 / 31)
    assert abs(row.coverage - (1 - 2 * stats.t.sf(1.96 * shrinkage, 29))) < 3.5 * row.coverage_se
    assert abs(row["size"] - 3.92 * shrinkage * np.sqrt(2 / 30) * stats.chi.mean(29) / np.sqrt(29)) < 3.5 * row.size_se
    assert abs(row.risk - 2 / 30 * (1 + shrinkage**2)) < 3.5 * row.risk_se
    assert row.bias < 3.5 * row.bias_se and row.bias_se == pytest.approx(np.sqrt(2 / 30 / 400), rel=0.15)
    assert (row.datasets, row.failed) == (400, 0)


def test_the_folder_holds_everything_and_names_stay_text(unbroken):
    out = unbroken / "out"
    assert (out / "coverage.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads((out / "run.json").read_text())
    assert record["settings"]["scenarios"][0]["prior"] == {"mean": "Normal(loc=0, scale=100)"}
    assert record["versions"]["tajax"] == tajax.__version__ and record["devices"]
    assert set(pd.read_csv(out / "results.csv").scenario) == {"'=normal"}
    assert set(tajax.load_study(out).metrics.scenario) == {"=normal"}


@pytest.mark.slow
def test_a_killed_study_resumes_on_other_devices_to_the_same_result(unbroken, tmp_path):
    command = [sys.executable, "-m", "tajax", "study", unbroken / "study.toml", "--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        wait_for_batches(tmp_path)
        process.kill()
    assert 0 < batches_in(tmp_path) < batches_in(unbroken / "out")
    with pytest.warns(TajaxWarning, match="Run it again"):
        assert len(tajax.load_study(tmp_path).results) > 0
    kept, damaged, *_ = sorted(tmp_path.glob("checkpoint/batch-*.json"))
    damaged.write_text(damaged.read_text()[:100])
    written = kept.stat().st_mtime_ns
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"})
    assert kept.stat().st_mtime_ns == written
    assert len(json.loads((tmp_path / "run.json").read_text())["devices"]) == 3
    assert_same_results(tmp_path, unbroken)


@pytest.mark.slow
def test_work_is_dealt_to_every_device():
    script = (
        "import jax.numpy as jnp; from tajax.engine import runtime\n"
        "print(list(runtime.parallel_map(lambda _: jnp.sin(1.0).device.id, range(6))))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    )
    assert done.stdout == "[0, 1, 2, 0, 1, 2]\n"


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)  # Dask's sockets
def test_a_cluster_that_loses_a_worker_gives_the_same_result(unbroken, tmp_path):
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **settings) as cluster,
        Client(cluster) as client,
    ):
        victim, seen = min(client.run(os.getpid).values()), []

        def kill_midway():
            wait_for_batches(tmp_path)
            os.kill(victim, 9)
            seen.append(batches_in(tmp_path))

        (killer := threading.Thread(target=kill_midway)).start()
        main(
            [
                "study",
                str(unbroken / "study.toml"),
                "--out",
                str(tmp_path),
                "--scheduler",
                cluster.scheduler_address,
                "--quiet",
            ]
        )
        killer.join()
    assert seen[0] < batches_in(tmp_path)
    assert_same_results(tmp_path, unbroken)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("draws = 500", "draws = 501", "draws.tab was 500"),
        ("100)", "10)", "prior.mean was"),
        ("2 + z", "3 + z", "simulate was"),
    ],
)
def test_a_changed_config_is_refused(unbroken, tmp_path, old, new, message):
    (tmp_path / "changed.toml").write_text(CONFIG.replace(old, new))
    with pytest.raises(TajaxError, match=message):
        read_study(tmp_path / "changed.toml").run(out=unbroken / "out")


def test_a_changed_function_is_refused(tmp_path):
    tajax.study(NORMAL, out=tmp_path, **SMALL)
    with pytest.raises(TajaxError, match="now give other numbers"):
        tajax.study(
            dataclasses.replace(NORMAL, simulate=lambda rng, n: {"y": rng.normal(1, size=n)}), out=tmp_path, **SMALL
        )


def rare(rate):
    return dataclasses.replace(NORMAL, simulate=lambda rng, n: {"y": rng.normal(size=n) + (rng.random(n) < rate)})


@pytest.mark.parametrize("seed", range(3))
def test_an_edit_that_changes_few_data_sets_is_refused_and_rounding_is_not(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(StudyResult, "write", lambda *_: None)  # whose picture is slow
    first = tajax.study(rare(0.02), out=tmp_path, seed=seed, **SMALL).results
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.json")}
    with pytest.raises(TajaxError, match="now give other numbers"):
        tajax.study(rare(0.025), out=tmp_path, seed=seed, **SMALL)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.json")}
    rounded = dataclasses.replace(NORMAL, simulate=lambda *given: {"y": np.float32(rare(0.02).simulate(*given)["y"])})
    assert tajax.study(rounded, out=tmp_path, seed=seed, **SMALL).results.equals(first)


@pytest.mark.parametrize("column", ["y", "gappy", "label", "w", "cluster"])
def test_a_fingerprint_shows_one_changed_cell_of_whatever_the_analysis_sees(column):
    rng, n = np.random.default_rng(0), 40
    data = pd.DataFrame({"y": 1e6 + rng.normal(size=n), "w": rng.random(n) + 1, "cluster": np.arange(n) % 8})
    data = data.assign(gappy=np.where(np.arange(n) % 2, 0, np.nan), label=["a", "b"] * 20)
    edited = data.copy()
    edited.loc[4, column] = {"y": data.y[4] + 0.001, "gappy": 0, "label": "c", "w": 1, "cluster": 5}[column]
    selection = Selection(design=tajax.Design(clusters="cluster", weights="w"))
    built_in = fn.AIPWMean("gappy ~ y + label", "~ y")
    for functional in (built_in, fn.PythonEstimator(lambda frame, weights: weights @ frame.y)):
        table, other = (Reader(functional, selection).loaded(each).table for each in (data, edited))
        earlier = json.loads(json.dumps(fingerprints.fingerprint(table)))
        assert fingerprints._matches(table, earlier) and not fingerprints._matches(other, earlier)


def test_a_stored_checkpoint_with_fingerprints_resumes_only_while_they_match(tmp_path, monkeypatch):
    monkeypatch.setattr(StudyResult, "write", lambda *_: None)
    shutil.copytree(ROOT / "tests/stored/study-2-fingerprints", out := tmp_path / "study")
    settings = SMALL | {"datasets": 4, "out": out}
    assert tajax.study(rare(0.02), **settings).results.equals(tajax.load_study(out).results)
    rows = json.loads((path := out / "checkpoint/batch-0-30-bb-0.json").read_text())
    rows[2]["data"][1] += 0.01
    path.write_text(json.dumps(rows))
    with pytest.raises(TajaxError, match="first in data set 2 "):
        tajax.study(rare(0.02), **settings)


def test_a_resumed_study_keeps_its_sampler(tmp_path, monkeypatch):
    monkeypatch.setattr(StudyResult, "write", lambda *_: None)
    assert tajax.study(NORMAL, **SMALL).settings["sampler"] == "auto"
    tajax.study(NORMAL, out=tmp_path, sampler="mh", **SMALL)
    assert tajax.study(NORMAL, out=tmp_path, **SMALL).settings["sampler"] == "mh"
    with pytest.raises(TajaxError, match="sampler was 'mh'"):
        tajax.study(NORMAL, out=tmp_path, sampler="auto", **SMALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The prior and the data disagree")
def test_by_default_a_study_follows_a_sceptical_prior_as_far_as_fit_does():
    def simulate(rng, n):
        return {"arm": np.arange(n) % 2, "y": np.arange(n) % 2 + rng.normal(size=n)}

    effect, prior = fn.MeanDifference("y", "arm"), {"difference": "Normal(0, 0.12)"}
    scenario = Scenario("trial", simulate, {"difference": 1.0}, effect, prior, success=("difference > 0", 0.975))
    results = tajax.study(scenario, 100, "tab", datasets=4).results
    plan = Plan.of(scenario, 100, "tab", 4, 2500, 4, 0, "auto", 0.95)
    for row, data in zip(results.itertuples(), plan.simulations_of(scenario, 100, range(4)), strict=True):
        fit = tajax.fit(data(), effect, prior, draws=2500)
        error = fit.sd()["difference"] * np.sqrt(1 / row.effective_draws + 1 / fit.ess()["difference"])
        assert row.effective_draws > 400 and abs(row.estimate - fit.mean()["difference"]) < 4 * error


@pytest.mark.parametrize(
    ("simulate", "fault"),
    [
        (lambda rng, n: {"y": np.random.default_rng(1).normal(size=n)}, "same data set"),
        (lambda rng, n: {"y": np.random.default_rng().normal(size=n)}, "other data each time"),
    ],
)
def test_a_simulator_must_take_its_randomness_from_its_generator(simulate, fault):
    with pytest.raises(TajaxError, match=f"ignores its generator.*{fault}"):
        tajax.study(dataclasses.replace(NORMAL, simulate=simulate), **SMALL)
    with pytest.warns(TajaxWarning, match=f"uses its generator, but.*{fault}"):
        tajax.study(dataclasses.replace(NORMAL, simulate=lambda rng, n: simulate(rng.random(), n)), **SMALL)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng, n: {"y": np.arange(n) + (rng.random(n) < 0.005)},
        lambda rng, n: {"y": rng.spawn(1)[0].normal(size=n)},
        lambda rng, n: {"y": copy.deepcopy(rng).normal(size=n)},
    ],
)
def test_rare_events_and_generators_made_from_ours_raise_no_alarm(simulate):
    assert tajax.study(dataclasses.replace(NORMAL, simulate=simulate), **SMALL).metrics.warned.item() == 0


def test_checkpoint_format_1_still_opens_and_resumes(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/stored/study-1", out := tmp_path / "study")
    stored = pd.read_csv(out / "metrics.csv")
    monkeypatch.setattr(processes, "run_batch", None)  # nothing is left to run
    with pytest.warns(TajaxWarning, match="made by an earlier release, and are kept as they are"):
        resumed = read_study(out / "study.toml").run(out=out)
    for result in (tajax.load_study(out), resumed):
        pd.testing.assert_frame_equal(result.metrics, stored, check_dtype=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* made by an earlier release")
def test_a_study_that_the_first_release_left_unfinished_resumes(tmp_path):
    shutil.copytree(ROOT / "tests/stored/study-1-unfinished", out := tmp_path / "study")
    before = {path: path.read_bytes() for path in (out / "checkpoint").iterdir()}
    results, expected = unfinished.run(out).results, pd.read_csv(out / "finished.csv")
    assert all(path.read_bytes() == content for path, content in before.items())
    assert results[["scenario", "method", "dataset"]].equals(expected[["scenario", "method", "dataset"]])
    # That release had another default. Every other fit gives what it gave, but for float32's rounding.
    is_default = (results.method == "tab") & (results.scenario != "mean")
    np.testing.assert_allclose(results.estimate[~is_default], expected.estimate[~is_default], rtol=1e-6)
    assert results.estimate[is_default].equals(unfinished.run(None, "mh").results.estimate[is_default])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
@pytest.mark.filterwarnings("ignore:.* made by an earlier release")
def test_batches_of_the_old_default_are_run_again_aloud_and_their_files_are_kept(tmp_path):
    shutil.copytree(ROOT / "tests/stored/study-1-old-default", out := tmp_path / "study")
    before = {path: path.read_bytes() for path in (out / "checkpoint").iterdir()}
    with pytest.warns(tajax.TajaxWarning, match="finished 6 of its 12"):
        old = tajax.load_study(out).results.set_index(["scenario", "method", "dataset"]).estimate
    with pytest.warns(tajax.TajaxWarning, match="1 finished batch.*old default"):
        resumed = unfinished.run(out).results
    assert all(path.read_bytes() == content for path, content in before.items())
    new, fresh = (
        each.set_index(["scenario", "method", "dataset"]).estimate
        for each in (resumed, unfinished.run(None, "mh").results)
    )
    assert new["slope", "tab"].equals(fresh["slope", "tab"]) and np.all(new["slope", "tab"] != old["slope", "tab"])
    assert new["mean", "tab"].equals(old["mean", "tab"]) and new["slope", "bb"].equals(old["slope", "bb"])
    for again in (tajax.load_study(out), unfinished.run(out)):  # and with no second warning
        pd.testing.assert_frame_equal(again.results, resumed)


def test_checkpoint_format_2_opens():
    result = tajax.load_study(out := ROOT / "tests/stored/study-2")
    pd.testing.assert_frame_equal(result.metrics, pd.read_csv(out / "metrics.csv"), check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "smc"])
def test_a_study_tempers_a_prior_in_conflict(sampler):
    y = np.repeat([1.0, 0], [5, 45])
    scenario = Scenario(
        "coin", lambda rng, n: {"y": rng.permutation(y)}, {"mean": 0.5}, fn.Mean("y"), {"mean": dist.Beta(200, 200)}
    )
    with pytest.warns(TajaxWarning, match="disagree.*from the right posterior"):
        results = tajax.study(scenario, 50, "tab", datasets=2, draws=1000, sampler=sampler).results
    exact = stats.beta(205, 245)
    assert np.all(np.abs(results.estimate - exact.mean()) < 4 * exact.std() / np.sqrt(400))


def test_a_failed_data_set_is_recorded_and_the_rest_go_on():
    def fragile(rng, n):
        y = rng.normal(size=n)
        return {"y": y if y[0] < 0.8 else y[n]}

    with pytest.warns(TajaxWarning, match=r"\d+ of 50 fits failed.*IndexError"):
        result = tajax.study(dataclasses.replace(NORMAL, simulate=fragile), **SMALL)
    failed, whole = result.results.failure != "", tajax.study(NORMAL, **SMALL).results
    assert result.metrics.failed.item() == failed.sum() > 0
    pd.testing.assert_frame_equal(result.results[~failed], whole[~failed])
    assert result.metrics["size"].item() == pytest.approx(whole["size"][~failed].mean())


@pytest.mark.slow
def test_q_is_estimated_once_for_a_proposal_and_for_each_data_set_by_default(monkeypatch):
    made, original = [], InducedDensity.of
    monkeypatch.setattr(InducedDensity, "of", lambda *arguments: made.append(1) or original(*arguments))
    default = dataclasses.replace(NORMAL, prior={"mean": dist.Normal(0, 3)})
    fixed = dataclasses.replace(default, proposal=tajax.DirichletProcess(1, {"y": dist.Normal(0, 3)}))
    tajax.study([fixed, dataclasses.replace(fixed, name="again")], 30, "tab", datasets=4, draws=500)
    assert len(made) == 1
    tajax.study(
        dataclasses.replace(
            default, functional=fn.Quantile("y"), truth={"quantile": 0}, prior={"quantile": "Normal(0, 3)"}
        ),
        30,
        "tab",
        datasets=4,
        draws=500,
    )
    assert len(made) == 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": ["tap"]}, "Did you mean 'tab'"),
        ({"sizes": [30, 30]}, "none twice"),
        ({"draws": {"tab": 500}}, "no entry for the method 'bb'"),
        ({"scenarios": dataclasses.replace(NORMAL, truth={"mu": 0})}, "Scenario 'normal': Unknown parameter 'mu'"),
        ({"scenarios": dataclasses.replace(NORMAL, simulate=lambda n: 0)}, "Simulating the data failed"),
        ({"scenarios": dataclasses.replace(NORMAL, functional=fn.Mean("x"))}, "Unknown column 'x'"),
        ({"datasets": 10**12}, "would not fit in memory"),
        ({"draws": 10**10}, "GiB of memory"),
        ({"client": 8786}, "client must be"),
    ],
)
def test_bad_studies_are_refused_before_they_start(changes, message, tmp_path):
    with pytest.raises(TajaxError, match=message):
        tajax.study(**{"scenarios": NORMAL} | SMALL | changes, out=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(cores() < 2, reason="one core starts no process")
@pytest.mark.parametrize("travels", [True, False])
def test_processes_change_no_result_and_leave_alone_a_scenario_that_is_not_the_same_there(travels, monkeypatch):
    def simulate(generator, n):
        return {"y": generator.normal(size=n) + (0 if travels else os.getpid())}

    def run():
        scenario = tajax.Scenario("normal", simulate, {"mean": 0.0}, fn.Mean("y"))
        return tajax.study(scenario, 30, "bb", datasets=600, draws=100).results

    monkeypatch.setenv("TAJAX_BATCH_DATASETS", "25")
    expected, here = run(), []
    monkeypatch.setattr(processes, "_WORTH_STARTING", 0)
    pause = 8 if travels else 2  # for a process to start, which on a busy machine takes half a minute
    monkeypatch.setattr(processes, "run_batch", lambda *job: here.append(time.sleep(pause)) or run_batch(*job))
    assert run().equals(expected) and (len(here) < 24) == travels
