"""How time and memory grow with the rows and with the draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.timing import Isolated

_BY_ROWS = [(n, 4_000) for n in (20, 100, 1_000, 10_000, 100_000, 1_000_000)]
_SERIES = {
    "mean, by rows": ("mean", _BY_ROWS),
    "mean, by draws": ("mean", [(100, 10**power) for power in range(3, 8)]),
    "effect, by rows": ("effect", _BY_ROWS[1:]),
}


def _fitter(kind: str) -> Callable[[int, int], None]:
    import functools

    import numpyro.distributions as dist

    from tajax import fit, functionals

    @functools.cache
    def data_of(rows: int) -> dict[str, np.ndarray]:
        x, noise, luck = np.random.default_rng(0).normal(size=(3, rows))
        return {"x": x, "a": x / 2 + luck > 0, "y": x + noise}

    functional = functionals.Mean("y") if kind == "mean" else functionals.AverageTreatmentEffect("y ~ x", "a ~ x")
    prior = {"mean" if kind == "mean" else "ate": dist.Normal(0, 2)}

    def run(rows: int, draws: int) -> None:
        fit(data_of(rows), functional, prior, draws=draws // 4)

    return run


def run() -> list[dict[str, Any]]:
    rows = []
    for series, (kind, points) in _SERIES.items():
        with Isolated(_fitter, kind) as fit:
            previous = None
            for n, draws in points:
                first = fit(n, draws)[0]
                warm = min(fit(n, draws)[0] for _ in range(1 if first > 8 else 3))
                row = {
                    "series": series,
                    "rows": n,
                    "draws": draws,
                    "warm, s": warm,
                    "times the last": previous and warm / previous,
                }
                rows.append(row | {"peak so far, MB": fit.peak_megabytes()})
                previous = warm
    return rows
