"""What every density offers."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.numerics.blocking import map_draws
from tajax.numerics.runtime import Kernel

TAIL_DRAWS = 10  # beyond its last ten draws, an estimate is an extrapolation


class Density:
    """A log density, or log mass function, of θ (parameters, draws). Subclasses are pytrees."""

    def log_density(self, theta: Array) -> Array:
        raise NotImplementedError

    def in_tail(self, theta: Array) -> Array:
        """Where too few draws lay for the density to be trusted."""
        return jnp.zeros(theta.shape[1], bool)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A density with its uncertainty: each variant differs from it about as much as it differs from the truth."""

    density: Density
    variants: tuple[Density, ...] = ()
    # For each parameter, values on which many draws fell exactly. A density says nothing of those.
    point_masses: tuple[np.ndarray, ...] = ()


@Kernel
def _log_density(density: Density, theta: Array) -> Array:
    return density.log_density(theta)


@Kernel
def _in_tail(density: Density, theta: Array) -> Array:
    return density.in_tail(theta)


def log_density(density: Density, theta: np.ndarray) -> np.ndarray:
    return map_draws(_log_density, density, theta)


def in_tail(density: Density, theta: np.ndarray) -> np.ndarray:
    return map_draws(_in_tail, density, theta)


def interpolate(table: Array, position: Array) -> Array:
    """Read an evenly spaced table at a fractional index; beyond its ends, continue its first or last slope."""
    cell = jnp.clip(jnp.floor(position), 0, len(table) - 2)
    index = cell.astype(jnp.int32)
    left, right = table.at[index].get(mode="clip"), table.at[index + 1].get(mode="clip")
    return left + (position - cell) * (right - left)
