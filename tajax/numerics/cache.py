"""Keep compiled kernels on disk between runs of the command. It owns its process, so it may; the library never does."""

import contextlib
import functools
import os
from pathlib import Path

import jax

from tajax.errors import one_line, warn


def keep_compiled_kernels() -> None:
    """Turn on JAX's persistent cache, unless the user has chosen a folder for it or turned ours off."""
    with contextlib.suppress(ImportError, AttributeError):  # a JAX with other internals still warns and compiles
        _replace_damaged_entries()
    chosen = os.environ.get("TAJAX_CACHE_DIR")
    if chosen == "" or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # without a writable home, compile every time
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tajax")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@functools.cache
def _replace_damaged_entries() -> None:
    """JAX writes an entry in place and never overwrites one, so a killed run would leave its stump there for good."""
    from jax._src import compilation_cache

    read = compilation_cache.get_executable_and_time

    def read_or_remove(cache_key: str, *arguments: object, **options: object) -> object:
        try:
            return read(cache_key, *arguments, **options)
        except Exception as error:  # each decompressor has its own, and so has XLA
            folder = jax.config.values["jax_compilation_cache_dir"]
            try:
                Path(folder, f"{cache_key}-cache").unlink(missing_ok=True)
            except OSError:
                warn(f"A compiled kernel in {folder!r} cannot be read ({one_line(error)}). Delete that folder.")
            return None, None  # a miss, so JAX compiles the kernel and stores it anew

    compilation_cache.get_executable_and_time = read_or_remove  # type: ignore[assignment]
