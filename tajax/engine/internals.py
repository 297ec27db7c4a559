"""All that tajax uses of JAX and XLA that is private or experimental.

Any release may take a piece away. Each function then falls back on something that is slower and gives the same
results: a kernel is compiled again, or compiled without an option.
"""

import functools
import importlib
import sys
import types
from collections.abc import Callable
from typing import cast

import jax
import jaxlib
import numpy as np
from jax.extend import core
from jax.stages import Compiled, Lowered

from tajax.engine.arrays import PyTree

# Add a release here once `.ci/run` has passed under it.
TESTED_RELEASES = frozenset({"0.10.2", "0.12.1"})

Options = dict[str, PyTree]
CPU_OPTIONS: Options = {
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
QUICK_TO_COMPILE: Options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2}
_SERIALISER = "jax.experimental.serialize_executable"
_LOWERING = "jax._src.interpreters.pxla"
_dropped: set[str] = set()
_primitives: set[core.Primitive] = set()


class Unavailable(Exception):
    """This JAX does not offer it."""


def is_tested() -> bool:
    return {jax.__version__, jaxlib.__version__} <= TESTED_RELEASES


def setting(name: str) -> object:
    """The value of a JAX setting in this thread, or None if a later release has dropped it."""
    return getattr(jax.config, name) if is_tested() else getattr(jax.config, name, None)


def compiler(device: jax.Device) -> tuple[object, ...]:
    """All that decides which machine code a lowered text becomes, but for the processor and our own options."""
    try:
        backend = device.client.platform_version, device.client.device_count()
        efforts = sorted((name, str(value)) for name, value in jax.config.values.items() if "optimization" in name)
    except AttributeError as error:
        raise Unavailable from error
    return jax.__version__, jaxlib.__version__, backend, device.device_kind, device.id, efforts


@functools.cache
def _is_known(name: str, value: PyTree) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options={name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compile_with(lowered: Lowered, options: Options) -> Compiled:
    """The options only affect speed, so a release that drops one goes without."""
    try:
        return lowered.compile({name: value for name, value in options.items() if name not in _dropped} or None)
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" in str(error):
            return lowered.compile()  # this XLA cannot keep the barriers; without them it is only slower
        if not (unknown := {name for name, value in options.items() if not _is_known(name, value)}):
            raise
        _dropped.update(unknown)
        return compile_with(lowered, {name: value for name, value in options.items() if name not in unknown})


def serialise(compiled: Compiled) -> tuple[bytes, jax.tree_util.PyTreeDef]:
    """A kernel's machine code, and the structure of its results. Whatever this raises, the kernel is not stored."""
    # What JAX has read from a cache of its own does not survive being written again.
    if setting("jax_compilation_cache_dir"):
        raise Unavailable
    executable, _, results = importlib.import_module(_SERIALISER).serialize(compiled)
    return executable, results


def deserialise(
    executable: bytes, arguments: jax.tree_util.PyTreeDef, results: jax.tree_util.PyTreeDef, device: jax.Device
) -> Compiled:
    """Whatever this raises, the kernel is compiled."""
    if b"lapack_" in executable:  # JAX finds LAPACK when it lowers a call to it, and crashes on one before that
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
    load = importlib.import_module(_SERIALISER).deserialize_and_load
    return load(executable, arguments, results, device.client, [device])


def hidden_constants(lowered: Lowered, text: str) -> list[np.ndarray]:
    """The large constants that JAX 0.12 keeps out of a kernel's text."""
    if not is_tested():  # it may mark them otherwise, or not at all
        raise Unavailable
    try:
        hidden = cast(PyTree, lowered)._lowering.const_args if "jax.const" in text else ()
        return [np.asarray(constant) for constant in hidden]
    except (AttributeError, TypeError) as error:
        raise Unavailable from error


def forget_lowerings() -> None:
    """In JAX 0.12 one internal cache refers to its own weak keys, and so would keep every dropped kernel alive."""
    try:
        importlib.import_module(_LOWERING)._dce_jaxpr.cache_clear()
    except (ImportError, AttributeError):
        jax.clear_caches()


def is_jaxs_own(primitive: core.Primitive) -> bool:
    """Anyone may define a primitive, under any name. JAX's are held by its modules, some of which load late."""
    if primitive not in _primitives:
        modules = [module for name, module in sys.modules.copy().items() if name.startswith("jax._src.")]
        held = (value for module in modules for value in list(vars(module).values()))
        _primitives.update([value for value in held if issubclass(type(value), core.Primitive)])
    return primitive in _primitives


def context_of(equation: core.JaxprEqn) -> object:
    """The settings that an operation was traced under, and will be lowered under. It prints in full."""
    try:
        return equation.ctx
    except AttributeError as error:
        raise Unavailable from error


def split_rule(equation: core.JaxprEqn) -> tuple[dict[str, object], Callable[[], object]]:
    """The parameters of a `jax.custom_jvp` call without its rule, and a function that traces the rule.

    JAX keeps the trace, so a kernel is later compiled from this very one.
    """
    parameters = dict(equation.params)
    try:
        if parameters["symbolic_zeros"]:  # the rule then differs with each pattern of zeros
            raise Unavailable
        arguments = len(equation.invars) - parameters["num_consts"]
        return parameters, functools.partial(parameters.pop("jvp_jaxpr_fun").call_wrapped, *[False] * arguments)
    except (AttributeError, KeyError) as error:
        raise Unavailable from error


def callback_of(parameter: object) -> tuple[tuple[object, ...], jax.tree_util.PyTreeDef]:
    """The objects that make up the Python function of a `jax.pure_callback`, and the structure of its arguments."""
    try:
        function, arguments = cast(PyTree, parameter).callback_func, cast(PyTree, parameter).in_tree
    except AttributeError as error:
        raise Unavailable from error
    # A bound method is made anew at each use.
    return (function.__self__, function.__func__) if isinstance(function, types.MethodType) else (function,), arguments
