"""Run one kernel on several data sets in one call."""

import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax import lax

from tajax.engine.arrays import PyTree
from tajax.engine.kernel import Kernel, signature
from tajax.engine.runtime import float64_with_jax_defaults, on_cpu


@functools.cache
def over_datasets(kernel: Kernel) -> Kernel:
    """The kernel for arguments stacked along a new first axis; those after the first are common to all."""

    def batched(stacked: tuple[PyTree, ...], *common: PyTree, **settings: Hashable) -> PyTree:
        def one(own: tuple[PyTree, ...]) -> PyTree:
            return kernel.function(*own, *common, **settings)

        # On a CPU a block already fills the cache, so the data sets take turns. A GPU takes them all at once.
        return lax.map(one, stacked) if on_cpu() else jax.vmap(one)(stacked)

    batched.__name__ = kernel.function.__name__
    return Kernel(batched, kernel.compiles_quickly)


def alike(trees: Sequence[PyTree]) -> list[list[int]]:
    """Group the places of pytrees that have the same signature."""
    groups: dict[Hashable, list[int]] = {}
    for index, tree in enumerate(trees):
        groups.setdefault(signature(tree), []).append(index)
    return list(groups.values())


def stack(trees: Sequence[PyTree], size: int) -> PyTree:
    """Stack alike pytrees, repeating the last up to `size`, so that a short batch needs no kernel of its own."""
    with float64_with_jax_defaults():
        return jax.tree.map(lambda *leaves: np.stack([*leaves, *leaves[-1:] * (size - len(leaves))]), *trees)


def unstack(tree: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
