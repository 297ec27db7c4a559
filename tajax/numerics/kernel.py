"""Compile a function once for each shape of its arguments, and keep the results in memory and on disk."""

import collections
import contextlib
import functools
import hashlib
import importlib
import operator
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from tajax.numerics import cache, runtime
from tajax.numerics.arrays import PyTree
from tajax.numerics.cache_keys import UnknownCode, key_of
from tajax.numerics.progress import announce_compiling

# Each holds up to some hundreds of memory mappings, of which Linux allows a process 65,530.
MOST_KEPT = 64
_Options = dict[str, PyTree]
_CPU_OPTIONS: _Options = {
    # XLA keeps to 256-bit vectors unless asked.
    "xla_cpu_prefer_vector_width": 512,
    # Our blocks are too small to gain from splitting one operation over cores, so whole blocks go to threads.
    # The second pass would remove the barriers that `materialise` sets, and the third cannot compile them.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_multi_thread_eigen": False,
    # The YNNPACK library costs more to call than it saves on arrays this small.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# These cut the time that JAX 0.10 takes to compile by a third. They cost nothing at run time where arrays are kept
# `unaliased`, but make a user's own function, in which none is, run up to three times slower.
_QUICK_TO_COMPILE: _Options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2}
_dropped: set[str] = set()
_lock = threading.Lock()
_kept: collections.OrderedDict[Hashable, Future[Compiled]] = collections.OrderedDict()  # the last used, last


@functools.cache
def _is_known(name: str, value: PyTree) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options={name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compile(lowered: Lowered, options: _Options) -> Compiled:
    """The options are XLA's internals and only affect speed, so a release that drops one goes without."""
    announce_compiling()
    try:
        return lowered.compile({name: value for name, value in options.items() if name not in _dropped} or None)
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" in str(error):
            return lowered.compile()  # this XLA cannot keep the barriers; without them it is only slower
        if not (unknown := {name for name, value in options.items() if not _is_known(name, value)}):
            raise
        _dropped.update(unknown)
        return _compile(lowered, {name: value for name, value in options.items() if name not in unknown})


def _spelt_out(lowered: Lowered) -> list[str] | None:
    """All that a kernel computes, if that can be told. JAX 0.12 keeps large constants out of its text."""
    text = lowered.as_text()
    try:
        hidden = operator.attrgetter("_lowering.const_args")(lowered) if "jax.const" in text else ()
        digests = [hashlib.blake2b(np.asarray(constant).tobytes()).hexdigest() for constant in hidden]
    except (AttributeError, TypeError):
        return None
    return [text, str(lowered.out_tree), *digests]


def _forget_lowerings() -> None:
    """In JAX 0.12 one internal cache refers to its own weak keys, and so would keep every dropped kernel alive."""
    with contextlib.suppress(ImportError, AttributeError):
        importlib.import_module("jax._src.interpreters.pxla")._dce_jaxpr.cache_clear()


def signature(tree: PyTree) -> Hashable:
    """A pytree's structure, shapes and types. Trees with equal ones can be stacked, and share a kernel."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)


class Kernel:
    """A function that is compiled at its first call. Its keyword arguments are static."""

    def __init__(self, function: Callable[..., PyTree], compiles_quickly: bool = True) -> None:
        self.function, self.compiles_quickly = function, compiles_quickly

    def lower(self, *arguments: PyTree, **settings: Hashable) -> Lowered:
        # JAX's own caches last as long as the function that it was given, so each shape gets one of its own.
        def function(*arguments: PyTree) -> PyTree:
            return self.function(*arguments, **settings)

        function.__name__ = self.function.__name__
        with runtime.precise():
            # Unused arguments are kept, so that the lowered text says all that there is to say of the kernel.
            return jax.jit(function, keep_unused=True).lower(*arguments)

    def identity(self) -> tuple[object, ...]:
        return self.function, self.compiles_quickly

    def _load_or_compile(self, arguments: PyTree, settings: dict[str, Hashable]) -> Compiled:
        options = _CPU_OPTIONS | (_QUICK_TO_COMPILE if self.compiles_quickly else {}) if runtime.on_cpu() else {}
        lowered = functools.cache(lambda: self.lower(*arguments, **settings))
        folder, device = cache.folder(), runtime.devices()[0]
        with runtime.precise():
            if folder is None:
                return _compile(lowered(), options)
            try:
                key = key_of((self, signature(arguments), sorted(settings.items())), device)
            except UnknownCode:
                if (spelt := _spelt_out(lowered())) is None:
                    return _compile(lowered(), options)
                key = key_of((spelt, self.compiles_quickly), device)
            if (compiled := cache.load(folder, key, device, jax.tree.structure((arguments, {})))) is None:
                cache.store(folder, key, compiled := _compile(lowered(), options))
            return compiled

    def _find(self, arguments: PyTree, settings: dict[str, Hashable], in_background: bool) -> Future[Compiled]:
        key = self, runtime.devices()[0], signature(arguments), *sorted(settings.items())
        with _lock:
            if (future := _kept.get(key)) is not None:
                _kept.move_to_end(key)
                return future
            future = _kept[key] = Future()
            while len(_kept) > MOST_KEPT:
                _kept.popitem(last=False)
                _forget_lowerings()

        def compile_it() -> None:
            try:
                future.set_result(self._load_or_compile(arguments, settings))
            except BaseException as error:  # an interrupt too: other threads may be waiting
                with _lock:
                    _kept.pop(key, None)
                future.set_exception(error)

        runtime.in_background(compile_it) if in_background else compile_it()
        return future

    def compile_ahead(self, *arguments: PyTree, **settings: Hashable) -> Future[Compiled]:
        """Start compiling on another thread, unless that has been done."""
        return self._find(arguments, settings, in_background=True)

    def __call__(self, *arguments: PyTree, **settings: Hashable) -> PyTree:
        """Run on this thread's device, with explicit transfers, and return NumPy arrays."""
        arguments = runtime.to_device(arguments)
        compiled = self._find(arguments, settings, in_background=False).result()
        with runtime.precise():
            return runtime.to_host(compiled(*arguments))
