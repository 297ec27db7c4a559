"""How far weights can be tempered up before too few draws are effective."""

import jax.numpy as jnp

from tajax.engine.arrays import Array


def highest_power(log_weights: Array, powers: Array, share: float) -> tuple[Array, Array]:
    """The index of the first of the falling `powers` that leaves this share of the draws effective, or else the last,
    and the weights at that power. Draws of no weight do not count.
    """
    is_possible = log_weights > -jnp.inf
    weights = jnp.where(is_possible, jnp.exp(powers[:, None] * (log_weights - jnp.max(log_weights))), 0)
    is_enough = jnp.sum(weights, axis=1) ** 2 >= share * jnp.sum(is_possible) * jnp.sum(weights**2, axis=1)
    chosen = jnp.argmax(is_enough.at[-1].set(True))
    return chosen, weights[chosen]
