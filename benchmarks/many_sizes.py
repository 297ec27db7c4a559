"""A loop over groups of different sizes, which shares a few kernels."""

from collections.abc import Callable

import numpy as np

from benchmarks.timing import Isolated

_SIZES = range(250, 400)


def _fitter() -> Callable[[int], None]:
    from tajax import bayesian_bootstrap, functionals

    x, z, luck = np.random.default_rng(0).normal(size=(3, _SIZES[-1]))
    data = {"x": x, "z": z, "y": x - z / 2 + 2 * luck > 0}

    def run(rows: int) -> None:
        group = {name: column[:rows] for name, column in data.items()}
        bayesian_bootstrap(group, functionals.LogisticRegression("y ~ x + z"))

    return run


def run() -> list[dict[str, object]]:
    with Isolated(_fitter) as fit:
        times = [fit(rows)[0] for rows in _SIZES]
        row = {"fits": len(times), "first, s": times[0], "all, s": sum(times), "ratio": sum(times) / times[0]}
        return [row | {"peak, MB": fit.peak_megabytes()}]
