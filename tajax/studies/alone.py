"""Fit one data set of a study by itself, as `fit` or a competitor would, and reduce it to a few numbers."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from tajax.augmentation.induced import Effort
from tajax.augmentation.weighting import Weighting
from tajax.data.table import Table
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.errors import TajaxError, collecting_warnings, one_line, warn
from tajax.methods.pseudo_posterior import Target, as_pool, build_target, weigh_together
from tajax.proposals.choice import proposal_posterior
from tajax.proposals.posterior import RESAMPLERS
from tajax.proposals.pseudo_values.posterior import PseudoValuePosterior
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.highest_density import Region, highest_density_region
from tajax.samplers import metropolis
from tajax.stages.few_clusters import warn_of_few_units
from tajax.studies.checkpoint import Row
from tajax.studies.plan import Plan, Task
from tajax.studies.setup import Setup

_FEW_ROWS = 64


@dataclasses.dataclass
class Fit:
    """One data set on its way through the steps. Once it has an error, it skips the rest."""

    dataset: int
    request: Request
    table: Table | None = None
    target: Target | None = None  # a competitor's, which shares kernel calls with other data sets'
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

    def record(
        self,
        setup: Setup,
        errors: Sequence[float],
        risks: Sequence[float],
        regions: Sequence[Region],
        effective: float,
        probability: float,
    ) -> None:
        """The `regions` are each judged parameter's, and then any joint one."""
        if not all(map(math.isfinite, [*risks, *(region.size for region in regions)])):
            raise TajaxError("The posterior is too wide to measure.")
        if effective < min(FEWEST_EFFECTIVE, self.request.total / 10):
            warn(f"Only {effective:.0f} draws are effective.")
        rows: list[Row] = [
            {"parameter": name, "estimate": truth + error, "error": error, "risk": risk}
            for (name, (_, truth)), error, risk in zip(setup.judged.items(), errors, risks, strict=True)
        ]
        shared: Row = {"effective_draws": effective}
        if setup.rule is not None:
            shared |= {"probability": probability, "success": probability > setup.rule.threshold}
        rows.append({"parameter": "joint"})
        pairs = zip(rows, regions, strict=False)
        self.rows = [row | {"size": size, "covers": covers} | shared for row, (size, covers) in pairs]


def _prepare(fit: Fit, plan: Plan, setup: Setup, task: Task) -> None:
    functional, request = setup.scenario.functional, fit.request
    table = fit.table
    assert table is not None
    model = (setup.model or setup.model_for(table)) if task.method == "tab" else None
    if model is None:
        estimator = functional.bind(table)
    elif setup.model:
        estimator = model.bind(table)
    else:  # which was made for this table
        estimator = model.estimator
    if estimator.names != setup.estimator.names:
        raise TajaxError("A level of a factor is absent from this data set, so it has other parameters than the rest.")
    warn_of_few_units(estimator)
    if model is not None:
        estimator.check_separation(setup.prior.indices if setup.prior else ())
        proposed = proposal_posterior(model, estimator, plan.sampler, request)
        m = None
        if isinstance(proposed, PseudoValuePosterior):
            proposed.draws_as_a_batch = True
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

    elif task.method == "bb":
        stream = DrawStream.bootstrap(estimator, request.seed)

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


def _measure(fit: Fit, plan: Plan, setup: Setup) -> None:
    assert fit.finish is not None
    draws, effective = fit.finish()
    draws = draws.reshape(len(draws), -1)
    fit.finish = None  # which frees the data set's arrays
    indices, truths = (np.array(column) for column in zip(*setup.judged.values(), strict=True))
    parts = map(list, setup.regions.values())
    regions = [highest_density_region(draws[indices[part]], truths[part], plan.level) for part in parts]
    errors = draws[indices] - truths[:, None]
    named = dict(zip(setup.estimator.names, draws, strict=True))
    probability = 0.0 if setup.rule is None else float(setup.rule.condition.holds(named).mean())
    risks = np.vecdot(errors, errors) / errors.shape[1]
    fit.record(setup, errors.mean(axis=1).tolist(), risks.tolist(), regions, float(effective), probability)


def fit_alone(fits: list[Fit], plan: Plan, setup: Setup, task: Task) -> None:
    for fit in fits:
        fit.attempt(_prepare, plan, setup, task)
        if not fit.error and fit.target is None:
            fit.attempt(_measure, plan, setup)
    waiting = [fit for fit in fits if not fit.error and fit.target]
    targets = [fit.target for fit in waiting if fit.target]
    seeds = [fit.request.seed for fit in waiting]
    drawn = weigh_together(targets, seeds, plan.draws[task.method] * plan.chains, plan.batch_size(task.method))
    for fit, weighed in zip(waiting, drawn, strict=True):
        fit.weighed = weighed
        fit.attempt(_measure, plan, setup)
