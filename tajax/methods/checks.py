"""The checks of a finished fit. `fit`, `fit_each`, `study` and the competitors all end here.

A batch spares a data set these steps only if `batches/screening.py` shows that they would have nothing to say. So a
new check needs a screen there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tajax.augmentation.checks import refuse_point_masses, warn_of_a_missed_spike, warn_of_an_unseen_mode
from tajax.augmentation.model import Model
from tajax.augmentation.priors import Prior
from tajax.augmentation.weighting import Weighting
from tajax.data.table import Table
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.errors import collecting_warnings, warn
from tajax.proposals.mixture.model import MixtureModel
from tajax.proposals.posterior import ALONG_THE_CURVE, ProposalPosterior, Sampled
from tajax.recipes.arithmetic_checks import check_arithmetic
from tajax.recipes.estimator import Estimator
from tajax.results.certainty import warn_of_certainty
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.samplers import metropolis
from tajax.samplers.pool import Chains, Pool
from tajax.stages.few_clusters import warn_of_few_units

_CONFLICT = (
    "The prior is much narrower than the data's information, or disagrees with the data. Check the prior and its "
    'units, and use sampler="auto" or "smc". For a PythonEstimator, raise draws.'
)
_BEYOND = "The prior lies where even tilted draws are few. Check the prior and its units, or raise draws."
_SLOW_MIXING = "The sampler moves slowly under this prior. Raise draws, or widen the prior."
_NOT_ELLIPTICAL = "The posterior is far from elliptical. Raise draws, or use fewer parameters."


class Checked(NamedTuple):
    """A posterior's draws, of which every doubt has been raised."""

    chains: Chains
    diagnostics: dict[str, object]


def check_prior_suits(model: Model, prior: Prior | None, sampler: str) -> None:
    if sampler != "auto" or isinstance(model, MixtureModel):
        refuse_point_masses(prior, 'sampler="auto" and a Dirichlet process')


def checked_fit(
    model: Model,
    proposed: ProposalPosterior,
    prior: Prior | None,
    m: Weighting | None,
    request: Request,
    further: Sequence[Estimator] = (),
) -> tuple[Sampled, Checked]:
    """Sample the θ-augmented posterior, and check it."""
    check_prior_suits(model, prior, proposed.sampler)
    sampled, estimator = proposed.sample(m), proposed.estimator
    proposed.check_arithmetic(sampled)
    diagnostics = _check_sampling(sampled, estimator.table, request)
    draws = sampled.chains.draws
    if sampled.sampler == ALONG_THE_CURVE:  # draws that a spike made equal are no sign of degenerate data
        draws = sampled.unweighted
    facts = _check_estimators([estimator, *further], draws, prior)
    return sampled, Checked(sampled.chains, facts | diagnostics)


def checked_bootstrap(estimator: Estimator, stream: DrawStream, theta: np.ndarray, request: Request) -> Checked:
    check_arithmetic(estimator, theta)
    stream.warn_of_failures()
    facts = _check_estimators([estimator], theta, None)
    return Checked(Chains.independent(theta, request.chains), facts | stream.report())


def checked_pseudo_posterior(estimator: Estimator, pool: Pool, prior: Prior | None, request: Request) -> Checked:
    chains = metropolis.sample(pool, request.chains, request.draws, request.seed)
    warn_of_few_draws(chains.effective.min(), request, _NOT_ELLIPTICAL)
    return Checked(chains, _check_estimators([estimator], chains.draws, prior))


def warn_of_few_draws(least: float, request: Request, mend: str = _CONFLICT) -> None:
    """Given the least of the parameters' effective draws."""
    if least < FEWEST_EFFECTIVE:
        mend = "Raise draws." if least > request.total / 10 else mend
        warn(f"Only {least:,.0f} of {request.total:,} draws are effective, so the summary is unreliable. {mend}")


def _check_sampling(sampled: Sampled, table: Table, request: Request) -> dict[str, object]:
    """Warn of whatever is doubtful in the weights, and return their diagnostics."""
    chains, weighting, pool = sampled.chains, sampled.weighting, sampled.pool
    mend = _CONFLICT if sampled.is_resampled else _SLOW_MIXING
    if sampled.sampler == ALONG_THE_CURVE:
        mend = _BEYOND
    warn_of_few_draws(chains.effective.min(), request, mend)
    if weighting is None or pool is None:
        return sampled.diagnostics
    diagnostics = sampled.diagnostics | ({"pareto_k": pool.pareto_k} if sampled.is_resampled else {})
    diagnostics |= weighting.report(table)
    if sampled.sampler == ALONG_THE_CURVE:  # which has seen all of the prior
        return diagnostics
    warn_of_a_missed_spike(weighting.prior, pool.theta, weighting.model.estimator.names)
    if chains.effective.min() >= FEWEST_EFFECTIVE and not sampled.has_no_far_peak:
        warn_of_an_unseen_mode(weighting.prior, pool, chains.draws, weighting.model.estimator.names)
    return diagnostics


def _check_estimators(estimators: Sequence[Estimator], draws: np.ndarray, prior: Prior | None) -> dict[str, object]:
    """Warn of intervals that are too narrow, and return the first estimator's facts, which may warn too.

    The former come in one warning, as one row that decides a parameter often leaves another with no spread at all.
    """
    names = [name for each in estimators for name in each.names]
    with_prior = [names[index] for index in prior.indices] if prior else []
    table = estimators[0].table
    with collecting_warnings(quiet=True) as few_units:
        explained = {name for each in estimators for name in warn_of_few_units(each, with_prior)}
    with collecting_warnings(quiet=True) as no_spread:
        if rest := [index for index, name in enumerate(names) if name not in explained]:
            draws = draws[rest] if explained else draws
            warn_of_certainty([names[index] for index in rest], draws, table.columns.values(), table.observations)
    if no_spread or few_units:
        warn(" ".join(no_spread + few_units))
    return estimators[0].facts()
