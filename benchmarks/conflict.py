"""Effective draws per second as the prior moves away from the data: the paper's sampler beside ours."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.timing import Isolated


def _fitter() -> Callable[[str, float], float]:
    import numpyro.distributions as dist

    import tajax

    warnings.simplefilter("ignore", tajax.TajaxWarning)
    y = np.random.default_rng(0).normal(size=1000)
    error = y.std() / np.sqrt(len(y))
    proposal = tajax.DirichletProcess(0.5, {"y": dist.Normal(0, 10)})

    def effective_draws(sampler: str, conflict: float) -> float:
        prior = {"mean": dist.Normal(y.mean() + conflict * error, error)}
        return tajax.fit({"y": y}, tajax.functionals.Mean("y"), prior, proposal=proposal, sampler=sampler).ess()["mean"]

    return effective_draws


def run() -> list[dict[str, Any]]:
    rows = []
    with Isolated(_fitter) as fit:
        fit("mh", 0), fit("smc", 0), fit("auto", 8)  # compile
        for conflict in (0, 2, 4, 6, 8):
            row: dict[str, Any] = {"conflict, standard errors": conflict}
            for sampler in ("mh", "smc", "auto"):
                seconds, effective = fit(sampler, conflict)
                row |= {f"{sampler}: ESS": effective, f"{sampler}: ESS/s": effective / seconds}
            pairs = [(fit("auto", conflict)[0], fit("auto", 0)[0]) for _ in range(5)]
            rows.append(row | {"auto: time over no conflict's": float(np.median([a / b for a, b in pairs]))})
    return rows
