"""The Bayesian bootstrap, and the plain estimate."""

from tajax.data.design import Design
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.functionals.interface import Functional
from tajax.io.files import Data
from tajax.io.loading import Selection
from tajax.methods.analysis import assemble, fitting, read_data
from tajax.methods.checks import checked_bootstrap
from tajax.results.posterior import Posterior


def bayesian_bootstrap(
    data: Data,
    functional: Functional,
    *,
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
    design: Design | None = None,
    where: str | None = None,
) -> Posterior:
    """θ under Dirichlet(1, ..., 1) weights on the rows (Rubin, 1981). It takes no prior; see `fit` for the rest.

    >>> from tajax import functionals as fn
    >>> round(bayesian_bootstrap({"y": [1, 2, 6]}, fn.Mean("y")).mean()["mean"], 1)
    3.0
    """
    request = Request.of(draws, chains, seed)
    selection = Selection(missing, counts, design, where)
    with fitting() as messages:
        table, functional, _ = read_data(data, functional, selection)
        estimator = functional.bind(table)
        request.check_memory(len(estimator.names))
        stream = DrawStream.bootstrap(estimator, seed)
        checked = checked_bootstrap(estimator, stream, stream.take(request.total), request)
        return assemble("bb", functional, estimator, request, checked, {"sampler": "direct"}, messages, selection)


def plug_in(
    data: Data,
    functional: Functional,
    *,
    missing: str = "error",
    counts: str | None = None,
    design: Design | None = None,
    where: str | None = None,
) -> dict[str, float]:
    """The functional of the data's own distribution: the estimate that a frequentist would report.

    >>> from tajax import functionals as fn
    >>> plug_in({"y": [1, 2, 6]}, fn.Mean("y"))
    {'mean': 3.0}
    """
    table, functional, _ = read_data(data, functional, Selection(missing, counts, design, where))
    estimator = functional.bind(table, is_resampled=counts is not None or table.weights is not None)
    estimator.facts()  # for its warnings
    return dict(zip(estimator.names, estimator.on_data().tolist(), strict=True))
