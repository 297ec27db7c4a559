"""Fit one data set of a study by itself, as `fit` or a competitor would, and reduce it to a few numbers."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from tajax.augmentation.induced import Effort
from tajax.augmentation.model import Model
from tajax.augmentation.weighting import Weighting
from tajax.data.table import Table
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.errors import TajaxError, collecting_warnings, one_line, warn
from tajax.methods.batched import Drawn
from tajax.methods.checks import checked_bootstrap, checked_fit, checked_pseudo_posterior
from tajax.methods.pseudo_posterior import Target, as_pool, build_target, weigh_together
from tajax.proposals.choice import proposal_posterior
from tajax.proposals.posterior import RESAMPLERS, ProposalPosterior, Sampled
from tajax.proposals.pseudo_values.posterior import PseudoValuePosterior
from tajax.recipes.estimator import Estimator
from tajax.results.highest_density import Region, highest_density_region
from tajax.samplers.pool import Chains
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
    fingerprint: list[float] = dataclasses.field(default_factory=list)
    drawn: Drawn | None = None  # by a batch, which flagged it
    estimator: Estimator | None = None  # a competitor's, with its target, which shares kernel calls with others
    target: Target | None = None
    error: str = ""
    warnings: list[str] = dataclasses.field(default_factory=list)
    rows: list[Row] = dataclasses.field(default_factory=list)

    def attempt(self, step: Callable[..., None], *arguments: object) -> None:
        with collecting_warnings(quiet=True) as messages:
            try:
                step(self, *arguments)
            except (ValueError, ArithmeticError) as error:  # ours, and NumPy's on degenerate draws
                self.error = str(error) if isinstance(error, TajaxError) else one_line(error)
        self.warnings = list(dict.fromkeys(self.warnings + messages))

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


def _check_names(estimator: Estimator, setup: Setup) -> Estimator:
    if estimator.names != setup.estimator.names:
        raise TajaxError("A level of a factor is absent from this data set, so it has other parameters than the rest.")
    return estimator


def _proposed(fit: Fit, plan: Plan, setup: Setup) -> tuple[Model, ProposalPosterior]:
    if fit.drawn is not None:
        stored = fit.drawn.proposed(plan.sampler, fit.request)
        return stored.model, stored
    assert fit.table is not None
    model = setup.model or setup.model_for(fit.table)
    estimator = _check_names(model.bind(fit.table) if setup.model else model.estimator, setup)
    estimator.check_separation(setup.prior.indices if setup.prior else ())
    proposed = proposal_posterior(model, estimator, plan.sampler, fit.request)
    if isinstance(proposed, PseudoValuePosterior):
        proposed.draws_as_a_batch = True
    return model, proposed


def _quick_effort(setup: Setup, table: Table) -> Effort:
    """An error of q that is new for each data set averages out, so a rough q will do."""
    if setup.q is not None or setup.prior is None:
        return Effort(judged_on=2**10)
    most = 2**12 * len(setup.prior.indices) ** 2
    # Few rows give a wide posterior, which nearly always calls for the most draws.
    first = most if table.unit_count <= _FEW_ROWS else most // 4
    return Effort(0.03, first, most, worrying_error=0.18, judged_on=2**10)


def _doubts_its_q(weighting: Weighting | None) -> bool:
    if weighting is None or weighting.q is None or weighting.accuracy is None:
        return False
    with collecting_warnings(quiet=True) as messages:
        weighting.q.warn_of_doubts(weighting.accuracy, weighting.effort.worrying_error)
    return bool(messages)


def _augmented(fit: Fit, plan: Plan, setup: Setup) -> None:
    assert fit.table is not None
    request, prior = fit.request, setup.prior

    def sample(effort: Effort) -> Sampled:
        model, proposed = _proposed(fit, plan, setup)
        m = None if prior is None else Weighting.of(model, prior, request.seed, setup.q, effort)
        return checked_fit(model, proposed, prior, m, request)[0]

    with collecting_warnings(quiet=True) as messages:
        sampled = sample(_quick_effort(setup, fit.table))
    if setup.q is None and _doubts_its_q(sampled.weighting):  # which may be our own haste
        sampled = sample(Effort.for_draws(request.total))
    else:
        for message in messages:
            warn(message)
    pool = sampled.pool if sampled.sampler in RESAMPLERS else None
    _measure(fit, plan, setup, sampled.chains, pool.effective if pool else sampled.chains.effective.min())


def _bootstrap(fit: Fit, plan: Plan, setup: Setup) -> None:
    assert fit.table is not None
    request, estimator = fit.request, _check_names(setup.scenario.functional.bind(fit.table), setup)
    stream = DrawStream.bootstrap(estimator, request.seed)
    theta = stream.take(request.total) if fit.drawn is None else fit.drawn.theta
    _measure(fit, plan, setup, checked_bootstrap(estimator, stream, theta, request).chains, request.total)


def _aim(fit: Fit, setup: Setup, method: str) -> None:
    assert fit.table is not None
    functional = setup.scenario.functional
    fit.estimator = _check_names(functional.bind(fit.table), setup)
    fit.target = build_target(functional, fit.estimator, setup.prior, setup.likelihood(method))


def _pseudo_posterior(fit: Fit, plan: Plan, setup: Setup, weighed: tuple[np.ndarray, np.ndarray]) -> None:
    assert fit.estimator is not None
    pool = as_pool(*weighed)
    chains = checked_pseudo_posterior(fit.estimator, pool, setup.prior, fit.request).chains
    _measure(fit, plan, setup, chains, pool.effective)


def _measure(fit: Fit, plan: Plan, setup: Setup, chains: Chains, effective: float) -> None:
    draws = chains.draws.reshape(len(chains.draws), -1)
    indices, truths = (np.array(column) for column in zip(*setup.judged.values(), strict=True))
    parts = map(list, setup.regions.values())
    regions = [highest_density_region(draws[indices[part]], truths[part], plan.level) for part in parts]
    errors = draws[indices] - truths[:, None]
    named = dict(zip(setup.estimator.names, draws, strict=True))
    probability = 0.0 if setup.rule is None else float(setup.rule.condition.holds(named).mean())
    risks = np.vecdot(errors, errors) / errors.shape[1]
    fit.record(setup, errors.mean(axis=1).tolist(), risks.tolist(), regions, float(effective), probability)


def fit_alone(fits: list[Fit], plan: Plan, setup: Setup, task: Task) -> None:
    if task.method in ("tab", "bb"):
        for fit in fits:
            fit.attempt(_augmented if task.method == "tab" else _bootstrap, plan, setup)
            fit.drawn = None  # which frees its arrays
        return
    for fit in fits:
        fit.attempt(_aim, setup, task.method)
    waiting = [fit for fit in fits if not fit.error]
    targets = [fit.target for fit in waiting if fit.target]
    seeds = [fit.request.seed for fit in waiting]
    drawn = weigh_together(targets, seeds, plan.draws[task.method] * plan.chains, plan.batch_size(task.method))
    for fit, weighed in zip(waiting, drawn, strict=True):
        fit.attempt(_pseudo_posterior, plan, setup, weighed)
