"""Markov chains on a mixture's parameters, with or without m."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from tajax.augmentation.weighting import Weighting
from tajax.density.interface import Density
from tajax.draws.request import Request
from tajax.engine import random, runtime
from tajax.engine.arrays import Array
from tajax.engine.kernel import Kernel
from tajax.engine.padding import padded_rows
from tajax.engine.progress import progress
from tajax.engine.runtime import pytree
from tajax.engine.status import Status
from tajax.proposals.mixture import augmented_gibbs
from tajax.proposals.mixture.blocked_gibbs import Observations, Parameters
from tajax.proposals.mixture.process import Mixture
from tajax.recipes.estimator import Estimator
from tajax.recipes.recipe import Recipe, Report
from tajax.recipes.stage import Solution

SWEEPS_PER_CALL = 250
_FIRST_COMPONENTS = 6


class MixtureSolver(NamedTuple):
    mixture: Mixture
    recipe: Recipe
    report: Report

    @classmethod
    def of(cls, mixture: Mixture, estimator: Estimator) -> "MixtureSolver":
        return cls(mixture, estimator.prepared(None, mixture.own_atoms), estimator.report)

    def solve(self, parameters: Parameters, states: Array) -> Solution:
        measure = self.mixture.measure(parameters, states, self.recipe.featuriser(safeguarded=True))
        return self.report(self.recipe.solve(measure, safeguarded=True), jnp)


@pytree
class MixtureSweeper(augmented_gibbs.Sweeper[Parameters]):
    solver: MixtureSolver
    rows: Observations
    m: Density | None
    indices: Array  # of the parameters that m takes

    def propose(self, parameters: Parameters, states: Array) -> Parameters:
        prior = self.solver.mixture.prior
        return jax.vmap(
            lambda now, state: prior.given(prior.memberships(now, self.rows, state), self.rows, now, state)
        )(parameters, states)

    def evaluate(self, parameters: Parameters, states: Array) -> tuple[Array, Array, Array]:
        theta, status, _ = self.solver.solve(parameters, states)
        log_m = jnp.zeros(len(states)) if self.m is None else self.m.log_density(theta[self.indices])
        return theta.T, jnp.where(log_m < jnp.inf, log_m, -jnp.inf), status == Status.OK.value


@Kernel
def _scattered_starts(mixture: Mixture, rows: Observations, states: Array) -> Parameters:
    """Each chain starts from another split of the rows, about a few of them picked at random."""
    prior = mixture.prior
    values = jnp.nan_to_num(jnp.concatenate([rows.continuous, rows.codes, rows.responses]))

    def start(state: Array) -> Parameters:
        chances = random.uniform(random.words(random.branch(state, "seeds"), min(_FIRST_COMPONENTS, prior.components)))
        seeds = values[:, (chances * jnp.sum(rows.present)).astype(int)]
        labels = jnp.argmin(jnp.sum((values[:, None] - seeds[..., None]) ** 2, axis=0), axis=0)
        flat = jax.tree.map(jnp.zeros_like, prior.draw(state))
        return prior.given((labels == jnp.arange(prior.components)[:, None]).astype(float), rows, flat, state)

    return jax.vmap(start)(states)


@dataclasses.dataclass
class MixtureChains:
    """Chains that can be run on, with or without m."""

    sweeper: MixtureSweeper
    position: augmented_gibbs.Position
    state: np.uint64
    swept: int = 0

    @classmethod
    def start(cls, mixture: Mixture, estimator: Estimator, weighting: Weighting | None, request: Request) -> Self:
        table, count = estimator.table, estimator.table.observations
        columns = np.repeat(list(table.columns.values()), 1 if table.counts is None else table.counts.astype(int), 1)
        padding = (0, padded_rows(count, is_fine=True) - count)
        rows = mixture.observations(np.pad(columns, ((0, 0), padding), "edge"), np.pad(np.ones(count), padding))
        m, indices = (weighting.m, weighting.indices) if weighting else (None, ())
        states = np.array([random.stream(request.seed, "start", chain) for chain in range(request.chains)])
        unknown = np.full((request.chains, len(estimator.names)), np.nan)
        return cls(
            MixtureSweeper(MixtureSolver.of(mixture, estimator), rows, m, np.array(indices, int)),
            augmented_gibbs.Position(
                _scattered_starts(mixture, rows, states), unknown, np.full(request.chains, -np.inf)
            ),
            random.stream(request.seed, "gibbs"),
        )

    def run(self, count: int, augmented: bool, label: str) -> tuple[augmented_gibbs.Position, np.ndarray, np.ndarray]:
        """`count` sweeps, as arrays (chains, count, ...)."""
        pieces, sweeper = [], runtime.to_device(self.sweeper)
        with progress(label, count) as advance:
            for _ in range(0, count, SWEEPS_PER_CALL):
                pieces.append(
                    augmented_gibbs.sweeps_kernel(
                        sweeper,
                        self.position,
                        self.state,
                        np.int64(self.swept),
                        np.bool_(augmented),
                        length=SWEEPS_PER_CALL,
                    )
                )
                self.position = jax.tree.map(lambda path: path[-1], pieces[-1][0])
                self.swept = self.swept + SWEEPS_PER_CALL
                advance(SWEEPS_PER_CALL)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count].swapaxes(0, 1), *pieces)

    def weigh_by(self, m: Density) -> None:
        self.sweeper = dataclasses.replace(self.sweeper, m=m)
        self.position = self.position._replace(log_m=np.full_like(self.position.log_m, -np.inf))
