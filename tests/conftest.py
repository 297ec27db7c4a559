import contextlib
import gc
import os

import hypothesis
import jax
import jaxlib
import pytest

from tajax.engine import cache, internals

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
hypothesis.settings.load_profile("seeded")

# This run is what tests the installed JAX, so the cache on disk is used in full even under a new release.
internals.TESTED_RELEASES |= {jax.__version__, jaxlib.__version__}

# Importing and tracing make millions of objects that stay. The collector would look them over again and again.
gc.set_threshold(20_000, 10, 10)

_lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        _lowered.append(details["fun_name"]) if event.endswith("jaxpr_to_mlir_module_duration") else None
    )
)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """Workers and subprocesses share compiled kernels, away from the user's own cache."""
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels"
    os.environ.setdefault("TAJAX_CACHE_DIR", str(shared))


@pytest.fixture
def compilations(monkeypatch):
    """A context that lists the names of what JAX compiles inside it. Nothing comes from the cache on disk."""

    @contextlib.contextmanager
    def watch():
        start, seen = len(_lowered), []
        with monkeypatch.context() as patch:
            patch.setattr(cache, "folder", lambda: None)
            yield seen
        seen.extend(_lowered[start:])

    return watch


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache on disk, for one test."""
    monkeypatch.setenv("TAJAX_CACHE_DIR", str(tmp_path / "kernels"))
    return tmp_path / "kernels"
