"""Where the time goes in the NHEFS command, with an empty and with a filled compilation cache."""

import collections
import contextlib
import io
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.timing import Isolated, compile_spans, covered

_CONFIG = Path(__file__).parent.parent / "configs/nhefs.toml"


def _command(cache: str) -> Callable[[], dict[str, float]]:
    def run() -> dict[str, float]:
        os.environ["TAJAX_CACHE_DIR"] = cache
        started = time.perf_counter()
        import formulaic  # noqa: F401

        import tajax.config.analysis  # noqa: F401
        from tajax.cli import main
        from tajax.draws.stream import DrawStream

        parts = collections.Counter({"import, s": time.perf_counter() - started})
        compiling = compile_spans()
        drawing: dict[str, list[tuple[float, float]]] = collections.defaultdict(list)
        take = DrawStream.take

        def timed_take(stream: DrawStream, *arguments: Any) -> Any:
            start = time.time()
            try:
                return take(stream, *arguments)
            finally:
                drawing[stream.label].append((start, time.time()))

        DrawStream.take = timed_take  # type: ignore[method-assign]
        with contextlib.redirect_stdout(io.StringIO()), tempfile.TemporaryDirectory() as out:
            main(["run", str(_CONFIG), "--out", out])
        # Work overlaps, so a moment counts as drawing only if nothing was being compiled.
        parts["compile, s"] = covered(compiling)
        for label, spans in drawing.items():
            parts[f"{label.lower()}, s"] = covered(spans + compiling) - covered(compiling)
        return dict(parts)

    return run


def run() -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            with Isolated(_command, cache) as command:
                total, parts = command()
                rows.append({"cache": state, "total, s": total, **parts, "peak, MB": command.peak_megabytes()})
    return rows
