"""What a study does when Dask gives up."""

import contextlib
import dataclasses
import logging
import os
import subprocess
import sys

import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import tajax
from tajax import Scenario, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.studies import cluster as clusters

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)  # Dask's sockets

NORMAL = Scenario("normal", lambda rng, n: {"y": rng.normal(size=n)}, {"mean": 0.0}, fn.Mean("y"))
SMALL = {"methods": "bb", "datasets": 4, "draws": 500}
CONFIG = """
sizes = [30]
methods = ["bb"]
datasets = 4
scenarios = [{ builtin = "skewed_mixture" }]
"""


@contextlib.contextmanager
def local_cluster(**settings):
    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            host="127.0.0.1", dashboard_address=None, scheduler_kwargs=private, silence_logs=50, **settings
        ) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


def only_on_a_worker(size, act):
    """`NORMAL`, but a worker does something else first for data of one size."""

    client = os.getpid()

    def simulate(rng, n):
        if n == size and os.getpid() != client:
            act()
        return {"y": rng.normal(size=n)}

    return dataclasses.replace(NORMAL, simulate=simulate)


@contextlib.contextmanager
def at_each_notice(act, monkeypatch):
    monkeypatch.setattr(clusters, "_WORKER_CHECK_DELAY", 0.2)
    notices, log = [], logging.getLogger("tajax")
    monkeypatch.setattr(log, "filters", [lambda record: notices.append(record.getMessage()) or act()])
    yield notices


@pytest.mark.slow
def test_a_batch_that_kills_its_workers_fails_alone(tmp_path, monkeypatch):
    deadly = only_on_a_worker(20, lambda: os._exit(1))
    # The one worker holds all three batches when it dies, so Dask gives them all up.
    settings = {"distributed.scheduler.allowed-failures": 0, "distributed.scheduler.worker-saturation": float("inf")}
    with (
        dask.config.set(settings),
        local_cluster(n_workers=1, threads_per_worker=1) as (cluster, client),
        pytest.warns(TajaxWarning, match="4 of 12 fits failed.*killed every worker.*batch-0-20-bb-0.json"),
    ):
        # Should Dask fail to restart the worker, the study would wait for ever, so its notice brings another.
        another = [lambda record: cluster.scale(len(cluster.worker_spec) + 1) and False]
        monkeypatch.setattr(logging.getLogger("tajax"), "filters", another)
        result = tajax.study(deadly, [20, 25, 30], out=tmp_path, client=client, **SMALL)
    whole = tajax.study(NORMAL, [20, 25, 30], **SMALL)
    assert list(result.metrics.failed) == list(tajax.load_study(tmp_path).metrics.failed) == [4, 0, 0]
    pd.testing.assert_frame_equal(result.results[4:], whole.results[4:])


def test_without_workers_a_study_says_so_once_and_waits(monkeypatch):
    with (
        local_cluster(n_workers=0, threads_per_worker=1, processes=False, protocol="tcp") as (cluster, client),
        at_each_notice(lambda: cluster.scale(1) and False, monkeypatch) as notices,
    ):
        result = tajax.study(NORMAL, 30, client=client, **SMALL)
        assert len(notices) == 1 and "no workers" in notices[0] and cluster.scheduler_address in notices[0]
    pd.testing.assert_frame_equal(result.results, tajax.study(NORMAL, 30, **SMALL).results)


def test_a_client_that_has_lost_its_scheduler_ends_the_study(monkeypatch):
    with (
        local_cluster(n_workers=0, processes=False, protocol="tcp") as (_, client),
        at_each_notice(client.close, monkeypatch),
        pytest.raises(TajaxError, match="scheduler was lost.*with out= so that it can resume"),
    ):
        tajax.study(NORMAL, 30, client=client, **SMALL)


def test_an_error_on_a_worker_is_not_taken_for_a_lost_scheduler(monkeypatch):
    monkeypatch.setattr(clusters, "run_batch", lambda *_: open("absent"))  # noqa: SIM115
    with (
        local_cluster(n_workers=1, processes=False, protocol="tcp") as (_, client),
        pytest.raises(TajaxError, match=r"A worker failed \(FileNotFoundError"),
    ):
        tajax.study(NORMAL, 30, client=client, **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("end", ["kill", "terminate"])
def test_the_command_keeps_to_the_cpu_and_says_in_one_line_how_to_resume(end, tmp_path):
    (tmp_path / "study.toml").write_text(CONFIG)
    serve = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", "127.0.0.1", "--port", "0"]
    serve += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", tmp_path / "address"]
    with contextlib.ExitStack() as running:

        def start(command, **options):
            process = running.enter_context(subprocess.Popen(command, text=True, **options))
            running.callback(process.kill)
            return process

        scheduler = start(serve, stderr=subprocess.DEVNULL)
        with Client(scheduler_file=tmp_path / "address", set_as_default=False) as client:
            address = client.scheduler.address
        command = [sys.executable, "-m", "tajax", "study", tmp_path / "study.toml", "--out", tmp_path / "out"]
        # JAX cannot start on this platform, so the command gets as far as waiting only if it never tries.
        environment = os.environ | {"JAX_PLATFORMS": "absent"}
        study = start([*command, "--scheduler", address], stderr=subprocess.PIPE, env=environment)
        assert "no workers" in study.stderr.readline()
        getattr(scheduler, end)()
        [line] = study.communicate(timeout=100)[1].splitlines()
    assert study.returncode == 1 and line.startswith("error: The Dask scheduler was lost") and "resume" in line
