"""Where kernels run, and in what form they take their arguments. Nothing here changes a global JAX setting."""

import contextlib
import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, cast, dataclass_transform

import jax
import numpy as np
import threadpoolctl

from tajax.engine import internals
from tajax.engine.arrays import PyTree
from tajax.engine.machine import cores

T = TypeVar("T")
R = TypeVar("R")

_thread = threading.local()
_copying = threading.Lock()
_copies: dict[tuple[int, jax.Device], jax.Array] = {}


def static(default: object = dataclasses.MISSING) -> PyTree:
    """Mark a field of a `pytree` as structure: a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that passes into a kernel, its arrays as arguments."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def same_tree(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees have the same structure and the same numbers."""
    structures = {jax.tree.structure(first), jax.tree.structure(second)}
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return len(structures) == 1 and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


# JAX's defaults, which our kernels rely on: they broadcast, mix types, and mark a failed draw with NaN.
_JAX_DEFAULTS = {
    "numpy_rank_promotion": "allow", "numpy_dtype_promotion": "standard", "disable_jit": False,
    "debug_nans": False, "debug_infs": False, "debug_key_reuse": False, "check_tracer_leaks": False,
    "default_prng_impl": "threefry2x32", "threefry_partitionable": True, "legacy_prng_key": "allow",
    "transfer_guard_host_to_device": "allow", "transfer_guard_device_to_host": "allow",
    "transfer_guard_device_to_device": "allow",
}  # fmt: skip


@contextlib.contextmanager
def float64_with_jax_defaults() -> Iterator[None]:
    """Allow float64, keep a GPU from rounding float32 products to TF32, and set the user's JAX settings aside.

    All of it holds in this thread only.
    """
    with jax.enable_x64(True), jax.default_matmul_precision("highest"), contextlib.ExitStack() as stack:
        for name, value in _JAX_DEFAULTS.items():
            if internals.setting(f"jax_{name}") not in (value, None):
                stack.enter_context(getattr(jax, name)(value))
        yield


def _chosen_device() -> "jax.Device | str | None":
    return cast("jax.Device | str | None", internals.setting("jax_default_device"))


def devices() -> list[jax.Device]:
    """All local devices, or the one chosen by `jax.default_device`."""
    chosen = _chosen_device()
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def shares_host_memory() -> bool:
    return on_cpu()


def to_device(tree: PyTree) -> PyTree:
    """Move a pytree's arrays to this thread's device, keeping float64."""
    if shares_host_memory():  # a jitted call takes NumPy arrays many times faster than `device_put` does
        return tree
    device = devices()[0]
    with float64_with_jax_defaults():
        return jax.device_put(jax.tree.map(lambda leaf: _copy_on(device, leaf), tree), device)


def _copy_on(device: jax.Device, leaf: object) -> object:
    """An array on another device is copied once, and the copy is kept for as long as the array is."""
    if not isinstance(leaf, jax.Array) or leaf.devices() == {device}:
        return leaf
    key = id(leaf), device
    with _copying:
        if key not in _copies:
            _copies[key] = jax.device_put(leaf, device)
            weakref.finalize(leaf, _copies.pop, key)
        return _copies[key]


def to_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree) if shares_host_memory() else jax.device_get(tree)


class _BlasLimit:
    """NumPy's BLAS threads spin after each small product, on the cores that our kernels need."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: threadpoolctl.ThreadpoolController | None = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            self.controller = self.controller or threadpoolctl.ThreadpoolController()
            if not self.users:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.limit.restore_original_limits()


one_blas_thread = _BlasLimit()


def is_worker() -> bool:
    return getattr(_thread, "is_worker", False)


@contextlib.contextmanager
def as_worker() -> Iterator[None]:
    """Mark this thread as one of several that share the cores, so that it starts no more."""
    before, _thread.is_worker = is_worker(), True
    try:
        yield
    finally:
        _thread.is_worker = before


def worker_count() -> int:
    """How many calls `parallel_map` runs at once from this thread."""
    if is_worker():
        return 1
    # Two threads keep a GPU busy while one of them works on the host.
    return max(cores(), len(devices())) if on_cpu() else 2 * len(devices())


@functools.cache
def _executor(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="tajax")


def in_background(function: Callable[[], object]) -> None:
    """Start a call on a thread of its own, for this thread's device. XLA compiles without holding Python's lock."""
    device = _chosen_device()

    def run() -> None:
        with as_worker(), jax.default_device(device):
            function()

    threading.Thread(target=run, name="tajax-compile").start()


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map in order over threads, dealing the items to the devices in turn."""
    items, targets, workers = list(items), devices(), worker_count()
    if workers == 1 or len(items) == 1:
        return map(function, items)

    if len(targets) == 1:  # JAX keys its cache on this setting, so naming the only device would compile twice
        targets = [_chosen_device()]

    def run(index: int) -> R:
        with as_worker(), jax.default_device(targets[index % len(targets)]):
            return function(items[index])

    return _executor(workers).map(run, range(len(items)))
