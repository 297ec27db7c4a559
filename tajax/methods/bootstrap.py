"""The Bayesian bootstrap, and the plain estimate."""

from typing import Any

import numpy as np

from tajax.data.table import Table
from tajax.data.ties import collapse_ties
from tajax.functionals.interface import Estimator, Functional, on_data
from tajax.methods.analysis import Request, assemble, fitting, read_inputs, warn_of_failures
from tajax.methods.stream import DrawStream
from tajax.numerics import random
from tajax.proposals.bootstrap import Bootstrap
from tajax.results.posterior import Posterior
from tajax.samplers.interface import Chains


def bootstrap_stream(estimator: Estimator, table: Table, seed: int) -> DrawStream:
    rows = collapse_ties(table)
    return DrawStream(estimator.for_bootstrap(rows), Bootstrap(rows.counts), rows, random.stream(seed, "posterior"))


def bayesian_bootstrap(
    data: Any,
    functional: Functional,
    *,
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
) -> Posterior:
    """θ under Dirichlet(1, ..., 1) weights on the rows (Rubin, 1981). It takes no prior; see `fit` for the rest.

    >>> from tajax import functionals as fn
    >>> round(bayesian_bootstrap({"y": [1, 2, 6]}, fn.Mean("y")).mean()["mean"], 1)
    3.0
    """
    request = Request.of(draws, chains, seed)
    with fitting() as messages:
        table, functional, _ = read_inputs(data, functional, missing, counts)
        estimator = functional.bind(table, table)
        request.check_memory(len(estimator.names))
        stream = bootstrap_stream(estimator, table, seed)
        theta = stream.take(request.total)
        warn_of_failures(stream)
        result = Chains(theta.reshape(-1, chains, draws), np.full(len(theta), float(request.total)))
        return assemble(
            "bb", functional, estimator, table, request, result, {"sampler": "direct"}, stream.report(), messages
        )


def plug_in(
    data: Any, functional: Functional, *, missing: str = "error", counts: str | None = None
) -> dict[str, float]:
    """The functional of the data's own distribution: the estimate that a frequentist would report.

    >>> from tajax import functionals as fn
    >>> plug_in({"y": [1, 2, 6]}, fn.Mean("y"))
    {'mean': 3.0}
    """
    table, functional, _ = read_inputs(data, functional, missing, counts)
    estimator = functional.bind(table, table)
    functional.facts(table, estimator)  # for its warnings
    return dict(zip(estimator.names, on_data(estimator, table).tolist(), strict=True))
