"""Kernels on disk: what is served, what never is, and what a bad folder costs."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest

import tajax
from tajax.engine import cache, cache_keys, kernel, progress, source
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel

pytestmark = pytest.mark.newest_jax


@pytest.fixture
def compiles(monkeypatch):
    """Whether a kernel must be compiled in a process that has none in memory. Its answer is checked."""
    compiled, original = [], kernel._compile
    monkeypatch.setattr(kernel, "_compile", lambda *arguments: compiled.append(1) or original(*arguments))

    def run(size=3, function=materialise):
        compiled.clear()
        np.testing.assert_array_equal(Kernel(function)(np.arange(float(size))), function(np.arange(float(size))))
        return bool(compiled)

    return run


def test_a_kernel_is_served_without_tracing_and_only_for_its_shape(folder, compiles, monkeypatch):
    assert compiles(3) and compiles(4)
    monkeypatch.setattr(Kernel, "lower", None)
    assert not compiles(3) and not compiles(4)
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))


@pytest.mark.parametrize(
    ("name", "other"),
    [("source.digest", lambda: "edited"), ("processor", lambda: "another"), ("jax.__version__", "0.0")],
)
def test_other_code_or_another_machine_is_never_served(folder, compiles, monkeypatch, name, other):
    assert compiles()
    monkeypatch.setattr(f"{cache_keys.__name__}.{name}", other)
    assert compiles()


def test_a_users_function_is_known_by_what_it_computes(folder, compiles):
    def times(factor):
        return lambda x: factor * x

    assert compiles(function=times(2)) and compiles(function=times(3)) and not compiles(function=times(2))


@pytest.mark.parametrize(
    "damage",
    [
        lambda path, other: path.write_bytes(path.read_bytes()[:100]),
        lambda path, other: path.write_bytes(b""),
        lambda path, other: path.write_bytes(other.read_bytes()),
        lambda path, other: path.chmod(0o666),
    ],
)
def test_a_damaged_misplaced_or_shared_file_is_replaced(folder, compiles, damage):
    compiles(3)
    (path,) = folder.iterdir()
    compiles(4)
    damage(path, *set(folder.iterdir()) - {path})
    assert compiles(3) and not compiles(3) and not compiles(4)


def test_the_size_limit_removes_the_stalest_of_our_files_alone(folder, compiles, monkeypatch):
    compiles(3)
    (first,) = folder.iterdir()
    notes, abandoned = folder / "notes.txt", folder / f"{'0' * 64}.abc.part"
    for path in (notes, abandoned, first):
        path.touch()
        os.utime(path, (time.time() - 1e4,) * 2)
    limit = int(2.5 * first.stat().st_size)
    monkeypatch.setattr(cache, "_size_limit", lambda: limit)
    assert compiles(4) and compiles(5) and not compiles(4) and not compiles(5)
    assert notes.exists() and not abandoned.exists() and not first.exists()


def test_a_folder_that_cannot_be_written_only_costs_time(folder, compiles, monkeypatch):
    folder.write_text("a file")
    assert compiles() and compiles()
    monkeypatch.setenv("TAJAX_CACHE_MB", "lots")
    with pytest.raises(tajax.TajaxError, match="TAJAX_CACHE_MB"):
        compiles()


def test_a_denied_folder_is_tried_once(folder, compiles, monkeypatch):
    """Windows denies a file in a folder that `os.access` calls writable, and `tempfile` then keeps trying."""
    tries, original = [], os.open

    def deny(path, flags, *others, **options):
        if not str(path).endswith(".part"):
            return original(path, flags, *others, **options)
        tries.append(path)
        raise PermissionError if len(tries) < 50 else OSError

    windows = types.SimpleNamespace(**vars(os) | {"name": "nt", "open": deny})
    monkeypatch.setattr(tempfile, "_os", windows)
    monkeypatch.setattr(os, "open", deny)
    assert compiles() and len(tries) == 1 and not list(folder.iterdir())


def test_a_source_that_is_touched_and_restored_names_no_code(tmp_path, monkeypatch):
    (module := tmp_path / "module.py").write_text("FACTOR = 2")
    os.utime(module, (0, 0))
    monkeypatch.setattr(source, "_PACKAGE", tmp_path)
    monkeypatch.setattr(source, "_content", source._content.__wrapped__)
    monkeypatch.setattr(source, "_AT_IMPORT", source._stamps())
    assert source.digest()
    module.write_text("FACTOR = 2")  # a module that was read in between may hold anything
    assert source.digest() is None


EDITED = """
import sys, pathlib, numpy as np
from tajax.engine import probe
from tajax.engine.kernel import Kernel
if sys.argv[1:]:
    path = pathlib.Path(probe.__file__)
    path.write_text(path.read_text().replace("2 *", "20 *"))
print(Kernel(probe.times)(np.float64(1)))
"""


@pytest.mark.slow
def test_code_that_was_read_before_its_source_changed_is_not_kept_as_the_new_code(folder, tmp_path):
    shutil.copytree(Path(tajax.__file__).parent, tmp_path / "tajax")
    (tmp_path / "tajax/engine/probe.py").write_text("def times(x):\n    return 2 * x\n")

    def run(*arguments):
        return float(subprocess.check_output([sys.executable, "-c", EDITED, *arguments], cwd=tmp_path))

    assert (run("edit"), run()) == (2, 20)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_once_of_compiling(folder, compiles, monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_said", threading.Lock())
    assert compiles(3) and compiles(4)
    assert stream.getvalue().count("compiling") == is_terminal


SCRIPT = """
import sys, jax, numpy as np, tajax, tajax.engine.internals
tajax.engine.internals.is_tested = lambda: True
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: event.endswith("backend_compile_duration") and print("compiled", details)
)
rows, x, y = int(sys.argv[1]), *sys.argv[2:]
z, luck = np.random.default_rng(rows).normal(size=(2, rows))
functional = tajax.functionals.LogisticRegression(f"{y} ~ {x}")
print(tajax.fit({x: z, y: z + 2 * luck > 0}, functional, {x: f"Normal(0, {rows})"}, draws=1000).mean()[x])
"""


@pytest.mark.slow
def test_processes_write_at_once_and_a_later_one_with_other_data_compiles_nothing(folder):
    def start(*arguments):
        return subprocess.Popen([sys.executable, "-c", SCRIPT, *arguments], stdout=subprocess.PIPE, text=True)

    first, second = (process.communicate()[0] for process in [start("180", "x", "y"), start("180", "x", "y")])
    assert "compiled" in first + second and first.split()[-1] == second.split()[-1]
    assert start("180", "x", "y").communicate()[0].split() == first.split()[-1:]
    assert 0 < float(start("170", "dose", "cured").communicate()[0]) < 2
