"""Name a kernel by everything that decides its machine code, or give it no name.

`key_by_name` needs no tracing. It holds our source, and the kernel's function, shapes and static settings.
`key_by_text` holds the lowered text in their place. Both hold the libraries and the processor.
Each takes only the kinds of things that it lists, and a kernel with no key is compiled.
"""

import dataclasses
import enum
import hashlib
import os
import platform
import re
import sys
import types
from collections.abc import Iterator

import jax
import numpy as np
import numpyro
import scipy
from jax.stages import Lowered

from tajax.engine import internals, source
from tajax.engine.machine import processor

_PACKAGES = ("tajax", "builtins", "numpy", "jax", "jaxlib")  # those whose code the key names
# NumPyro orders a distribution's arrays by their names' hashes, which differ from one process to the next.
_PACKAGES_IN_MEMORY = (*_PACKAGES, "numpyro")
# Calls out of a kernel that run a library of JAX's. Any other, such as a callback, runs code that the text leaves out.
_LIBRARY_CALL = re.compile(r"(lapack|cusolver|cublas|cusparse|cu|hipsolver|hipblas|hip)_\w+|mhlo\.\w+|Sharding")


class UnknownCode(Exception):
    """The thing may behave otherwise at another time, under the same name."""


def _environment(device: jax.Device) -> tuple[object, ...]:
    return (
        (sys.version, np.__version__, scipy.__version__, numpyro.__version__),
        (platform.system(), platform.machine(), processor()),
        (internals.compiler(device), os.environ.get("XLA_FLAGS")),
    )


def _name(module: str, name: str, on_disk: bool) -> str:
    if module.partition(".")[0] not in (_PACKAGES if on_disk else _PACKAGES_IN_MEMORY):
        raise UnknownCode
    return f"{module}.{name}"


def _spell(item: object, on_disk: bool) -> Iterator[str]:
    parts: object
    if item is None or type(item) in (bool, int, float, str, bytes) or isinstance(item, np.dtype):
        yield repr(item)
        return
    if isinstance(item, type):
        yield _name(item.__module__, item.__qualname__, on_disk)
        return
    yield _name(type(item).__module__, type(item).__qualname__, on_disk)
    if isinstance(item, tuple | list):
        yield str(len(item))
        for part in item:
            yield from _spell(part, on_disk)
        return
    if isinstance(item, np.generic):
        parts = item.dtype, item.tobytes()
    elif isinstance(item, enum.Enum):
        parts = item.name
    elif isinstance(item, dict):
        parts = list(item.items())
    elif isinstance(item, jax.tree_util.PyTreeDef):
        parts = item.node_data(), item.children()
    elif isinstance(item, types.FunctionType):
        # `functools.wraps` copies a function's module and name, but not its globals and its code.
        code = item.__code__
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        name = _name(item.__globals__.get("__name__", ""), code.co_qualname, on_disk)
        parts = name, code.co_firstlineno, code.co_linetable, item.__defaults__, item.__kwdefaults__, cells
    elif hasattr(item, "identity"):
        parts = item.identity() if on_disk else None  # in memory its own `==` is the proof
    elif dataclasses.is_dataclass(item):
        parts = [getattr(item, field.name) for field in dataclasses.fields(item)]
    else:
        raise UnknownCode
    yield from _spell(parts, on_disk)


def _key(description: object, device: jax.Device) -> str | None:
    try:
        words = list(_spell((_environment(device), description), on_disk=True))
    except (UnknownCode, internals.Unavailable):
        return None
    return hashlib.blake2b(repr(words).encode(), digest_size=32).hexdigest()


def is_fixed(description: object) -> bool:
    """Whether all that equals this behaves as it does, for as long as the process lasts."""
    try:
        list(_spell(description, on_disk=False))
    except UnknownCode:
        return False
    return True


def key_by_name(description: object, device: jax.Device) -> str | None:
    """An object of ours that is no plain value or dataclass says what it is through `identity()`."""
    code = source.digest()
    return None if code is None else _key((code, description), device)


def key_by_text(lowered: Lowered, options: internals.Options, device: jax.Device) -> str | None:
    text = lowered.as_text()
    calls = re.findall(r"custom_call\b(?: @([\w.]+))?", text)
    if not all(map(_LIBRARY_CALL.fullmatch, calls)) or re.search(r"dense_resource|stablehlo\.(send|recv)", text):
        return None
    try:
        constants = [hashlib.blake2b(array.tobytes()).digest() for array in internals.hidden_constants(lowered, text)]
    except internals.Unavailable:
        return None
    return _key((text, constants, lowered.out_tree, dict(options)), device)
