import contextlib
import os

import hypothesis
import jax
import pytest

from tajax.numerics import cache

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
    os.environ.setdefault("TAJAX_CACHE_DIR", str(shared))


@pytest.fixture
def compilations(monkeypatch):
    """A context that lists the names of what JAX compiles inside it. Nothing comes from the cache on disk."""
    monkeypatch.setattr(cache, "folder", lambda: None)

    @contextlib.contextmanager
    def watch():
        start, seen = len(_lowered), []
        yield seen
        seen.extend(_lowered[start:])

    return watch
