import contextlib
import os

import hypothesis
import jax
import pytest

from tajax.numerics import runtime

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
hypothesis.settings.load_profile("seeded")

_lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        _lowered.append(details["fun_name"]) if event.endswith("jaxpr_to_mlir_module_duration") else None
    )
)


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """Workers and subprocesses share compiled kernels, away from the user's own cache."""
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels"
    folder = os.environ.setdefault("TAJAX_CACHE_DIR", str(shared))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True)
def compile_on_demand(request, monkeypatch):
    """Only a test that counts compilations needs the kernels that a later fit might want."""
    monkeypatch.setattr(runtime, "precompile_retry", "compilations" in request.fixturenames)


@pytest.fixture
def compilations():
    """A context that lists the names of what JAX compiles inside it, whether or not the cache on disk had it."""

    @contextlib.contextmanager
    def watch():
        start, seen = len(_lowered), []
        yield seen
        seen.extend(_lowered[start:])

    return watch
