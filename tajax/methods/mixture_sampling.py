"""The posterior under a mixture proposal."""

import collections
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.density.interface import Density
from tajax.errors import TajaxError, warn
from tajax.functionals.interface import Estimator
from tajax.methods.analysis import Request
from tajax.methods.further import Further
from tajax.methods.mixture_model import rule_for
from tajax.methods.mixture_prediction import predict, solve_on
from tajax.methods.model import Model
from tajax.methods.sampling import Sampled, resample
from tajax.methods.weighting import Weighting
from tajax.numerics import random, runtime
from tajax.numerics.progress import progress
from tajax.numerics.runtime import Kernel, pytree
from tajax.numerics.status import Status
from tajax.proposals.mixture import Mixture
from tajax.proposals.mixture_gibbs import Parameters, Rows
from tajax.results.diagnostics import r_hat
from tajax.samplers import gibbs
from tajax.samplers.interface import Chains, effective_by_lags

_SWEEPS_PER_CALL = 250
_FIRST_COMPONENTS = 6
_CHECKED_DRAWS = 16


@pytree
class MixtureSweeper(gibbs.Sweeper):
    mixture: Mixture
    rows: Rows
    estimator: Estimator
    m: Density | None

    def propose(self, parameters: Parameters, states: Array) -> Parameters:
        prior = self.mixture.prior
        return jax.vmap(
            lambda now, state: prior.given(prior.memberships(now, self.rows, state), self.rows, now, state)
        )(parameters, states)

    def evaluate(self, parameters: Parameters, states: Array) -> tuple[Array, Array, Array]:
        measure = self.mixture.measure(
            parameters, states, lambda columns: self.estimator.features(columns, float, False)
        )
        theta, status, _ = self.estimator.evaluate(measure, careful=True)
        log_m = jnp.zeros(len(states)) if self.m is None else self.m.log_density(theta)
        return theta.T, jnp.where(log_m < jnp.inf, log_m, -jnp.inf), status == Status.OK.value


@Kernel
def _scattered_starts(mixture: Mixture, rows: Rows, states: Array) -> Parameters:
    """Each chain starts from another split of the rows, about a few of them picked at random."""
    prior, values = mixture.prior, jnp.nan_to_num(jnp.concatenate([rows.continuous, rows.codes, rows.responses]))

    def start(state: Array) -> Parameters:
        chances = random.uniform(random.words(random.branch(state, "seeds"), min(_FIRST_COMPONENTS, prior.components)))
        seeds = values[:, (chances * values.shape[1]).astype(int)]
        labels = jnp.argmin(jnp.sum((values[:, None] - seeds[..., None]) ** 2, axis=0), axis=0)
        flat = jax.tree.map(jnp.zeros_like, prior.draw(state))
        return prior.given((labels == jnp.arange(prior.components)[:, None]).astype(float), rows, flat, state)

    return jax.vmap(start)(states)


@dataclasses.dataclass
class _Chains:
    """Chains that can be run on, with or without m."""

    sweeper: MixtureSweeper
    position: gibbs.Position
    state: np.uint64
    swept: int = 0

    def run(self, count: int, augmented: bool, label: str) -> tuple[gibbs.Position, np.ndarray, np.ndarray]:
        """`count` sweeps, as arrays (chains, count, ...)."""
        pieces, sweeper = [], runtime.to_device(self.sweeper)
        with progress(label, count) as advance:
            for _ in range(0, count, _SWEEPS_PER_CALL):
                pieces.append(
                    gibbs.sweeps_kernel(
                        sweeper,
                        self.position,
                        self.state,
                        np.int64(self.swept),
                        np.bool_(augmented),
                        length=_SWEEPS_PER_CALL,
                    )
                )
                self.position, self.swept = (
                    jax.tree.map(lambda path: path[-1], pieces[-1][0]),
                    self.swept + _SWEEPS_PER_CALL,
                )
                advance(_SWEEPS_PER_CALL)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count].swapaxes(0, 1), *pieces)

    def weigh_by(self, m: Density) -> None:
        self.sweeper = dataclasses.replace(self.sweeper, m=m)
        self.position = self.position._replace(log_m=np.full_like(self.position.log_m, -np.inf))


def _by_parameter(theta: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(theta, -1, 0))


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
    repeats = slice(None) if table.counts is None else np.repeat(np.arange(len(table)), table.counts.astype(int))
    rows = mixture.rows_of({name: values[repeats] for name, values in table.columns.items()})
    starts = _scattered_starts(
        mixture, rows, np.array([random.stream(request.seed, "start", chain) for chain in range(request.chains)])
    )
    chains = _Chains(
        MixtureSweeper(mixture, rows, estimator.for_atoms(mixture.own_atoms), weighting.m if weighting else None),
        gibbs.Position(
            starts, np.full((request.chains, len(estimator.names)), np.nan), np.full(request.chains, -np.inf)
        ),
        random.stream(request.seed, "gibbs"),
    )
    chains.run(max(settings.warmup, 1), False, "Warming up")
    augmented = weighting is not None and sampler in ("auto", "mh")
    # Even the augmented chain has use for some sweeps without m: they show where q must be good.
    path, moved, failed = chains.run(min(request.draws, 1000) if augmented else request.draws, False, "Sweeps")
    if np.isnan(path.theta).any():
        raise TajaxError(
            "The functional has no value on the mixture's draws. Make it defined for every real number, or use a "
            "DirichletProcess."
        )
    proposal = _by_parameter(path.theta)
    result, flat, pool = Chains(proposal, effective_by_lags(proposal)), proposal.reshape(len(proposal), -1), None
    chained, parameters = (
        proposal,
        jax.tree.map(
            lambda values: (
                values.reshape(-1, *values.shape[2:])
                if values.size
                else values.reshape(flat.shape[1], *values.shape[2:])
            ),
            path.parameters,
        ),
    )
    pool_parameters, used = parameters, "gibbs"
    if weighting is not None:
        pool = dataclasses.replace(
            weighting.pool(flat, request.seed), independent=float(result.effective.min() / flat.shape[1])
        )
        if augmented:
            path, moved, failed = _augmented_run(chains, weighting, settings.warmup // 2, request.draws)
            chained = _by_parameter(path.theta)
            result = Chains(chained, effective_by_lags(chained), float(moved.mean()))
            parameters = jax.tree.map(lambda values: values.reshape(request.total, *values.shape[2:]), path.parameters)
        else:
            result, used = resample(pool, sampler, request), f"gibbs, then {sampler}"
            parameters = jax.tree.map(lambda values: values[result.sources.ravel()], parameters)
    diagnostics = _diagnose(model, estimator, parameters, chained, result, failed)
    for extra, _, names in further.functionals:
        suited = mixture.with_rule(rule_for(extra), settings.nodes)
        values = solve_on(suited, extra, parameters).reshape(len(names), request.chains, -1)
        _quadrature_error(suited, settings.nodes, extra, parameters, values)
        result = result.with_rows(
            values,
            np.minimum(
                effective_by_lags(values),
                request.total if pool is None or augmented else pool.effective * pool.independent,
            ),
        )
        if pool is not None:
            flat = np.concatenate([flat, solve_on(suited, extra, pool_parameters)])
    arrays = {} if further.predictive is None else predict(mixture, further.predictive, parameters, request.seed)
    return Sampled(result, used, pool, flat, diagnostics, arrays)


def _augmented_run(
    chains: _Chains, weighting: Weighting, warmup: int, draws: int
) -> tuple[gibbs.Position, np.ndarray, np.ndarray]:
    chains.weigh_by(weighting.m)
    pilot = _by_parameter(chains.run(max(warmup, 100), True, "Warming up")[0].theta[:, 50:])
    sample = weighting.resampled(pilot.reshape(len(pilot), -1))
    if weighting.improved_for(sample):
        while weighting.improved_for(sample):
            pass
        chains.weigh_by(weighting.m)
        chains.run(_SWEEPS_PER_CALL, True, "Warming up")
    path, moved, failed = chains.run(draws, True, "Sweeps")
    if np.isneginf(path.log_m).any():
        raise TajaxError(
            "A chain did not find where the prior has mass. Widen the prior, check its units, or raise warmup."
        )
    weighting.judge(weighting.resampled(_by_parameter(path.theta).reshape(len(pilot), -1)))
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
