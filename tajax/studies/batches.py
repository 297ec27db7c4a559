"""Run one batch of data sets: the regular ones together, and then each of the others alone."""

from collections.abc import Callable

import numpy as np

from tajax.batches.binding import Analysis
from tajax.batches.weighing import Chunk, chunks
from tajax.engine import batching
from tajax.expressions.expression import Expression, one_parameter
from tajax.methods.batched import Drawn
from tajax.methods.checks import warn_of_few_draws
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.highest_density import Region
from tajax.studies.alone import Fit, fit_alone
from tajax.studies.checkpoint import FINGERPRINT, Row
from tajax.studies.fingerprints import fingerprint
from tajax.studies.plan import Plan, Task, reader_for
from tajax.studies.setup import Setup
from tajax.studies.summaries import comparisons, summarised


def _analysis(plan: Plan, setup: Setup, task: Task) -> Analysis | None:
    """None where a batch's kernels cannot do the work."""
    statements = () if setup.rule is None else comparisons(setup.rule.condition.expression)
    if any(each.operation in ("equal", "not_equal") for each in statements):  # which only point masses can meet
        return None
    if task.method == "bb":
        return Analysis(setup.scenario.functional, usual_rows=task.n)
    if task.method != "tab" or (setup.prior and plan.sampler not in ("mh", "importance", "auto")):
        return None
    return Analysis(setup.scenario.functional, setup.prior_for, setup.proposal, setup.model, setup.q, usual_rows=task.n)


def _warn_of_few_draws(fit: Fit, least: float) -> None:
    warn_of_few_draws(least, fit.request)


def _measure(chunk: Chunk, analysis: Analysis, fits: dict[int, Fit], plan: Plan, setup: Setup) -> None:
    names = setup.estimator.names
    condition = setup.rule and setup.rule.condition.expression
    if chunk.stack.estimator.names != names:
        return
    condition = condition and condition.substituted(
        lambda x: Expression.name(str(names.index(one_parameter(x, names))))
    )
    seeds = [fits[member.key].request.seed for member in chunk.members]
    judged = dict(setup.judged.values())
    parts = tuple(setup.regions.values())
    places, summary, regions, flagged = summarised(chunk, seeds, judged, parts, condition, plan)
    of_each = zip(*(map(Region, *(np.asarray(part).tolist() for part in region)) for region in regions), strict=True)
    errors, risks, effective, probability = (
        part.tolist() for part in (summary.errors, summary.risks, summary.effective, summary.probability)
    )
    for j, (place, own_regions) in enumerate(zip(places, of_each, strict=True)):
        fit = fits[chunk.members[place].key]
        if analysis.proposal is not None and (least := summary.least_effective[j]) < FEWEST_EFFECTIVE:
            fit.attempt(_warn_of_few_draws, least)
        fit.attempt(Fit.record, setup, errors[j], risks[j], own_regions, effective[j], probability[j])
    for place, (real, theta) in flagged.items():
        member = chunk.members[place]
        fits[member.key].drawn = Drawn(analysis, member, batching.unstack(chunk.scaled, place), real, theta)


def run_batch(plan: Plan, setup: Setup, task: Task) -> list[Row]:
    """A row for each data set and parameter."""
    fits = {dataset: Fit(dataset, plan.request(task, dataset)) for dataset in task.datasets}
    reader = reader_for(setup.scenario, setup.pilot.known)

    def read(fit: Fit, simulate: Callable[[], object]) -> None:
        loaded = reader.loaded(simulate())
        if plan.is_saved:
            fit.fingerprint = fingerprint(loaded.table)
        fit.table = loaded.prepared().table

    for fit, simulate in zip(fits.values(), plan.simulations(task), strict=True):
        fit.attempt(read, simulate)
    if (analysis := _analysis(plan, setup, task)) is not None:
        tables = {dataset: fit.table for dataset, fit in fits.items() if fit.table is not None}
        seeds = {dataset: fit.request.seed for dataset, fit in fits.items()}
        total = plan.draws[task.method] * plan.chains
        for chunk in chunks(analysis, tables, seeds, total, batching.datasets_in_a_call(total, plan.datasets)):
            _measure(chunk, analysis, fits, plan, setup)
    fit_alone([fit for fit in fits.values() if not fit.error and not fit.rows], plan, setup, task)
    cell = {"scenario": setup.scenario.name, "n": task.n, "method": task.method}
    return [
        cell
        | {"dataset": fit.dataset}
        | row
        | {"warning": " ".join(fit.warnings), "failure": fit.error}
        | ({FINGERPRINT: fit.fingerprint} if plan.is_saved else {})
        for fit in fits.values()
        for row in fit.rows or [{"parameter": name} for name in setup.regions]
    ]
