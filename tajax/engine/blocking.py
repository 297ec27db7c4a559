"""Cut a long run of draws into blocks that fit the device, and spread them over threads and devices."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine import runtime
from tajax.engine.arrays import Array, PyTree
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.engine.padding import power_of_two_from
from tajax.errors import TajaxError

_GIB = 2**30
MOST_UNTILED_ROWS = 2048  # on a CPU


@dataclasses.dataclass(frozen=True)
class Blocking:
    """The shapes that a kernel is compiled for. On a CPU they do not depend on how many draws are wanted."""

    draws: int  # in one block
    tile: int  # the most rows handled at once
    capacity: int  # the most draws that one call of the kernel returns

    def within(self, count: int, datasets: int = 1) -> "Blocking":
        """On a GPU a call is one block, so it shrinks to what is asked for, and to a data set's share of the memory."""
        if runtime.on_cpu():
            return self
        draws = min(int(power_of_two_from(count)), _power_of_two_within(self.draws / datasets, 1, self.draws))
        return Blocking(draws, self.tile, draws)


def _power_of_two_within(value: float, low: int, high: int) -> int:
    return int(min(high, max(low, 2 ** np.floor(np.log2(max(value, 1))))))


def tile_for(rows: int, device: jax.Device | None = None) -> int:
    """How many of these padded rows are handled at once. It divides them."""
    is_cpu = (device or runtime.devices()[0]).platform == "cpu"
    most, tile = (MOST_UNTILED_ROWS, 512) if is_cpu else (2**14, math.gcd(rows, 2**14))
    return rows if rows <= most or rows % 512 else tile


def memory_budget(device: jax.Device) -> int:
    """Bytes for the temporaries of one call on a GPU. Two calls run at once, beside their data and results."""
    return (device.memory_stats() or {}).get("bytes_limit", 4 * _GIB) // 4


def choose_blocking(
    rows: int, floats_per_draw: int, iterates: bool = False, has_weights: bool = True, device: jax.Device | None = None
) -> Blocking:
    """Size blocks for `rows` shared rows and `floats_per_draw` further numbers in each draw.

    A solver that `iterates` keeps more arrays alive, and on prior draws its slowest lane holds up the block.
    """
    device = device or runtime.devices()[0]
    tile = tile_for(rows, device)
    if device.platform == "cpu":
        # 2^16 float32 weights and a few temporaries stay in a core's L2 cache.
        fitting = 2 ** (16 - iterates) / max(tile * has_weights, floats_per_draw / 4, 1)
        # A wide solve is dominated by its matrix products, which want more draws at once than the cache does.
        least = _power_of_two_within(
            2 ** (24 if rows else 22) / max(floats_per_draw, 1), 1, 64 if floats_per_draw > 2000 and rows else 32
        )
        draws = _power_of_two_within(fitting, least, 32 if iterates and not rows else 512)
        capacity = 2**14
    else:
        # A GPU wants few, large launches. The budget leaves room for a dozen float64 temporaries.
        draws = _power_of_two_within(memory_budget(device) / 64 / max(tile * has_weights, floats_per_draw, 1), 1, 2**16)
        capacity = 1
    if chosen := os.environ.get("TAJAX_BLOCK_DRAWS"):
        if not chosen.isdecimal() or int(chosen) < 1:
            raise TajaxError(f"TAJAX_BLOCK_DRAWS must be a positive whole number, not {chosen!r}.")
        draws = int(chosen)
    return Blocking(draws, tile, -(-capacity // draws) * draws)


def split_draws(count: int, blocking: Blocking, work_per_draw: int) -> list[tuple[int, int]]:
    """(offset, length) of each kernel call: enough calls to share out, each short enough to interrupt."""
    blocks = -(-count // blocking.draws)
    longest = min(blocking.capacity // blocking.draws, max(1, 2**28 // (work_per_draw * blocking.draws)))
    workers = runtime.worker_count() if count * work_per_draw > 2**19 else 1
    calls = -(-blocks // (longest * workers)) * workers
    length = -(-blocks // calls) * blocking.draws
    return [(offset, min(length, count - offset)) for offset in range(0, count, length)]


@functools.cache
def _block_by_block(function: Callable[..., PyTree]) -> Kernel:
    def map_blocks(parameters: PyTree, values: Array, count: Array, *, block: int) -> Array:
        if block == values.shape[1]:
            return function(parameters, values)
        of_block = jax.jit(lambda parameters, part: function(parameters, part))  # traced once, for both uses

        def fill(index: Array, results: Array) -> Array:
            part = materialise(lax.dynamic_slice_in_dim(values, index * block, block, -1))
            return lax.dynamic_update_slice_in_dim(results, materialise(of_block(parameters, part)), index * block, -1)

        shape = jax.eval_shape(of_block, parameters, values[:, :block])
        return lax.fori_loop(0, -(-count // block), fill, jnp.zeros((*shape.shape[:-1], values.shape[1]), shape.dtype))

    return Kernel(map_blocks, compiles_quickly=False)


def map_draws(function: Callable[[PyTree, Array], Array], parameters: PyTree, values: np.ndarray) -> np.ndarray:
    """Apply `function(parameters, values)` to the columns of `values`, in pieces of one size so it compiles once.

    A call of a kernel costs as much as some thousands of draws, so a piece is long. Its blocks fit the cache.
    """
    size = (
        _power_of_two_within(2**17 / len(values), 2**12, 2**16)
        if runtime.on_cpu()
        else _power_of_two_within(2 * values.shape[1] - 1, 2**12, 2**17)
    )
    kernel = _block_by_block(function)
    block = 2**10 if runtime.on_cpu() else size
    count = values.shape[1]
    parameters = runtime.to_device(parameters)

    def run(offset: int) -> np.ndarray:
        piece = values[:, offset : offset + size]
        if (length := piece.shape[1]) < size:
            piece = np.zeros((len(values), size), values.dtype)
            piece[:, :length], piece[:, length : length + block] = values[:, offset:], values[:, -1:]
        return kernel(parameters, piece, np.int64(length), block=block)[..., :length]

    return np.concatenate(list(runtime.parallel_map(run, range(0, count, size))), axis=-1)
