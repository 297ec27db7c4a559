"""Markov chains on a mixture's parameters, with or without m."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.data.table import Table
from tajax.density.interface import Density
from tajax.functionals.interface import Estimator
from tajax.methods.analysis import Request
from tajax.numerics import random, runtime
from tajax.numerics.progress import progress
from tajax.numerics.runtime import Kernel, pytree
from tajax.numerics.status import Status
from tajax.proposals.mixture import Mixture
from tajax.proposals.mixture_gibbs import Parameters, Rows
from tajax.samplers import gibbs

SWEEPS_PER_CALL = 250
_FIRST_COMPONENTS = 6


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
    prior = mixture.prior
    values = jnp.nan_to_num(jnp.concatenate([rows.continuous, rows.codes, rows.responses]))

    def start(state: Array) -> Parameters:
        chances = random.uniform(random.words(random.branch(state, "seeds"), min(_FIRST_COMPONENTS, prior.components)))
        seeds = values[:, (chances * values.shape[1]).astype(int)]
        labels = jnp.argmin(jnp.sum((values[:, None] - seeds[..., None]) ** 2, axis=0), axis=0)
        flat = jax.tree.map(jnp.zeros_like, prior.draw(state))
        return prior.given((labels == jnp.arange(prior.components)[:, None]).astype(float), rows, flat, state)

    return jax.vmap(start)(states)


@dataclasses.dataclass
class MixtureChains:
    """Chains that can be run on, with or without m."""

    sweeper: MixtureSweeper
    position: gibbs.Position
    state: np.uint64
    swept: int = 0

    @classmethod
    def start(cls, mixture: Mixture, table: Table, estimator: Estimator, m: Density | None, request: Request) -> Self:
        repeats = slice(None) if table.counts is None else np.repeat(np.arange(len(table)), table.counts.astype(int))
        rows = mixture.rows_of({name: values[repeats] for name, values in table.columns.items()})
        states = np.array([random.stream(request.seed, "start", chain) for chain in range(request.chains)])
        unknown = np.full((request.chains, len(estimator.names)), np.nan)
        return cls(
            MixtureSweeper(mixture, rows, estimator.for_atoms(mixture.own_atoms), m),
            gibbs.Position(_scattered_starts(mixture, rows, states), unknown, np.full(request.chains, -np.inf)),
            random.stream(request.seed, "gibbs"),
        )

    def run(self, count: int, augmented: bool, label: str) -> tuple[gibbs.Position, np.ndarray, np.ndarray]:
        """`count` sweeps, as arrays (chains, count, ...)."""
        pieces, sweeper = [], runtime.to_device(self.sweeper)
        with progress(label, count) as advance:
            for _ in range(0, count, SWEEPS_PER_CALL):
                pieces.append(
                    gibbs.sweeps_kernel(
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
