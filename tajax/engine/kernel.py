"""Compile a function once for each shape of its arguments, and keep the results in memory and on disk."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future

import jax
from jax.stages import Compiled, Lowered

from tajax.engine import cache, cache_keys, internals, runtime, source
from tajax.engine.arrays import PyTree
from tajax.engine.progress import announce_compiling
from tajax.errors import TajaxError

# Each holds up to some hundreds of memory mappings, of which Linux allows a process 65,530.
MOST_KEPT = 64
_lock = threading.RLock()
_kept: collections.OrderedDict[Hashable, Future[Compiled]] = collections.OrderedDict()  # the last used, last


def _recall(key: Hashable) -> Future[Compiled] | None:
    with _lock:
        if (future := _kept.get(key)) is not None:
            _kept.move_to_end(key)
        return future


def _compile(lowered: Lowered, options: internals.Options) -> Compiled:
    announce_compiling()
    return internals.compile_with(lowered, options)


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
        with runtime.float64_with_jax_defaults():
            # Unused arguments are kept, so that the lowered text says all that there is to say of the kernel.
            return jax.jit(function, keep_unused=True).lower(*arguments)

    def identity(self) -> tuple[object, ...]:
        return self.function, self.compiles_quickly

    def _load_or_compile(self, description: object, arguments: PyTree, lowered: Callable[[], Lowered]) -> Compiled:
        quick = internals.QUICK_TO_COMPILE if self.compiles_quickly else {}
        options = internals.CPU_OPTIONS | quick if runtime.on_cpu() else {}
        folder, device = cache.folder(), runtime.devices()[0]
        with runtime.float64_with_jax_defaults():
            if folder is None:
                return _compile(lowered(), options)
            by_name = cache_keys.key_by_name((self, description), device)
            if (key := by_name or cache_keys.key_by_text(lowered(), options, device)) is None:
                return _compile(lowered(), options)
            if (compiled := cache.load(folder, key, device, jax.tree.structure((arguments, {})))) is None:
                compiled = _compile(lowered(), options)
                if not by_name or source.is_unchanged():  # tracing may have imported more of it
                    cache.store(folder, key, compiled)
            return compiled

    def _find(self, arguments: PyTree, settings: dict[str, Hashable], in_background: bool) -> Future[Compiled]:
        device = runtime.devices()[0]
        description = (signature(arguments), *sorted(settings.items()))
        key: Hashable = self, device, description
        if (future := _recall(key)) is not None:
            return future
        lowered = functools.cache(lambda: self.lower(*arguments, **settings))
        if not cache_keys.is_fixed(description):
            # The methods of a user's class may read anything, so only a new trace shows what they do now.
            with runtime.float64_with_jax_defaults():
                key = key, cache_keys.key_by_text(lowered(), {}, device) or object()
        with _lock:
            if (future := _recall(key)) is not None:
                return future
            future = _kept[key] = Future()
            while len(_kept) > MOST_KEPT:
                _kept.popitem(last=False)
                internals.forget_lowerings()

        def compile_it() -> None:
            try:
                future.set_result(self._load_or_compile(description, arguments, lowered))
            except BaseException as error:  # an interrupt too: other threads may be waiting
                with _lock:
                    _kept.pop(key, None)
                future.set_exception(error)

        runtime.in_background(compile_it) if in_background else compile_it()
        return future

    def compile_ahead(self, *arguments: PyTree, **settings: Hashable) -> Future[Compiled]:
        """Start compiling on another thread, unless that has been done."""
        return self._find(arguments, settings, in_background=True)

    def on_device(self, *arguments: PyTree, **settings: Hashable) -> PyTree:
        """Run on this thread's device, and leave the results there for another kernel."""
        arguments = runtime.to_device(arguments)
        compiled = self._find(arguments, settings, in_background=False).result()
        with runtime.float64_with_jax_defaults():
            return compiled(*arguments)

    def __call__(self, *arguments: PyTree, **settings: Hashable) -> PyTree:
        """Run with explicit transfers, and return NumPy arrays."""
        try:
            return runtime.to_host(self.on_device(*arguments, **settings))
        except jax.errors.JaxRuntimeError as error:
            if "callback" not in str(error).lower():
                raise
            raise TajaxError(
                f"A callback to Python failed ({str(error).strip().splitlines()[-1]}). JAX may run one on a thread of "
                "its own, where float64 is off. Write the function with jax.numpy alone. For an estimator in NumPy, "
                "SciPy or any other library, use a PythonEstimator."
            ) from error
