"""Run one batch of data sets: prepare each, draw for all together, and reduce each to a few numbers."""

import dataclasses
from collections.abc import Callable

import numpy as np

from tajax.augmentation.induced import Effort
from tajax.augmentation.weighting import Weighting
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream, draw_together
from tajax.errors import TajaxError, collecting_warnings, one_line
from tajax.methods.pseudo_posterior import Target, as_pool, build_target, weigh_together
from tajax.proposals.choice import proposal_posterior
from tajax.proposals.posterior import RESAMPLERS
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.highest_density import highest_density_region
from tajax.samplers import metropolis
from tajax.stages.few_clusters import warn_of_few_units
from tajax.studies.checkpoint import Row
from tajax.studies.plan import Plan, Task
from tajax.studies.setup import Setup

_FEW_ROWS = 64


@dataclasses.dataclass
class _Fit:
    """One data set on its way through the steps. Once it has an error, it skips the rest."""

    dataset: int
    request: Request
    stream: DrawStream | None = None  # this or the target can share a kernel call with other data sets
    target: Target | None = None
    weighed: tuple[np.ndarray, np.ndarray] | None = None  # draws for the target
    finish: Callable[[], tuple[np.ndarray, float]] | None = None  # the posterior's draws, and how many are effective
    error: str = ""
    warnings: list[str] = dataclasses.field(default_factory=list)
    rows: list[Row] = dataclasses.field(default_factory=list)

    def attempt(self, step: Callable[..., None], *arguments: object) -> None:
        with collecting_warnings(quiet=True) as messages:
            try:
                step(self, *arguments)
            except (ValueError, ArithmeticError) as error:  # ours, and NumPy's on degenerate draws
                self.error = str(error) if isinstance(error, TajaxError) else one_line(error)
        self.warnings += messages


def _prepare(fit: _Fit, plan: Plan, setup: Setup, task: Task) -> None:
    functional, request = setup.scenario.functional, fit.request
    table = plan.table(setup.scenario, task.n, fit.dataset)
    model = (setup.model or setup.model_for(table)) if task.method == "tab" else None
    estimator = functional.bind(table) if model is None else model.bind(table) if setup.model else model.estimator
    if estimator.names != setup.estimator.names:
        raise TajaxError("A level of a factor is absent from this data set, so it has other parameters than the rest.")
    warn_of_few_units(estimator)
    if model is not None:
        estimator.check_separation(setup.prior.indices if setup.prior else ())
        proposed, m = proposal_posterior(model, estimator, plan.sampler, request), None
        if setup.prior is not None:
            # An error of q that is new for each data set averages out, so a rough q will do.
            # Few rows give a wide posterior, which nearly always calls for the most draws.
            most = 2**12 * len(setup.prior.indices) ** 2
            first = most if table.unit_count <= _FEW_ROWS else most // 4
            rough = Effort(0.03, first, most, worrying_error=0.18, judged_on=2**10)
            m = Weighting.of(model, setup.prior, request.seed, setup.q, Effort(judged_on=2**10) if setup.q else rough)

        def finish() -> tuple[np.ndarray, float]:
            sampled = proposed.sample(m)
            if sampled.weighting is not None:
                sampled.weighting.report(estimator.table)
            pool = sampled.pool if sampled.sampler in RESAMPLERS else None
            return sampled.chains.draws, pool.effective if pool else sampled.chains.effective.min()

        fit.stream = proposed.stream
    elif task.method == "bb":
        fit.stream = stream = DrawStream.bootstrap(estimator, request.seed)

        def finish() -> tuple[np.ndarray, float]:
            draws = stream.take(request.total)
            stream.warn_of_failures()
            return draws, request.total

    else:
        fit.target = build_target(functional, estimator, setup.prior, setup.likelihood(task.method))

        def finish() -> tuple[np.ndarray, float]:
            assert fit.weighed is not None
            pool = as_pool(*fit.weighed)
            return metropolis.sample(pool, request.chains, request.draws, request.seed).draws, pool.effective

    fit.finish = finish


def _draw_together(fits: list[_Fit], count: int, batch: int) -> None:
    draw_together([fit.stream for fit in fits if fit.stream], count, batch)
    targets = [fit.target for fit in fits if fit.target]
    for fit, weighed in zip(
        fits, weigh_together(targets, [fit.request.seed for fit in fits if fit.target], count, batch), strict=False
    ):
        fit.weighed = weighed


def _measure(fit: _Fit, plan: Plan, setup: Setup) -> None:
    assert fit.finish is not None
    draws, effective = fit.finish()
    draws, fit.finish, fit.stream = draws.reshape(len(draws), -1), None, None  # which frees the data set's arrays
    if effective < min(FEWEST_EFFECTIVE, fit.request.total / 10):
        fit.warnings.append(f"Only {effective:.0f} draws are effective.")
    indices, truths = (np.array(column) for column in zip(*setup.judged.values(), strict=True))
    rows: list[Row] = []
    for name, index, truth in zip(setup.judged, indices, truths, strict=True):
        errors = draws[index] - truth
        bias, risk = float(errors.mean()), float(errors @ errors / len(errors))
        size, covers = highest_density_region(draws[index : index + 1], truth[None], plan.level)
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
    if len(indices) > 1:
        size, covers = highest_density_region(draws[indices], truths, plan.level)
        rows.append({"parameter": "joint", "size": size, "covers": covers})
    if not np.isfinite(np.array([(row["size"], row.get("risk", 0)) for row in rows], float)).all():
        raise TajaxError("The posterior is too wide to measure.")
    shared: Row = {"effective_draws": float(effective)}
    if setup.rule is not None:
        probability = float(setup.rule.condition.holds(dict(zip(setup.estimator.names, draws, strict=True))).mean())
        shared |= {"probability": probability, "success": probability > setup.rule.threshold}
    fit.rows = [row | shared for row in rows]


def run_batch(plan: Plan, setup: Setup, task: Task) -> list[Row]:
    """A row for each data set and parameter."""
    fits = [_Fit(dataset, plan.request(task, dataset)) for dataset in task.datasets]
    for fit in fits:
        fit.attempt(_prepare, plan, setup, task)
    ready = [fit for fit in fits if not fit.error]
    _draw_together(ready, plan.draws[task.method] * plan.chains, plan.batch_size(task.method))
    for fit in ready:
        fit.attempt(_measure, plan, setup)
    names = [*setup.judged, "joint"] if len(setup.judged) > 1 else list(setup.judged)
    cell = {"scenario": setup.scenario.name, "n": task.n, "method": task.method}
    return [
        cell | {"dataset": fit.dataset} | row | {"warning": " ".join(fit.warnings), "failure": fit.error}
        for fit in fits
        for row in fit.rows or [{"parameter": name} for name in names]
    ]
