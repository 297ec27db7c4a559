"""Run one batch of data sets: the regular ones together, and then each of the others alone."""

from collections.abc import Callable

import numpy as np

from tajax.batches.binding import Analysis, Member
from tajax.batches.weighing import Chunk, chunks
from tajax.engine import batching
from tajax.expressions.expression import Expression, one_parameter
from tajax.proposals.pseudo_values.scaled import Scaled
from tajax.results.highest_density import Region
from tajax.studies.alone import Fit, fit_alone
from tajax.studies.checkpoint import Row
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


def _warn(fit: Fit, member: Member, scaled: Scaled | None, sample: np.ndarray, setup: Setup) -> None:
    names = setup.estimator.names
    if scaled is not None:
        scaled.warn_of_dominant_units(names, setup.prior.indices if setup.prior else range(len(names)), member.table)
    if member.weighting is not None:
        member.weighting.judged(sample).report(member.table)


def _measure(chunk: Chunk, fits: dict[int, Fit], plan: Plan, setup: Setup) -> None:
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
    places, summary, regions = summarised(chunk, seeds, judged, parts, condition, plan.sampler, plan.chains, plan.level)
    of_each = zip(*(map(Region, *(np.asarray(part).tolist() for part in region)) for region in regions), strict=True)
    errors, risks, effective, probability = (
        part.tolist() for part in (summary.errors, summary.risks, summary.effective, summary.probability)
    )
    for j, (place, own_regions) in enumerate(zip(places, of_each, strict=True)):
        if plan.sampler == "auto" and setup.prior and setup.prior.has_a_spike(np.asarray(summary.first[j])):
            continue  # which `fit` meets with the likelihood's curve
        member = chunk.members[place]
        fit = fits[member.key]
        fit.warnings += member.warnings
        if member.weighting or (chunk.scaled and chunk.scaled.is_dominated[place].any()):
            fit.attempt(_warn, member, batching.unstack(chunk.scaled, place), summary.sample[j], setup)
        if not fit.error:
            fit.attempt(Fit.record, setup, errors[j], risks[j], own_regions, effective[j], probability[j])


def run_batch(plan: Plan, setup: Setup, task: Task) -> list[Row]:
    """A row for each data set and parameter."""
    fits = {dataset: Fit(dataset, plan.request(task, dataset)) for dataset in task.datasets}
    reader = reader_for(setup.scenario)

    def read(fit: Fit, simulate: Callable[[], object]) -> None:
        fit.table = reader(simulate()).table

    for fit, simulate in zip(fits.values(), plan.simulations(task), strict=True):
        fit.attempt(read, simulate)
    if (analysis := _analysis(plan, setup, task)) is not None:
        tables = {dataset: fit.table for dataset, fit in fits.items() if fit.table is not None}
        seeds = {dataset: fit.request.seed for dataset, fit in fits.items()}
        total = plan.draws[task.method] * plan.chains
        for chunk in chunks(analysis, tables, seeds, total, batching.datasets_in_a_call(total, plan.datasets)):
            _measure(chunk, fits, plan, setup)
    fit_alone([fit for fit in fits.values() if not fit.error and not fit.rows], plan, setup, task)
    cell = {"scenario": setup.scenario.name, "n": task.n, "method": task.method}
    return [
        cell | {"dataset": fit.dataset} | row | {"warning": " ".join(fit.warnings), "failure": fit.error}
        for fit in fits.values()
        for row in fit.rows or [{"parameter": name} for name in setup.regions]
    ]
