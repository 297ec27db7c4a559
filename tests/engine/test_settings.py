"""The user's JAX settings change no result, and tajax changes none of them."""

import contextlib
import json
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import tajax
from tajax import functionals as fn
from tajax.engine import runtime
from tajax.engine.runtime import float64_with_jax_defaults
from tajax.expressions.expression import parse_expression
from tests.examples import ROOT
from tests.oracles import TEN

SETTINGS = {
    "numpy_rank_promotion": "raise", "numpy_dtype_promotion": "strict", "debug_nans": True, "debug_infs": True,
    "disable_jit": True, "enable_x64": True, "transfer_guard": "disallow", "default_prng_impl": "rbg",
    "threefry_partitionable": False, "legacy_prng_key": "error", "check_tracer_leaks": True, "debug_key_reuse": True,
}  # fmt: skip


@pytest.mark.newest_jax
def test_settings_in_a_context():
    usual = tajax.bayesian_bootstrap({"y": TEN}, fn.Mean("y")).draws["mean"]
    with contextlib.ExitStack() as stack:
        for name, value in SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        before = dict(jax.config.values)
        np.testing.assert_array_equal(tajax.bayesian_bootstrap({"y": TEN}, fn.Mean("y")).draws["mean"], usual)
        assert jax.config.values == before


@pytest.mark.newest_jax
def test_a_global_setting_is_set_aside_in_one_thread_only():
    def setting():
        return jax.config.jax_numpy_rank_promotion

    jax.config.update("jax_numpy_rank_promotion", "raise")
    try:
        with float64_with_jax_defaults(), ThreadPoolExecutor(1) as thread:
            assert (setting(), thread.submit(setting).result()) == ("allow", "raise")
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")


@pytest.mark.newest_jax
def test_every_transfer_guard_is_set_aside():
    with jax.transfer_guard("disallow"), float64_with_jax_defaults():
        assert {value for name, value in jax.config.values.items() if "transfer_guard_" in name} == {"allow"}


@pytest.mark.newest_jax
def test_a_misspelt_setting_is_not_passed_over(monkeypatch):
    monkeypatch.setitem(runtime._JAX_DEFAULTS, "debug_nan", False)
    with pytest.raises(AttributeError, match="debug_nan"), float64_with_jax_defaults():
        pass


def results():
    data, prior = {"y": TEN, "x": np.arange(10)}, {"m": "TruncatedNormal(3, 2, low=-9)"}
    equation = fn.EstimatingEquation(lambda row, theta: row["y"] - theta["m"], {"m": 0.0})
    proposal = tajax.DirichletProcess(1, {"y": "StudentT(5, 0, 10)"})
    fitted = tajax.fit(data, equation, prior, proposal=proposal, draws=2000, prior_draws=20_000)
    posteriors = [
        fitted,
        tajax.reweight(fitted, {"m": "Gamma(3, 1)"}),
        tajax.empirical_likelihood(data, equation, prior, draws=500),
        tajax.bayesian_bootstrap(data, fn.LinearRegression("y ~ x"), draws=500),
    ]
    return [posterior.summary().to_json(double_precision=12) for posterior in posteriors]


@pytest.mark.slow
def test_global_settings():
    script = (
        f"import jax, json\nfor name, value in {SETTINGS}.items(): jax.config.update('jax_' + name, value)\n"
        "from tests.engine.test_settings import results\nprint(json.dumps(results()))"
    )
    finished = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    assert json.loads(finished.stdout) == results()


def test_threads_that_parse_at_once_leave_the_warning_filters_alone():
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(parse_expression, (f"age > {number}" for number in range(2000))))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
