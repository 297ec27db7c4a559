"""The one pool of further processes."""

import importlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from tajax import TajaxError
from tajax.engine import helpers
from tajax.engine.python_calls import FrameCall, View
from tajax.engine.python_pool import SharedCalls

FRAME = pd.DataFrame({"y": [1.0, 2, 4]})
WEIGHTS = np.random.default_rng(1).standard_exponential((40, 3))
MODULE = """import os, time
import numpy as np

def mean(frame, weights):
    time.sleep(0.005)
    open(os.path.join(os.path.dirname(__file__), f"{os.getpid()}.pid"), "w").close()
    return float(%s)
"""


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(helpers, "cores", lambda: 2)
    monkeypatch.setenv("TAJAX_PROCESSES", "1")
    helpers.pool.stop()
    yield
    helpers.pool.stop()


@pytest.mark.parametrize(
    ("gib", "chosen", "expected"), [(64, "", 7), (6, "", 2), (1, "", 0), (64, "0", 0), (6, "99", 7)]
)
def test_their_number_follows_the_cores_the_memory_and_the_switch(gib, chosen, expected, monkeypatch):
    monkeypatch.setattr(helpers, "cores", lambda: 8)
    monkeypatch.setattr(helpers, "host_memory", lambda: gib * 2**30)
    monkeypatch.setenv("TAJAX_PROCESSES", chosen)
    assert helpers.count() == expected
    monkeypatch.setenv("TAJAX_PROCESSES", "many")
    with pytest.raises(TajaxError, match="whole number"):
        helpers.count()


@pytest.mark.slow
def test_all_threads_share_one_pool_whose_processes_keep_to_the_cpu_and_start_no_more(two_cores, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    with ThreadPoolExecutor(3) as threads:
        assert len(set(threads.map(lambda _: helpers.pool.begin(os.getpid).result(), range(3)))) == 1
    assert helpers.pool.submit(os.getenv, "JAX_PLATFORMS").result() == "cpu"
    assert helpers.pool.submit(helpers.count).result() == 0


@pytest.mark.slow
def test_no_process_runs_other_code_than_this_one_does(two_cores, monkeypatch, tmp_path):
    def write(formula):
        (tmp_path / "edited.py").write_text(MODULE % formula)

    def run():
        for path in tmp_path.glob("*.pid"):
            path.unlink()
        shared = SharedCalls(FrameCall(module.mean, View(FRAME), ("estimate",)), 0.05)
        shared.expect(100, np.ones(3))
        is_accepted = shared.trial.exception() is None
        values = np.vstack([piece.values for piece in shared(WEIGHTS, lambda _: None)])
        assert len(list(tmp_path.glob("*.pid"))) == 2
        return values[:, 0], is_accepted

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    expected = WEIGHTS @ FRAME.y / WEIGHTS.sum(axis=1)
    write("np.average(frame.y)")
    module = importlib.import_module("edited")
    try:
        run()
        write("np.average(frame.y, weights=weights)")
        importlib.reload(module)
        assert run() == (pytest.approx(expected), True)
        write("np.average(frame.y)")  # on disk only, where a new process finds it
        helpers.pool.stop()
        assert run() == (pytest.approx(expected), False)
    finally:
        del sys.modules["edited"]
