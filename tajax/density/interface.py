"""What every density offers."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array
from tajax.engine.blocking import map_draws
from tajax.engine.fusion import materialise

TAIL_DRAWS = 10  # beyond its last ten draws, an estimate is an extrapolation
MOST_WITHOUT_A_KERNEL = 2**18  # draws; for fewer, compiling one more kernel costs more than it saves


class Density:
    """A log density, or log mass function, of θ (parameters, draws). Subclasses are pytrees."""

    def log_density(self, theta: Array) -> Array:
        raise NotImplementedError

    def floored(self) -> Self:
        """As a divisor: without the far tail that would make the quotient explode."""
        return self

    def in_tail(self, theta: Array) -> Array:
        """Where too few draws lay for the density to be trusted."""
        return jnp.zeros(theta.shape[1], bool)

    def on_host(self, theta: np.ndarray) -> np.ndarray:
        """The log density outside a kernel. A subclass may spare compiling one for it."""
        return map_draws(_log_density, self, theta)

    def in_tail_on_host(self, theta: np.ndarray) -> np.ndarray:
        return map_draws(_in_tail, self, theta)

    def shortfalls(self, variants: Sequence[Self], theta: np.ndarray) -> np.ndarray:
        return self.on_host(theta) - np.array([variant.on_host(theta) for variant in variants])


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A density with its uncertainty: each variant differs from it about as much as it differs from the truth."""

    density: Density
    variants: tuple[Density, ...] = ()
    # For each parameter, values on which many draws fell exactly. A density says nothing of those.
    point_masses: tuple[np.ndarray, ...] = ()

    def doubts(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each variant's log density lies below the best one's (variants, draws), and where the tail is."""
        return self.density.shortfalls(self.variants, theta), self.in_tail(theta)

    def in_tail(self, theta: np.ndarray) -> np.ndarray:
        return self.density.in_tail_on_host(theta) if self.variants else np.zeros(theta.shape[1], bool)


def _log_density(density: Density, theta: Array) -> Array:
    return density.log_density(theta)


def _in_tail(density: Density, theta: Array) -> Array:
    return density.in_tail(theta)


def log_density(density: Density, theta: np.ndarray) -> np.ndarray:
    return density.on_host(theta)


def interpolate(table: Array, position: Array) -> Array:
    """Read an evenly spaced table at a fractional index; beyond its ends, continue its first or last slope."""
    position = materialise(position)
    cell = jnp.clip(jnp.floor(position), 0, len(table) - 2)
    left, right = looked_up(table, cell.astype(jnp.int32), (0, 1))
    return materialise(left + (position - cell) * (right - left))


def looked_up(table: Array, index: Array, offsets: tuple[int, ...]) -> list[Array]:
    """table[index + offset] for each offset. A gather is never vectorised, so it is kept apart from the arithmetic."""
    index = materialise(index)
    return materialise(
        [jnp.asarray(table[offset:]).at[index].get(mode="clip", wrap_negative_indices=False) for offset in offsets]
    )
