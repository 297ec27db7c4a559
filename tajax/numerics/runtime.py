"""How kernels are compiled and where they run. Nothing here changes a global JAX setting."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
import threadpoolctl

from tajax.numerics.machine import cores

T = TypeVar("T")
R = TypeVar("R")

_CPU_OPTIONS: dict[str, Any] = {
    # XLA keeps to 256-bit vectors unless asked.
    "xla_cpu_prefer_vector_width": 512,
    # Our blocks are too small to gain from splitting one operation over cores, so whole blocks go to threads.
    # The second pass would remove the barriers that `pin` sets, and the third cannot compile them.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_multi_thread_eigen": False,
    # The YNNPACK library costs more to call than it saves on arrays this small.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# These cut the time that JAX 0.10 takes to compile by a third. They cost nothing at run time where arrays are kept
# `apart`, but make a user's own function, in which none is, run up to three times slower.
_QUICK_TO_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2}
_thread = threading.local()
fits_once = False  # the command line sets this: it has no later fit to compile for


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as structure: a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that passes into a kernel, its arrays as arguments."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def same_tree(first: Any, second: Any) -> bool:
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
def precise() -> Iterator[None]:
    """Allow float64, keep a GPU from rounding float32 products to TF32, and set the user's JAX settings aside.

    All of it holds in this thread only.
    """
    with jax.enable_x64(True), jax.default_matmul_precision("highest"), contextlib.ExitStack() as stack:
        for name, value in _JAX_DEFAULTS.items():
            if getattr(jax.config, f"jax_{name}", None) not in (value, None):
                stack.enter_context(getattr(jax, name)(value))
        yield


def devices() -> list[Any]:
    """All local devices, or the one chosen by `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


@functools.cache
def _cpu_options(compiles_quickly: bool) -> dict[str, Any]:
    """The options are XLA's internals and only affect speed, so a release that drops one goes without."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options=options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS | (_QUICK_TO_COMPILE if compiles_quickly else {})
    return wanted if known(wanted) else {name: value for name, value in wanted.items() if known({name: value})}


def shares_host_memory() -> bool:
    return on_cpu()


def to_device(tree: Any) -> Any:
    """Move a pytree's arrays to this thread's device, keeping float64."""
    if shares_host_memory():  # a jitted call takes NumPy arrays many times faster than `device_put` does
        return tree
    with precise():
        return jax.device_put(tree, devices()[0])


def _to_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree) if shares_host_memory() else jax.device_get(tree)


class Kernel:
    """A function that is jitted at its first call. Keyword-only arguments are static."""

    def __init__(
        self, function: Callable[..., Any], static_names: tuple[str, ...] = (), compiles_quickly: bool = True
    ) -> None:
        self.function, self.compiles_quickly = function, compiles_quickly
        code = function.__code__
        self.static_names = static_names or code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
        self._jitted: dict[bool, Any] = {}
        self._may_tune = True

    def jitted(self) -> Any:
        tuned = on_cpu() and self._may_tune
        if tuned not in self._jitted:
            options = _cpu_options(self.compiles_quickly) if tuned else None
            self._jitted.setdefault(
                tuned, jax.jit(self.function, static_argnames=self.static_names, compiler_options=options)
            )
        return self._jitted[tuned]

    def __call__(self, *arguments: Any, **settings: Any) -> Any:
        """Run on this thread's device, with explicit transfers, and return NumPy arrays."""
        arguments = to_device(arguments)
        with precise():
            try:
                return _to_host(self.jitted()(*arguments, **settings))
            except jax.errors.JaxRuntimeError as error:
                if "opt-barrier" not in str(error):
                    raise
                self._may_tune = False  # this XLA cannot keep the barriers; without them it is only slower
                return _to_host(self.jitted()(*arguments, **settings))


class _BlasLimit:
    """NumPy's BLAS threads spin after each small product, on the cores that our kernels need."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: Any = None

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


def in_background(function: Callable[..., R], *arguments: Any) -> "Future[R]":
    """Start a call on another thread, for this thread's device. XLA compiles without holding Python's lock."""
    device = jax.default_device.value

    def run() -> R:
        with as_worker(), jax.default_device(device):
            return function(*arguments)

    return _executor(worker_count()).submit(run)


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map in order over threads, dealing the items to the devices in turn."""
    items, targets, workers = list(items), devices(), worker_count()
    if workers == 1 or len(items) == 1:
        return map(function, items)

    if len(targets) == 1:  # JAX keys its cache on this setting, so naming the only device would compile twice
        targets = [jax.default_device.value]

    def run(index: int) -> R:
        with as_worker(), jax.default_device(targets[index % len(targets)]):
            return function(items[index])

    return _executor(workers).map(run, range(len(items)))
