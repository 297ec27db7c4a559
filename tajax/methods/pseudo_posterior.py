"""What empirical likelihood and general Bayes share: a stand-in for the likelihood, times the prior."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.data.ties import collapse_ties
from tajax.density.interface import Density
from tajax.errors import TajaxError
from tajax.functionals.interface import UNBOUNDED, Equations, Estimator, Functional
from tajax.functionals.user_function import UserFunctional
from tajax.methods.analysis import Request, assemble, fitting, read_inputs, warn_of_few_draws
from tajax.methods.bootstrap import bootstrap_stream
from tajax.methods.priors import Prior, build_prior
from tajax.numerics import batching, random, runtime
from tajax.numerics.atoms import Columns
from tajax.numerics.progress import progress
from tajax.numerics.runtime import Kernel, pytree, static
from tajax.results.posterior import Posterior
from tajax.samplers import adaptive, metropolis
from tajax.samplers.interface import Chains, Pool

_DRAWS_PER_CALL = 2**12


@pytree
class Problem:
    """A functional's estimating equations on one data set, with their spread at the full-data solution."""

    equations: Equations
    columns: Columns  # each (rows, 1)
    counts: Any  # (rows,)
    solution: Any  # (unknowns,)
    covariance: Any  # of the solution
    variability: Any  # E[g gᵀ]


class PseudoLikelihood:
    """Subclasses are pytrees."""

    def log_likelihood(self, problem: Problem, unknowns: Array) -> Array:
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        return {}


@pytree
class Target(Density):
    """The pseudo-posterior of the unknowns, measured in standard errors from their solution."""

    problem: Problem
    likelihood: PseudoLikelihood
    prior: Density | None
    root: Any
    bounds: Any
    places: tuple[int, ...] = static()
    block: int = static()

    def unknowns(self, z: Array) -> Array:
        return self.problem.solution[:, None] + self.root @ z

    def log_density(self, theta: Array) -> Array:
        unknowns = self.unknowns(theta)
        reported = self.problem.equations.theta(unknowns)
        inside = jnp.all((reported > self.bounds[:, :1]) & (reported < self.bounds[:, 1:]), axis=0)
        log_prior = 0 if self.prior is None else self.prior.log_density(reported[np.array(self.places)])
        return jnp.where(inside, log_prior + self.likelihood.log_likelihood(self.problem, unknowns), -jnp.inf)


@Kernel
def _sandwich(equations: Equations, columns: Columns, counts: Array) -> tuple[Array, Array, Array]:
    shares = counts / jnp.sum(counts)

    def values(unknowns: Array) -> Array:
        return equations.values(columns, unknowns[:, None])[..., 0]

    solution = equations.start
    inverse = jnp.full((len(solution),) * 2, jnp.nan)
    if equations.is_smooth:
        inverse = jnp.linalg.inv(jax.jacfwd(lambda unknowns: values(unknowns) @ shares)(solution))
        solution -= inverse @ (values(solution) @ shares)  # a start may leave out what enters linearly
    variability = (values(solution) * shares) @ values(solution).T
    return solution, inverse @ variability @ inverse.T / jnp.sum(counts), variability


def _bootstrap_covariance(functional: Functional, estimator: Estimator, table: Table) -> np.ndarray:
    if isinstance(functional, UserFunctional) and getattr(functional, "targets", None) is not None:
        estimator = dataclasses.replace(functional, targets=None).bind(table, table)  # type: ignore[type-var]
    return np.atleast_2d(np.cov(bootstrap_stream(estimator, table, seed=0).take(1000)))


def build_target(
    functional: Functional,
    estimator: Estimator,
    table: Table,
    prior: Prior | None,
    likelihood_for: Callable[[Problem], PseudoLikelihood],
) -> Target:
    equations, rows = estimator.equations(), collapse_ties(table)
    if equations is None:
        raise TajaxError(
            f"A functional of the kind {functional.kind!r} has no estimating equations or loss. Use tajax.fit or the "
            "bootstrap."
        )
    if prior is not None and (prior.discrete or prior.whole_shares):
        raise TajaxError("This method needs a continuous prior on parameters that vary freely. Use tajax.fit.")
    columns = {name: values[:, None] for name, values in rows.columns.items()}
    counts = np.ones(len(rows)) if rows.counts is None else rows.counts
    solution, covariance, variability = _sandwich(equations, columns, counts)
    if not equations.is_smooth:
        covariance = _bootstrap_covariance(functional, estimator, table)
    spread = np.sqrt(np.abs(np.diag(covariance)))
    if (
        not np.all(np.isfinite(spread) & (spread > 0))
        or np.linalg.eigvalsh(covariance / spread / spread[:, None])[0] < 1e-13
    ):
        raise TajaxError(
            "The estimating equations do not vary in every direction on these data, so this method has no posterior. "
            "It needs more distinct rows than unknowns; tajax.fit with a base does not."
        )
    problem = Problem(equations, columns, counts, solution, covariance, variability)
    budget = 2**15 if runtime.on_cpu() else 2**24
    block = int(
        np.clip(
            2 ** np.floor(np.log2(max(budget / (len(rows) * len(solution)), 1))), 1, 256 if runtime.on_cpu() else 1024
        )
    )
    return Target(
        problem,
        likelihood_for(problem),
        None if prior is None else prior.density,
        np.linalg.cholesky(covariance),
        np.array(estimator.bounds(lambda _: UNBOUNDED), float),
        () if prior is None else prior.places,
        block,
    )


@Kernel
def _tune(target: Target, state: Array) -> adaptive.StudentProposal:
    start = adaptive.StudentProposal.standard(len(target.root))
    return adaptive.tune(target, start, random.branch(state, "tune"), block=target.block)


@Kernel
def _draw(target: Target, state: Array, proposal: adaptive.StudentProposal, first: Array) -> tuple[Array, Array]:
    states = random.word(state, first + jnp.arange(_DRAWS_PER_CALL))
    z, log_weights = adaptive.weighted_draws(target, proposal, states, target.block)
    return target.problem.equations.theta(target.unknowns(z)), log_weights


def propose_together(
    targets: Sequence[Target], seeds: Sequence[int], count: int, batch: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Tune a proposal for each target, and draw from it: θ and log weights. Alike targets share kernel calls."""
    arguments = [(target, random.stream(seed, "pseudo-posterior")) for target, seed in zip(targets, seeds, strict=True)]
    results: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for group in batching.alike(arguments):
        stacked = runtime.to_device(batching.stack([arguments[place] for place in group], batch))
        tuned = (*stacked, runtime.to_device(batching.over_datasets(_tune)(stacked)))
        pieces = []
        with progress("Drawing", count) as advance:
            for piece in runtime.parallel_map(
                lambda first, tuned=tuned: batching.over_datasets(_draw)(tuned, np.int64(first)),  # type: ignore[misc]
                range(0, count, _DRAWS_PER_CALL),
            ):
                pieces.append(piece)
                advance(_DRAWS_PER_CALL)
        theta, log_weights = (np.concatenate(part, axis=-1)[..., :count] for part in zip(*pieces, strict=True))
        results |= {place: (theta[index], log_weights[index]) for index, place in enumerate(group)}
    return [results[place] for place in range(len(targets))]


def as_pool(theta: np.ndarray, log_weights: np.ndarray) -> Pool:
    if log_weights.max() == -np.inf:
        raise TajaxError("The prior has no mass where the posterior lies. Widen the prior, and check its units.")
    return Pool(theta, log_weights)


def pseudo_posterior(
    method: str,
    likelihood_for: Callable[[Problem], PseudoLikelihood],
    data: Any,
    functional: Functional,
    prior: Any,
    request: Request,
    missing: str,
    counts: str | None,
) -> Posterior:
    with fitting() as messages:
        table, functional, _ = read_inputs(data, functional, missing, counts)
        estimator = functional.bind(table, table)
        request.check_memory(len(estimator.names))
        traced = None if prior is None else build_prior(prior, estimator.names)
        target = build_target(functional, estimator, table, traced, likelihood_for)
        pool = as_pool(*propose_together([target], [request.seed], request.total, batch=1)[0])
        result: Chains = metropolis.sample(pool, request.chains, request.draws, request.seed)
        warn_of_few_draws(
            result, request, "The posterior is far from elliptical. Raise draws, or use fewer parameters."
        )
        settings = {"prior": traced and traced.description, "sampler": "mh"} | target.likelihood.describe()
        return assemble(method, functional, estimator, table, request, result, settings, {}, messages)
