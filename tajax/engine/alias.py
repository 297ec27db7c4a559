"""Walker's alias method: pick one of many outcomes with two look-ups and no search."""

import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array, Scalar
from tajax.engine.fusion import materialise
from tajax.engine.padding import pad
from tajax.engine.runtime import pytree


@pytree
class AliasTable:
    """Equally likely cells, each of which gives its own outcome below its threshold, and its alias above."""

    thresholds: Array
    aliases: Array
    count: Scalar  # of the cells, without the padding

    @classmethod
    def of(cls, chances: np.ndarray, size: int) -> "AliasTable":
        """The heavy outcomes fill up the light ones' cells in turn. One that has given too much takes from the next."""
        count = len(chances)
        thresholds = chances * (count / chances.sum())
        aliases = np.arange(count, dtype=np.int32)
        is_heavy = thresholds >= min(thresholds.max(), 1)
        heavy, light = np.flatnonzero(is_heavy), np.flatnonzero(~is_heavy)
        wanted = np.append(0, np.cumsum(1 - thresholds[light]))
        spare = np.cumsum(thresholds[heavy] - 1)
        aliases[light] = heavy[np.minimum(np.searchsorted(spare, wanted[:-1], "right"), len(heavy) - 1)]
        given = wanted[np.minimum(np.searchsorted(wanted, spare), len(light))]
        thresholds[heavy], aliases[heavy[:-1]] = 1 - (given - spare), heavy[1:]
        return cls(pad(thresholds, size), pad(aliases, size), np.float64(count))

    def pick(self, uniform: Array) -> Array:
        position = materialise(uniform * self.count)
        cell = materialise(position.astype(jnp.int32))
        threshold, alias = materialise(
            [jnp.take(table, cell, mode="clip") for table in (self.thresholds, self.aliases)]
        )
        return materialise(jnp.where(position - cell < threshold, cell, alias))
