"""What empirical likelihood and general Bayes share: a stand-in for the likelihood, times the prior."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from tajax.augmentation.priors import Prior, build_prior
from tajax.data.table import refuse_a_design
from tajax.data.ties import collapse_ties
from tajax.density.interface import Density
from tajax.draws.request import Request
from tajax.draws.stream import DrawStream
from tajax.engine import batching, random, runtime
from tajax.engine.arrays import UNBOUNDED, Array
from tajax.engine.atoms import Inputs
from tajax.engine.kernel import Kernel
from tajax.engine.padding import pad
from tajax.engine.progress import progress
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError
from tajax.functionals.interface import Functional
from tajax.io.loading import Selection
from tajax.methods.analysis import assemble, fitting, read_data
from tajax.methods.checks import checked_pseudo_posterior
from tajax.recipes.equations import Equations
from tajax.recipes.estimator import Estimator
from tajax.results.posterior import Posterior
from tajax.samplers import adaptive
from tajax.samplers.pool import Pool

_DRAWS_PER_CALL = 2**12


@pytree
class Problem:
    """A recipe's estimating equations on one data set, with their spread at the full-data solution."""

    equations: Equations
    rows: Inputs
    counts: Array  # (rows,); 0 for the padding
    solution: Array  # (unknowns,)
    covariance: Array  # of the solution
    variability: Array  # E[g gᵀ]


class PseudoLikelihood:
    """Subclasses are pytrees."""

    def log_likelihood(self, problem: Problem, unknowns: Array) -> Array:
        raise NotImplementedError

    def describe(self) -> dict[str, object]:
        return {}


LikelihoodFor: TypeAlias = Callable[[Problem, Estimator], PseudoLikelihood]


@pytree
class Target(Density):
    """The pseudo-posterior of the unknowns, measured in standard errors from their solution."""

    problem: Problem
    likelihood: PseudoLikelihood
    prior: Density | None
    indices: Array  # of the parameters that have the prior
    root: Array
    bounds: Array
    block: int = static()

    def unknowns(self, z: Array) -> Array:
        return self.problem.solution[:, None] + self.root @ z

    def log_density(self, theta: Array) -> Array:
        equations, unknowns = self.problem.equations, self.unknowns(theta)
        reported = equations.theta(unknowns)
        inside = jnp.all((reported > self.bounds[:, :1]) & (reported < self.bounds[:, 1:]), axis=0)
        log_prior = 0 if self.prior is None else self.prior.log_density(reported[self.indices])
        log_likelihood = self.likelihood.log_likelihood(self.problem, unknowns)
        return jnp.where(inside, log_prior + equations.log_jacobian(unknowns) + log_likelihood, -jnp.inf)


@Kernel
def _sandwich(equations: Equations, rows: Inputs, counts: Array) -> tuple[Array, Array, Array]:
    shares = counts / jnp.sum(counts)

    def values(unknowns: Array) -> Array:
        return equations.values(rows, unknowns[:, None])[..., 0]

    def newton_step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = jnp.linalg.inv(jax.jacfwd(lambda unknowns: values(unknowns) @ shares)(carry[0]))
        return carry[0] - inverse @ (values(carry[0]) @ shares), inverse

    solution = equations.start
    inverse = jnp.full((len(equations.start),) * 2, jnp.nan)
    if equations.is_smooth:  # a start may leave out what enters linearly
        solution, inverse = jax.lax.fori_loop(0, 2, newton_step, (solution, inverse))
    variability = (values(solution) * shares) @ values(solution).T
    return solution, inverse @ variability @ inverse.T / jnp.sum(counts), variability


def build_target(
    functional: Functional, estimator: Estimator, prior: Prior | None, likelihood_for: LikelihoodFor
) -> Target:
    refuse_a_design(estimator.table, "Empirical likelihood, like general Bayes,")
    if estimator.free_parameters < len(estimator.names):
        raise TajaxError(
            "Empirical likelihood and general Bayes need parameters that vary independently, and some of these follow "
            "from the others. Use fit or the Bayesian bootstrap."
        )
    if (equations := Equations.of(estimator)) is None:
        raise TajaxError(
            f"A functional of the kind {functional.kind!r} has no estimating equations or loss. Use tajax.fit or the "
            "bootstrap."
        )
    if prior is not None and (prior.discrete or prior.whole_shares):
        raise TajaxError("This method needs a continuous prior on parameters that vary freely. Use tajax.fit.")
    rows = estimator.rows(collapse_ties(estimator.table))
    counts = pad(np.ones(int(rows.count)), rows.size) if rows.counts is None else rows.counts
    solution, covariance, variability = _sandwich(equations, rows.inputs, counts)
    if not equations.is_smooth:
        covariance = np.atleast_2d(np.cov(DrawStream.bootstrap(estimator.of_all_unknowns(), seed=0).take(1000)))
    spread = np.sqrt(np.abs(np.diag(covariance)))
    if (
        not np.all(np.isfinite(spread) & (spread > 0))
        or np.linalg.eigvalsh(covariance / spread / spread[:, None])[0] < 1e-13
    ):
        raise TajaxError(
            "The estimating equations do not vary in every direction on these data, so this method has no posterior. "
            "It needs more distinct rows than unknowns; tajax.fit with a base does not."
        )
    problem = Problem(equations, rows.inputs, counts, solution, covariance, variability)
    budget, most = (2**15, 256) if runtime.on_cpu() else (2**24, 1024)
    return Target(
        problem,
        likelihood_for(problem, estimator),
        prior.density if prior else None,
        np.array(prior.indices if prior else (), int),
        np.linalg.cholesky(covariance),
        estimator.bounds(lambda _: UNBOUNDED),
        min(2 ** int(np.log2(max(budget / (rows.size * len(solution)), 1))), most),
    )


@Kernel
def _tune(target: Target, state: Array) -> adaptive.StudentT:
    start = adaptive.StudentT.standard(len(target.root))
    return adaptive.tune(target, start, random.branch(state, "tune"), block=target.block)


@Kernel
def _draw(target: Target, state: Array, student: adaptive.StudentT, first: Array) -> tuple[Array, Array]:
    states = random.word(state, first + jnp.arange(_DRAWS_PER_CALL))
    z, log_weights = adaptive.weighted_draws(target, student, states, target.block)
    return target.problem.equations.theta(target.unknowns(z)), log_weights


def weigh_together(
    targets: Sequence[Target], seeds: Sequence[int], count: int, batch: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Tune a Student t to each target, and draw from it: θ and log weights. Alike targets share kernel calls."""
    arguments = [(target, random.stream(seed, "pseudo-posterior")) for target, seed in zip(targets, seeds, strict=True)]
    results: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def draw(group: list[int]) -> list[np.ndarray]:
        stacked = runtime.to_device(batching.stack([arguments[index] for index in group], batch))
        tuned = (*stacked, runtime.to_device(batching.over_datasets(_tune)(stacked)))
        pieces = []
        firsts = np.arange(0, count, _DRAWS_PER_CALL)
        with progress("Drawing", count) as advance:
            for piece in runtime.parallel_map(lambda first: batching.over_datasets(_draw)(tuned, first), firsts):
                pieces.append(piece)
                advance(_DRAWS_PER_CALL)
        return [np.concatenate(part, axis=-1)[..., :count] for part in zip(*pieces, strict=True)]

    for group in batching.alike(arguments):
        results |= dict(zip(group, zip(*draw(group), strict=True), strict=False))
    return [results[index] for index in range(len(targets))]


def as_pool(theta: np.ndarray, log_weights: np.ndarray) -> Pool:
    if log_weights.max() == -np.inf:
        raise TajaxError("The prior has no mass where the posterior lies. Widen the prior, and check its units.")
    return Pool(theta, log_weights)


def pseudo_posterior(
    method: str,
    likelihood_for: LikelihoodFor,
    data: object,
    functional: Functional,
    prior: object,
    request: Request,
    selection: Selection,
) -> Posterior:
    with fitting() as messages:
        table, functional, _ = read_data(data, functional, selection)
        estimator = functional.bind(table)
        request.check_memory(len(estimator.names))
        p = None if prior is None else build_prior(prior, estimator.names)
        target = build_target(functional, estimator, p, likelihood_for)
        pool = as_pool(*weigh_together([target], [request.seed], request.total, batch=1)[0])
        checked = checked_pseudo_posterior(estimator, pool, p, request)
        settings = {"prior": p and p.description, "sampler": "mh", **target.likelihood.describe()}
        return assemble(method, functional, estimator, request, checked, settings, messages, selection)
