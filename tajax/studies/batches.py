"""Run one batch of data sets: prepare each, draw for all together, and reduce each to a few numbers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tajax.data.ties import collapse_ties
from tajax.errors import TajaxError, collecting_warnings, one_line
from tajax.methods.analysis import FEWEST_EFFECTIVE, Request, warn_of_failures
from tajax.methods.bootstrap import bootstrap_stream
from tajax.methods.further import Further
from tajax.methods.induced import Effort
from tajax.methods.mixture_sampling import sample_mixture
from tajax.methods.pseudo_posterior import as_pool, build_target, propose_together
from tajax.methods.sampling import RESAMPLERS
from tajax.methods.stream import DrawStream, take_together
from tajax.methods.weighting import Weighting, build_weighting
from tajax.results.highest_density import highest_density_region
from tajax.samplers import metropolis
from tajax.samplers.interface import Pool
from tajax.studies.plan import Plan, Task
from tajax.studies.setup import Setup


@dataclasses.dataclass
class _Fit:
    """One data set on its way through the stages. Once it has an error, it skips the rest."""

    dataset: int
    request: Request
    table: Any = None
    source: Any = None  # a stream of draws, a pseudo-posterior, or a function that runs a mixture's chains
    weighting: Weighting | None = None
    error: str = ""
    warnings: list[str] = dataclasses.field(default_factory=list)
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    def attempt(self, stage: Callable[..., None], *arguments: Any) -> None:
        with collecting_warnings(quiet=True) as messages:
            try:
                stage(self, *arguments)
            except (ValueError, ArithmeticError) as error:  # ours, and NumPy's on degenerate draws
                self.error = str(error) if isinstance(error, TajaxError) else one_line(error)
        self.warnings += messages


def _prepare(fit: _Fit, plan: Plan, setup: Setup, task: Task) -> None:
    functional, seed = setup.scenario.functional, fit.request.seed
    table = plan.table(setup.scenario, task.n, fit.dataset)
    if task.method != "tab":
        estimator = functional.bind(table, table)
    elif (model := setup.model) is not None:
        table, estimator = model.adapt(table)
    else:
        model = setup.model_for(table)
        table, estimator = model.reference, model.estimator
    fit.table = table
    if estimator.names != setup.estimator.names:
        raise TajaxError("A level of a factor is absent from this data set, so it has other parameters than the rest.")
    if task.method == "bb":
        fit.source = bootstrap_stream(estimator, table, seed)
    elif task.method != "tab":
        fit.source = build_target(functional, estimator, table, setup.prior, setup.likelihood(task.method))
    else:
        assert model is not None
        if setup.prior is not None:
            # An error of q that is new for each data set averages out, so a rough q will do.
            draws = 2**10 * len(setup.prior.places) ** 2
            effort = None if setup.q else Effort(wanted_error=0.03, first_draws=draws, most_draws=4 * draws)
            fit.weighting = build_weighting(model, setup.prior, seed, setup.q, effort=effort)
        if model.dirichlet is not None:
            fit.source = model.posterior_stream(collapse_ties(table), estimator, seed)
        else:
            arguments = (model, table, estimator, Further(), fit.weighting, plan.sampler, fit.request)
            fit.source = functools.partial(sample_mixture, *arguments)


def _draw_together(fits: list[_Fit], plan: Plan, task: Task) -> list[Any]:
    sources, batch = [fit.source for fit in fits], plan.batch_size(task.method)
    count = plan.draws[task.method] * plan.chains
    if task.method in ("bel", "gb"):
        return propose_together(sources, [fit.request.seed for fit in fits], count, batch)
    if any(map(callable, sources)):  # a Markov chain shares no kernel call with other data sets
        return [None] * len(fits)
    return take_together(sources, count, batch)


def _reduce(fit: _Fit, plan: Plan, setup: Setup, drawn: Any) -> None:
    request = fit.request
    if callable(fit.source):
        result = fit.source().result
        draws, effective = result.draws.reshape(len(result.draws), -1), result.effective.min()
    elif isinstance(fit.source, DrawStream):
        draws, effective = fit.source.take(request.total, drawn), request.total
        warn_of_failures(fit.source)
        if fit.weighting is not None:
            pool = fit.weighting.pool(draws, request.seed)
            draws, effective = _resampled(pool, request, plan.sampler), pool.effective
    else:
        pool = as_pool(*drawn)
        draws, effective = _resampled(pool, request, "mh"), pool.effective
    _measure(fit, plan, setup, draws, effective)


def _measure(fit: _Fit, plan: Plan, setup: Setup, draws: np.ndarray, effective: float) -> None:
    if fit.weighting is not None:
        fit.weighting.report(fit.table)
    if effective < min(FEWEST_EFFECTIVE, fit.request.total / 10):
        fit.warnings.append(f"Only {effective:.0f} draws are effective.")
    places, truths = (np.array(column) for column in zip(*setup.judged.values(), strict=True))
    rows: list[dict[str, Any]] = []
    for name, place, truth in zip(setup.judged, places, truths, strict=True):
        errors = draws[place] - truth
        bias, risk = float(errors.mean()), float(errors @ errors / len(errors))
        size, covers = highest_density_region(draws[place : place + 1], truth[None], plan.level)
        rows.append(
            {
                "parameter": name,
                "estimate": float(truth) + bias,
                "error": bias,
                "risk": risk,
                "size": size,
                "covers": covers,
            }
        )
    if len(places) > 1:
        size, covers = highest_density_region(draws[places], truths, plan.level)
        rows.append({"parameter": "joint", "size": size, "covers": covers})
    if not all(np.isfinite(row["size"] + row.get("risk", 0)) for row in rows):
        raise TajaxError("The posterior is too wide to measure.")
    fit.rows = [row | {"effective_draws": float(effective)} for row in rows]


def _resampled(pool: Pool, request: Request, sampler: str) -> np.ndarray:
    if sampler == "mh":  # without the autocorrelations, which a study does not report
        return np.take(pool.theta, metropolis.visited(pool, request.chains, request.seed)[0].ravel(), axis=1)
    return RESAMPLERS[sampler](pool, request.chains, request.draws, request.seed).draws.reshape(len(pool.theta), -1)


def run_batch(plan: Plan, setup: Setup, task: Task) -> list[dict[str, Any]]:
    """A row for each data set and parameter."""
    fits = [_Fit(dataset, plan.request(task, dataset)) for dataset in task.datasets]
    for fit in fits:
        fit.attempt(_prepare, plan, setup, task)
    ready = [fit for fit in fits if not fit.error]
    for fit, result in zip(ready, _draw_together(ready, plan, task), strict=True):
        fit.attempt(_reduce, plan, setup, result)
    names = [*setup.judged, "joint"] if len(setup.judged) > 1 else list(setup.judged)
    cell = {"scenario": setup.scenario.name, "n": task.n, "method": task.method}
    return [
        cell | {"dataset": fit.dataset} | row | {"warning": " ".join(fit.warnings), "failure": fit.error}
        for fit in fits
        for row in fit.rows or [{"parameter": name} for name in names]
    ]
