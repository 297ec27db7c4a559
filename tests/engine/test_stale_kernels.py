"""Whatever changes in a user's code, the answer is the one with no cache. What has not changed compiles nothing."""

import contextlib
import functools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import functionals as fn
from tajax.engine import cache, cache_keys, kernel, runtime
from tajax.engine.kernel import Kernel
from tajax.engine.tracing import scalar, trace
from tests.engine import changes
from tests.engine.changes import FUNCTIONS, evaluated
from tests.examples import ROOT

pytestmark = pytest.mark.newest_jax


@contextlib.contextmanager
def new_memory(has_disk=True):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "_kept", type(kernel._kept)())
        if not has_disk:
            patch.setattr(cache, "folder", lambda: None)
        yield


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_one_change_gives_what_no_cache_gives(kind):
    before, after = (evaluated(FUNCTIONS[kind](k)) for k in (2.0, 3.0))
    with new_memory():
        from_disk = evaluated(FUNCTIONS[kind](3.0))
    with new_memory(has_disk=False):
        assert before != after == from_disk == evaluated(FUNCTIONS[kind](3.0))


@given(st.sampled_from(list(FUNCTIONS)), st.lists(st.integers(2, 50).map(float), min_size=2, max_size=2, unique=True))
def test_two_functions_share_a_key_only_if_they_differ_in_arguments(kind, values):
    first, second = (trace(FUNCTIONS[kind](k), scalar())[0] for k in values)
    is_argument = kind in ("constant", "closure", "global", "table", "table changed in place")
    assert (first.program == second.program) == is_argument


@pytest.mark.slow
def test_one_change_in_one_process_and_across_two(folder):
    def in_a_process(k):
        return json.loads(subprocess.check_output([sys.executable, "-m", changes.__name__, str(k)], cwd=ROOT))

    before = in_a_process(2.0)
    with new_memory():
        from_disk = changes.all_results(3.0)
        from_memory = changes.all_results(2.0)
    with new_memory(has_disk=False):
        assert from_disk == changes.all_results(3.0)
    assert from_memory == before and all(before[kind] != from_disk[kind] for kind in before)
    # The rule 2x − k moves the root by k/2, and the callback's table scales it by k.
    assert from_disk["loss"] - before["loss"] == pytest.approx(0.5, abs=1e-3)
    assert from_disk["callback"] / before["callback"] == pytest.approx(1.5, abs=1e-3)


def test_the_methods_of_a_users_class_are_traced_at_every_call():
    at_zero = Kernel(lambda distribution: distribution.log_prob(0.0))
    for k in (2.0, 3.0, 2.0):
        changes.set_global(k)
        assert at_zero(changes.Shifted(0.0, 1.0)) == pytest.approx(-(k**2) / 2 - np.log(2 * np.pi) / 2)


def test_a_users_function_cannot_pass_for_a_librarys():
    disguised = functools.wraps(kernel.signature)(lambda x: x)
    device = runtime.devices()[0]
    assert cache_keys.key_by_name(kernel.signature, device) and not cache_keys.key_by_name(disguised, device)


def lbfgs_step(x):
    optimizer = optax.lbfgs()
    return optimizer.update(x, optimizer.init(x), x, value=x, grad=x, value_fn=jax.nn.softplus)[0]


ORDINARY = {
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "solve": lambda x: jnp.linalg.solve(x * jnp.eye(2), jnp.ones(2)),
    "interpolation": lambda x: jnp.interp(x, np.arange(5.0), np.arange(5.0)),
    "scatter and sort": lambda x: jnp.median(jnp.zeros(3).at[np.array([0, 1])].add(x)),
    "beta": lambda x: dist.Beta(2, 3).log_prob(x),
    "truncated": lambda x: dist.TruncatedNormal(0, 1, low=0).log_prob(x),
    "random": lambda x: dist.Poisson(x).sample(jax.random.key(0)),
    "a user's rule": lambda x: changes.jvp_rule(2.0)(x),
    "optimizer": pytest.param(lbfgs_step, marks=pytest.mark.slow),
}


@pytest.mark.parametrize("function", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_function_is_known_again_without_lowering(function):
    first, second = (trace(function, scalar())[0].program for _ in range(2))
    assert first == second and first.identity() == second.identity()


@pytest.mark.parametrize(
    "distribution",
    [
        lambda: dist.Gamma(2.0, 1.0),
        lambda: dist.LogNormal(0.0, 1.0),
        lambda: dist.Uniform(0.0, 1.0),
        lambda: dist.TruncatedNormal(0.0, 1.0, low=0.0),
        lambda: dist.MixtureGeneral(dist.Categorical(np.full(2, 0.5)), [dist.Normal(), dist.Cauchy()]),
    ],
)
def test_numpyros_own_distributions_are_known_by_their_structure_in_one_process_only(distribution):
    signature = kernel.signature(distribution())
    assert cache_keys.is_fixed(signature) and not cache_keys.key_by_name(signature, runtime.devices()[0])


def test_the_same_callback_keeps_its_kernel_in_memory_and_off_the_disk(folder, request):
    lookup = changes.Lookup(2.0)
    assert evaluated(changes.called_back(lookup.__call__))[0] == 0.5 and not folder.exists()
    lookup.k = 4.0
    with request.getfixturevalue("compilations")() as compiled:
        assert evaluated(changes.called_back(lookup.__call__))[0] == 1
    assert not compiled


def test_a_function_whose_rules_are_not_in_its_key_cannot_be_differentiated():
    function, _ = trace(changes.jvp_rule(2.0), scalar(), differentiable=False)
    assert Kernel(lambda function, x: function(x))(function, np.float64(3)) == 9
    with pytest.raises(TypeError, match="differentiable=True"):
        Kernel(changes.derivatives)(function, np.float64(3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")
def test_no_method_takes_a_derivative_beyond_those_in_the_key():
    third = []
    second = jax.custom_jvp(lambda x: 2 + 0 * x)
    second.defjvps(lambda tangent, *_: third.append(1) or 0 * tangent)
    first = jax.custom_jvp(lambda x: 2 * x)
    first.defjvps(lambda tangent, _, x: second(x) * tangent)
    square = changes.with_rule(first)
    loss = fn.LossMinimizer(lambda row, theta: square(row["y"] - theta["m"]), {"m": 0.0})
    prior, proposal = {"m": "Normal(0, 3)"}, tajax.DirichletProcess(1, {"y": "Normal(0, 9)"})
    with new_memory(has_disk=False):
        tajax.fit(changes.DATA, loss, prior, proposal=proposal, **changes.FEW)
        tajax.empirical_likelihood(changes.DATA, loss, prior, draws=100)
        tajax.general_bayes(changes.DATA, loss, prior, draws=100)
    assert not third
    jax.grad(jax.grad(jax.grad(square)))(1.0)
    assert third
