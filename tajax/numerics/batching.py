"""Run one kernel on several data sets in one call."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from tajax.numerics.runtime import Kernel, on_cpu, precise


@functools.cache
def over_datasets(kernel: Kernel) -> Kernel:
    """The kernel for arguments stacked along a new first axis; those after the first are common to all."""

    def batched(stacked: tuple[Any, ...], *common: Any, **settings: Any) -> Any:
        # On a CPU a block already fills the cache, so the data sets take turns. A GPU takes several at once.
        return lax.map(
            lambda own: kernel.function(*own, *common, **settings), stacked, batch_size=None if on_cpu() else 4
        )

    return Kernel(batched, kernel.static_names, kernel.compiles_quickly)


def signature(tree: Any) -> tuple[Any, ...]:
    """A pytree's structure and shapes, as a key. Trees with equal ones can be stacked, and share a kernel."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def alike(trees: Sequence[Any]) -> list[list[int]]:
    """Group the places of pytrees that have the same signature."""
    groups: dict[Any, list[int]] = {}
    for place, tree in enumerate(trees):
        groups.setdefault(signature(tree), []).append(place)
    return list(groups.values())


def stack(trees: Sequence[Any], size: int) -> Any:
    """Stack alike pytrees, repeating the last up to `size`, so that a short batch needs no kernel of its own."""
    with precise():
        return jax.tree.map(lambda *leaves: np.stack([*leaves, *leaves[-1:] * (size - len(leaves))]), *trees)


def unstack(tree: Any, place: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], tree)
