"""What can be shown about a GPU without one."""

import contextlib
import os
import re
import subprocess
import sys
import types

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import tajax
from tajax import functionals as fn
from tajax.draws.given import GivenSolver, solve_given
from tajax.draws.stream import DrawStream
from tajax.engine import batching, cache, runtime
from tajax.engine import kernel as kernels
from tajax.engine.atoms import Strata
from tajax.engine.blocking import Blocking, choose_blocking
from tajax.engine.kernel import Kernel
from tajax.measures.units import rescaled
from tajax.samplers.metropolis import SEGMENT, accepted_steps
from tests.batches.test_batches import simulate
from tests.examples import EXAMPLES, ROOT, make_data, rows_model_of
from tests.oracles import TEN


@contextlib.contextmanager
def as_on_a_gpu():
    """Every choice is made as for a GPU, though the kernels still run here."""
    with pytest.MonkeyPatch.context() as patch:
        for module in list(sys.modules.values()):
            if module.__name__.startswith("tajax.") and hasattr(module, "on_cpu"):
                patch.setattr(module, "on_cpu", lambda: False)
        patch.setattr(cache, "folder", lambda: None)
        patch.setattr(kernels, "_kept", type(kernels._kept)())
        yield


def lowered_for_cuda(kernel, *arguments, **settings):
    with runtime.float64_with_jax_defaults(), as_on_a_gpu():
        function = jax.jit(
            lambda *leaves: jax.tree.leaves(kernel.function(*jax.tree.unflatten(structure, leaves), **settings))
        )
        leaves, structure = jax.tree.flatten(arguments)
        return jax.export.export(function, platforms=["cuda"])(*leaves).mlir_module()


def assert_fit_for_a_gpu(module):
    calls = set(re.findall(r"custom_call @([\w.]+)", module))
    assert all(name.startswith("cu") for name in calls), calls  # cuSOLVER and cuBLAS; no callback to the host
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", module)
    # Several floats that one scatter adds to one place come in no fixed order.
    scatters = re.findall(r'"stablehlo\.scatter"(.*?)stablehlo\.return.*?-> tensor<(\w+)>', module, re.DOTALL)
    for scatter, result in scatters:
        assert "unique_indices = true" in scatter or "stablehlo.add" not in scatter or not re.search(r"f\d+$", result)
    assert all("HIGHEST" in line for line in module.splitlines() if "dot_general" in line and "xf32>" in line)


@pytest.mark.newest_jax
def test_the_check_can_fail():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_fit_for_a_gpu(lowered_for_cuda(Kernel(lambda x: jax.pure_callback(np.sin, x, x)), np.ones(2)))
    with pytest.raises(AssertionError):
        assert_fit_for_a_gpu(
            lowered_for_cuda(Kernel(lambda x: jax.numpy.dot(x, x, precision="default")), np.ones((2, 2), "f4"))
        )
    with pytest.raises(AssertionError):
        scattered = Kernel(lambda x, places: jax.ops.segment_sum(x, places, 2))
        assert_fit_for_a_gpu(lowered_for_cuda(scattered, np.ones(3), np.zeros(3, int)))


def test_a_gpu_adds_up_the_strata_in_a_fixed_order():
    sizes = np.array([1, 5, 2, 0, 3, 0])
    of_units = np.repeat(np.arange(6, dtype=np.int32), sizes)
    strata = Strata(of_units, sizes * 1.0, np.ones(6), None, of_units)
    raw = np.random.default_rng(0).exponential(size=(11, 4))
    assert_fit_for_a_gpu(lowered_for_cuda(Kernel(rescaled), strata, raw))
    with runtime.float64_with_jax_defaults(), as_on_a_gpu():
        found = jax.jit(lambda: rescaled(strata, raw))()
    np.testing.assert_allclose(found, raw / [raw[of_units == each].mean(axis=0) for each in of_units], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EXAMPLES)
def test_the_draws_lower_for_cuda(kind):
    model = rows_model_of(make_data(), EXAMPLES[kind].functional)
    streams = model.posterior_stream(model.estimator, 0), model.prior_stream(0)
    for solver in (stream.first for stream in streams):
        arguments = (*solver.arguments, np.int64(0), np.int64(1))
        settings = {"blocking": solver.blocking, "safeguarded": solver.safeguarded}
        assert_fit_for_a_gpu(lowered_for_cuda(solver.kernel, *arguments, **settings))
    given = GivenSolver.like(DrawStream.bootstrap(model.estimator, 0).first)
    factors = np.ones((given.rows.unit_count, given.blocking.capacity))
    shapes = {"blocking": given.blocking, "safeguarded": given.safeguarded}
    assert_fit_for_a_gpu(
        lowered_for_cuda(Kernel(solve_given), given.recipe, given.rows, factors, np.int64(1), **shapes)
    )
    if kind == "mean":
        batched = batching.over_datasets(solver.kernel)
        assert_fit_for_a_gpu(lowered_for_cuda(batched, batching.stack([arguments], 8), **settings))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean_variance", "logistic_regression", "rmst", "quantile"])
def test_the_branches_for_a_gpu_give_the_same_draws(kind):
    def draws():
        model = rows_model_of(make_data(rows=2500), EXAMPLES[kind].functional)
        return model.posterior_stream(model.estimator, 0).take(200)

    usual = draws()
    with as_on_a_gpu():
        assert np.all(np.abs(draws() - usual).max(axis=1) < 2e-3 * usual.std(axis=1))


@pytest.mark.slow
def test_batched_runs_of_smc_give_the_exact_posterior():
    with as_on_a_gpu():
        posterior = tajax.fit({"y": [1, 0, 0, 1, 1, 1]}, fn.Mean("y"), {"mean": dist.Beta(20, 30)}, sampler="smc")
    exact = dist.Beta(24.0, 32.0)
    assert abs(posterior.mean()["mean"] - exact.mean) < 4 * np.sqrt(
        exact.variance / posterior.diagnostics["ess"]["mean"]
    )


def test_a_gpu_computes_at_most_twice_the_draws_asked_for():
    with as_on_a_gpu():
        for count in (1, 100, 10_000, 40_000):
            assert count <= (fitted := Blocking(2**16, 512, 2**16).within(count)).draws == fitted.capacity < 2 * count


def whole_fits():
    data, names = make_data(), ["x", "y", "z"]
    tajax.fit(
        {"y": TEN},
        fn.MeanVariance("y"),
        {"mean": dist.Normal(3, 2), "variance": dist.InverseGamma(6, 60)},
        sampler="mh",
    )
    of_rows = tajax.DirichletProcess(4, dict.fromkeys(names, dist.Normal(0, 100)))  # so that q is estimated
    for proposal in (None, of_rows):
        tajax.fit(data | {"z": data["y"][::-1]}, fn.Mean(names), {"mean": dist.Normal(0, 100)}, proposal=proposal)
    tajax.empirical_likelihood({"y": TEN}, fn.Mean("y"), {"mean": dist.Normal(3, 2)})
    tajax.general_bayes({"y": TEN}, fn.Mean("y"), {"mean": dist.Normal(3, 2)})
    clustered_study()


def clustered_study():
    effect, prior = fn.MarginalEffect("y ~ a + x", "a"), {"difference": "Normal(0, 1)"}
    scenario = tajax.Scenario("trial", simulate, {"difference": 0.5}, effect, prior, design=tajax.Design(clusters="c"))
    return tajax.study(scenario, 100, "tab", datasets=3, draws=250, sampler="importance").results


@pytest.mark.slow
def test_a_batch_side_by_side_as_on_a_gpu_gives_the_same_results():
    usual = clustered_study()
    with as_on_a_gpu():
        np.testing.assert_allclose(clustered_study()[["estimate", "risk"]], usual[["estimate", "risk"]], rtol=5e-3)


@pytest.mark.slow
def test_every_other_kernel_lowers_for_cuda_and_nothing_is_transferred_unasked(monkeypatch):
    calls, original = {}, Kernel.on_device

    def guarded(kernel, *arguments, **settings):
        calls[kernel, jax.tree.structure(arguments)] = arguments, settings
        with jax.transfer_guard("disallow"):  # the guard is per thread, so it is set where each call is made
            return original(kernel, *arguments, **settings)

    monkeypatch.setattr(Kernel, "on_device", guarded)
    monkeypatch.setattr(runtime, "shares_host_memory", lambda: False)
    whole_fits()
    assert len({kernel for kernel, _ in calls}) >= 9
    for (kernel, _), (arguments, settings) in calls.items():
        assert_fit_for_a_gpu(lowered_for_cuda(kernel, *arguments, **settings))


@pytest.mark.newest_jax
def test_the_sampling_loop_runs_under_a_transfer_guard(monkeypatch):
    monkeypatch.setattr(runtime, "shares_host_memory", lambda: False)
    model = rows_model_of(make_data(), EXAMPLES["logistic_regression"].functional)
    stream = model.posterior_stream(model.estimator, 0)
    with runtime.as_worker(), jax.transfer_guard("disallow"):
        assert np.isfinite(stream.take(40_000)).all()
        with pytest.raises(Exception, match="Disallowed"):
            jax.numpy.sin(np.ones(3))


def test_the_accept_step_loops_over_a_segment_and_not_over_the_draws():
    with runtime.float64_with_jax_defaults():
        text = str(jax.make_jaxpr(accepted_steps)(np.zeros((4, 100_000)), np.zeros(4), np.uint64(0)))
    assert re.findall(r"length=(\d+)", text) == [str(SEGMENT)] * 2


def test_blocks_follow_the_devices_kind_and_memory():
    def gpu(gigabytes):
        return types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})

    on_cpu, small, large = (
        choose_blocking(1024, 100, device=device) for device in (jax.devices("cpu")[0], gpu(2), gpu(8))
    )
    assert on_cpu.draws * 1000 * 4 <= 2**18 and small.draws > 50 * on_cpu.draws and large.draws == 4 * small.draws
    assert choose_blocking(2**24, 100, device=gpu(2)).draws * small.tile * 8 < 2**31 / 12


@pytest.mark.newest_jax
def test_memory_does_not_grow_with_rows_times_draws():
    model = rows_model_of({"y": np.random.default_rng(0).normal(size=1_000_000)}, fn.MeanVariance("y"))
    solver = model.posterior_stream(model.estimator, 0).first
    with runtime.float64_with_jax_defaults():
        compiled = solver.kernel.lower(
            *solver.arguments, 0, 1, blocking=solver.blocking, safeguarded=solver.safeguarded
        ).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 2**20


@pytest.mark.newest_jax
def test_a_kernel_is_compiled_once_for_the_caller_and_its_threads(compilations):
    kernel = Kernel(lambda x: x + 1)
    kernel(np.zeros(3))
    with compilations() as compiled:
        assert len(list(runtime.parallel_map(kernel, np.zeros((4, 3))))) == 4
    assert not compiled


SEVERAL_DEVICES = """
import gc, jax, numpy as np, tajax
from tajax.engine import runtime
from tajax.engine.kernel import Kernel

runtime.shares_host_memory = lambda: False
moved, put = [], jax.device_put

def watched(tree, device):
    moved.extend(leaf.size for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array) and leaf.device != device)
    return put(tree, device)

jax.device_put = watched
data, kernel = runtime.to_device(np.arange(1000.0)), Kernel(lambda data, factor: factor * data.sum())
totals = list(runtime.parallel_map(lambda factor, data=data: kernel(data, np.float64(factor)), range(30)))
assert totals == [499500 * factor for factor in range(30)]
assert moved == [1000, 1000], moved
del data
gc.collect()
assert not runtime._copies

def draws():
    return tajax.bayesian_bootstrap({"y": np.arange(500.0)}, tajax.functionals.Mean("y"), draws=50_000).draws["mean"]

on_all = draws()
with jax.default_device(jax.devices()[1]):
    np.testing.assert_array_equal(draws(), on_all)
"""


@pytest.mark.slow
@pytest.mark.newest_jax
def test_data_are_copied_once_to_each_further_device():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", SEVERAL_DEVICES], cwd=ROOT, env=environment, check=True)
