import os
import subprocess
import sys

import pytest

# Four kernels of one name. The listener prints a line for each that comes from the cache.
SCRIPT = """
import jax, numpy as np
from tajax.numerics.cache import keep_compiled_kernels
keep_compiled_kernels()
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("/cache_hits") and print("hit"))
assert [jax.jit(lambda x: x.sum())(np.ones(size)).item() for size in (1, 2, 3, 4)] == [1, 2, 3, 4]
"""


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["TAJAX_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"])
def test_damaged_entries_are_replaced_and_sound_ones_kept(variable, tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": "", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def hits():
        environment = os.environ | settings | {variable: str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and "cache" not in done.stderr, done.stderr
        return done.stdout.count("hit")

    assert hits() == 0
    cut, empty, garbled, _ = tmp_path.iterdir()
    cut.write_bytes(cut.read_bytes()[:100])
    empty.write_bytes(b"")
    garbled.write_bytes(garbled.read_bytes()[::-1])
    assert (hits(), hits()) == (1, 4)
