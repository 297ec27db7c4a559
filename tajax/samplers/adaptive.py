"""A multivariate t that tunes itself to a target density, for the independence sampler.

Each round draws from it, tempers the importance weights until enough of them count, and matches
their mean and covariance. That walks to a distant target and closes in on a narrow one.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.density.interface import Density
from tajax.engine import random
from tajax.engine.arrays import Array
from tajax.engine.runtime import pytree
from tajax.samplers.temperature import highest_power

_MOST_ROUNDS = 40
_EFFECTIVE_SHARE = 0.15


@pytree
class StudentT:
    centre: Array
    root: Array  # a Cholesky factor of the scale matrix

    @classmethod
    def standard(cls, size: int) -> "StudentT":
        return cls(np.zeros(size), np.eye(size))

    def draw(self, states: Array) -> tuple[Array, Array]:
        """Points (size, draws), and their log density up to a constant."""
        size = len(self.centre)
        freedom = 4 + size  # heavy tails waste more draws as the dimension grows
        stretch = lax.rsqrt(random.gamma(random.branch(states, "scale"), freedom / 2) * (2 / freedom))
        t = random.normal(random.words(states, size)) * stretch
        return self.centre[:, None] + self.root @ t, -(freedom + size) / 2 * jnp.log1p(jnp.sum(t * t, axis=0) / freedom)


def weighted_draws(target: Density, student: StudentT, states: Array, block: int) -> tuple[Array, Array]:
    """A point for each state, a multiple of `block` of them, with its log importance weight."""
    points, log_student = student.draw(states)
    blocks = points.reshape(len(points), -1, block).swapaxes(0, 1)
    log_target = lax.map(target.log_density, blocks).reshape(-1)
    return points, jnp.where(jnp.isnan(log_target), -jnp.inf, log_target - log_student)


def _tempered(log_weights: Array) -> tuple[Array, Array]:
    """Normalised weights at the highest power that leaves enough of the possible draws effective, and that power."""
    powers = 2.0 ** -jnp.arange(0, 40, 0.5)
    chosen, weights = highest_power(log_weights, powers, _EFFECTIVE_SHARE)
    return weights / jnp.sum(weights), powers[chosen]


def tune(target: Density, student: StudentT, state: Array, *, block: int) -> StudentT:
    size = len(student.centre)
    count = -(-max(1024, 128 * size) // block) * block

    def one_round(carry: tuple[Array, Array, StudentT]) -> tuple[Array, Array, StudentT]:
        number, stable_rounds, student = carry
        states = random.word(random.word(state, number), jnp.arange(count))
        points, log_weights = weighted_draws(target, student, states, block)
        weights, power = _tempered(log_weights)
        centre = points @ weights
        deviations = points - centre[:, None]
        # With few effective draws for the dimension, keep more of the old shape.
        trust = 1 / (1 + size**2 * jnp.sum(weights**2))
        covariance = trust * (deviations * weights) @ deviations.T + (1 - trust) * student.root @ student.root.T
        # If no draw was possible, look further afield.
        none_possible = ~jnp.any(log_weights > -jnp.inf)
        tuned = StudentT(
            jnp.where(none_possible, student.centre, centre),
            jnp.where(none_possible, 1.3 * student.root, jnp.linalg.cholesky(covariance)),
        )
        calm = ~none_possible & (power == 1) & (jnp.sum(weights**2) * count * _EFFECTIVE_SHARE <= 1)
        return number + 1, jnp.where(calm, stable_rounds + 1, 0), tuned

    start = (jnp.int32(0), jnp.int32(0), student)
    return lax.while_loop(lambda carry: (carry[0] < _MOST_ROUNDS) & (carry[1] < 2), one_round, start)[2]
