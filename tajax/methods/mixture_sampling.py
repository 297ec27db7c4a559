"""The posterior under a mixture proposal."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from tajax.data.table import Table
from tajax.errors import TajaxError, warn
from tajax.functionals.interface import Estimator
from tajax.methods.analysis import Request
from tajax.methods.further import Further
from tajax.methods.mixture_chains import SWEEPS_PER_CALL, MixtureChains
from tajax.methods.mixture_model import rule_for
from tajax.methods.mixture_prediction import predict, solve_on
from tajax.methods.model import Model
from tajax.methods.sampling import Sampled, resample
from tajax.methods.weighting import Weighting
from tajax.numerics.status import Status
from tajax.proposals.mixture import Mixture
from tajax.proposals.mixture_gibbs import Parameters
from tajax.results.diagnostics import r_hat
from tajax.samplers import gibbs
from tajax.samplers.interface import Chains, effective_by_lags

_CHECKED_DRAWS = 16


def _by_parameter(theta: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(theta, -1, 0))


def _chains_joined(parameters: Parameters) -> Parameters:
    count = np.prod(parameters.weights.shape[:2])
    return jax.tree.map(lambda values: values.reshape(count, *values.shape[2:]), parameters)


def sample_mixture(
    model: Model,
    table: Table,
    estimator: Estimator,
    further: Further,
    weighting: Weighting | None,
    sampler: str,
    request: Request,
) -> Sampled:
    if sampler == "smc":
        raise TajaxError(
            'Sequential Monte Carlo moves the weights of a DirichletProcess. For a mixture, use sampler="auto".'
        )
    mixture, settings = model.process, model.proposal
    request.check_memory(len(estimator.names) + settings.components * (len(table.columns) + 1) ** 2 // 3)
    chains = MixtureChains.start(mixture, table, estimator, weighting.m if weighting else None, request)
    chains.run(max(settings.warmup, 1), False, "Warming up")
    augmented = weighting is not None and sampler in ("auto", "mh")
    # Even the augmented chain has use for some sweeps without m: they show where q must be good.
    path, moved, failed = chains.run(min(request.draws, 1000) if augmented else request.draws, False, "Sweeps")
    if np.isnan(path.theta).any():
        raise TajaxError(
            "The functional has no value on the mixture's draws. Make it defined for every real number, or use a "
            "DirichletProcess."
        )
    chained = _by_parameter(path.theta)
    flat, result = chained.reshape(len(chained), -1), Chains(chained, effective_by_lags(chained))
    parameters = pool_parameters = _chains_joined(path.parameters)
    pool, used = None, "gibbs"
    if weighting is not None:
        pool = dataclasses.replace(
            weighting.pool(flat, request.seed), independent=float(result.effective.min() / flat.shape[1])
        )
        if augmented:
            path, moved, failed = _augmented_run(chains, weighting, settings.warmup // 2, request.draws)
            chained = _by_parameter(path.theta)
            result = Chains(chained, effective_by_lags(chained), float(moved.mean()))
            parameters = _chains_joined(path.parameters)
        else:
            result, used = resample(pool, sampler, request), f"gibbs, then {sampler}"
            parameters = jax.tree.map(lambda values: values[result.sources.ravel()], parameters)
    diagnostics = _diagnose(model, estimator, parameters, chained, result, failed)
    for extra, _, names in further.functionals:
        suited = mixture.with_rule(rule_for(extra), settings.nodes)
        values = solve_on(suited, extra, parameters).reshape(len(names), request.chains, -1)
        _quadrature_error(suited, settings.nodes, extra, parameters, values)
        most = request.total if pool is None or augmented else pool.effective * pool.independent
        result = result.with_rows(values, np.minimum(effective_by_lags(values), most))
        if pool is not None:
            flat = np.concatenate([flat, solve_on(suited, extra, pool_parameters)])
    arrays = {} if further.predictive is None else predict(mixture, further.predictive, parameters, request.seed)
    return Sampled(result, used, pool, flat, diagnostics, arrays)


def _augmented_run(
    chains: MixtureChains, weighting: Weighting, warmup: int, draws: int
) -> tuple[gibbs.Position, np.ndarray, np.ndarray]:
    chains.weigh_by(weighting.m)
    pilot = _by_parameter(chains.run(max(warmup, 100), True, "Warming up")[0].theta[:, 50:])
    sample = weighting.to_judge(pilot.reshape(len(pilot), -1))
    if weighting.improved_for(sample):
        while weighting.improved_for(sample):
            pass
        chains.weigh_by(weighting.m)
        chains.run(SWEEPS_PER_CALL, True, "Warming up")
    path, moved, failed = chains.run(draws, True, "Sweeps")
    if np.isneginf(path.log_m).any():
        raise TajaxError(
            "A chain did not find where the prior has mass. Widen the prior, check its units, or raise warmup."
        )
    weighting.judge(weighting.to_judge(_by_parameter(path.theta).reshape(len(pilot), -1)))
    return path, moved, failed


def _diagnose(
    model: Model, estimator: Estimator, parameters: Parameters, chained: np.ndarray, result: Chains, failed: np.ndarray
) -> dict[str, Any]:
    mixture, settings = model.process, model.proposal
    last_weight = float(parameters.weights[:, -1].mean())
    if last_weight > 0.005:
        warn(
            f"The mixture is truncated too early: its last component holds {last_weight:.1%} of the weight. Raise "
            f"components above {settings.components}."
        )
    if (worst := max(map(r_hat, chained))) > 1.05:
        warn(
            f"The chains disagree (R-hat {worst:.2f}), so they have not found the whole posterior. Raise warmup and "
            "draws, or widen the prior."
        )
    if failed.mean() > 1e-3:
        warn(
            f"The functional had no value in {failed.mean():.1%} of the moves, which were rejected. Make it defined "
            "for every real number."
        )
    return {
        "solves": failed.size,
        "failed_solves": dict(+collections.Counter({Status.NOT_CONVERGED.message: int(failed.sum())})),
        "last_component_weight": last_weight,
        "quadrature_error": _quadrature_error(mixture, settings.nodes, estimator, parameters, result.draws),
    }


def _quadrature_error(
    mixture: Mixture, nodes: int, estimator: Estimator, parameters: Parameters, draws: np.ndarray
) -> float:
    """How far a much finer rule moves a few of the draws, in posterior sds."""
    if mixture.nodes.is_exact:
        return 0.0
    some = jax.tree.map(lambda values: values[np.linspace(0, len(values) - 1, _CHECKED_DRAWS).astype(int)], parameters)
    finer = mixture.with_rule("rough", (16 if len(mixture.centres) > 1 else 64) * nodes)
    gaps = solve_on(finer, estimator, some) - solve_on(mixture, estimator, some)
    error = float(np.max(np.sqrt(np.mean(gaps**2, axis=1)) / np.maximum(draws.std(axis=(1, 2)), 1e-300)))
    if error > 0.1:
        warn(
            f"The atoms that stand in for the mixture move {estimator.names[0]} by {error:.2g} of its posterior sd. "
            "Raise nodes, or use a DirichletProcess."
        )
    return error
