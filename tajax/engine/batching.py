"""Run one kernel on several data sets in one call."""

import functools
import os
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, PyTree
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel, signature
from tajax.engine.runtime import float64_with_jax_defaults, on_cpu
from tajax.errors import TajaxError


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


def joined(trees: Sequence[PyTree]) -> PyTree:
    """Stacked pytrees, end to end."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def unstack(tree: PyTree, index: int | np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def take_padded(tree: PyTree, places: np.ndarray, size: int) -> PyTree:
    """Some of a stack's data sets, the last repeated up to `size`."""
    return unstack(tree, np.pad(places, (0, size - len(places)), "edge"))


def chosen_batch_size() -> int | None:
    if not (chosen := os.environ.get("TAJAX_BATCH_DATASETS")):
        return None
    if not chosen.isdecimal() or int(chosen) < 1:
        raise TajaxError(f"TAJAX_BATCH_DATASETS must be a positive whole number, not {chosen!r}.")
    return int(chosen)


def datasets_in_a_call(draws: int, datasets: int) -> int:
    """On a CPU, enough to hide the call's own cost. A GPU wants few, large launches, of no more than there are."""
    most_draws, most = (2**18, 32) if on_cpu() else (2**22, min(2 * datasets - 1, 1024))
    return 2 ** (max(min(most_draws // draws, most, chosen_batch_size() or most), 1).bit_length() - 1)


def over_blocks(function: Callable[[Array, Array], PyTree], draws: Array, most: int) -> PyTree:
    """In a kernel: apply a function of some draws (·, block) and their numbers to all. On a CPU, blocks take turns."""
    count = draws.shape[-1]
    if not on_cpu() or count <= most:
        return function(draws, jnp.arange(count))
    blocks = -(-count // most)
    size = -(-count // (16 * blocks)) * 16
    of_block = jax.jit(function)  # traced once, for both uses

    def fill(index: Array, results: PyTree) -> PyTree:
        first = jnp.minimum(index * size, count - size)  # the last block overlaps the one before
        found = of_block(materialise(lax.dynamic_slice_in_dim(draws, first, size, -1)), first + jnp.arange(size))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, -1), results, materialise(found)
        )

    shapes = jax.eval_shape(of_block, draws[..., :size], jnp.arange(size))
    return lax.fori_loop(0, blocks, fill, jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], count), x.dtype), shapes))
