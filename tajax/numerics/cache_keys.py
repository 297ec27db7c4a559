"""Name a kernel on disk by everything that decides its machine code.

That is the source of tajax, the libraries, the processor, and the kernel's own function, shapes and static settings.
Where all of those can be spelled out, a kernel is found without tracing. Otherwise its lowered text names it.
"""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
import types
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np

from tajax.numerics.machine import processor

_PACKAGE = Path(__file__).parent.parent
# Settings of JAX that change what it compiles, and that `runtime.precise` leaves to the user.
_JAX_SETTINGS = ("jax_disable_most_optimizations", "jax_exec_time_optimization_effort", "jax_optimization_level")


class UnknownCode(Exception):
    """The thing may behave otherwise in another process, under the same name."""


@functools.cache
def _code() -> str:
    digest = hashlib.blake2b()
    for path in sorted(_PACKAGE.rglob("*.py")) or sorted(_PACKAGE.rglob("*.pyc")):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


def _environment(device: jax.Device) -> tuple[object, ...]:
    return (
        _code(),
        (sys.version, jax.__version__, jaxlib.__version__, np.__version__),
        (platform.system(), platform.machine(), processor()),
        (device.client.platform_version, device.device_kind, device.id, device.client.device_count()),
        (os.environ.get("XLA_FLAGS"), [jax.config.values.get(name) for name in _JAX_SETTINGS]),
    )


def _name(thing: type | types.FunctionType) -> str:
    if thing.__module__.partition(".")[0] not in ("tajax", "builtins", "numpy", "jax"):
        raise UnknownCode
    return f"{thing.__module__}.{thing.__qualname__}"


def _spell(item: object) -> Iterator[str]:
    if item is None or type(item) in (bool, int, float, str) or isinstance(item, np.dtype | np.generic):
        yield repr(item)
    elif isinstance(item, type):
        yield _name(item)
    elif type(item) in (tuple, list):
        yield f"sequence of {len(item)}"  # type: ignore[arg-type]
        for part in item:  # type: ignore[attr-defined]
            yield from _spell(part)
    elif isinstance(item, jax.tree_util.PyTreeDef):
        yield from _spell((item.node_data(), item.children()))
    elif isinstance(item, types.FunctionType):
        yield from _spell((_name(item), item.__code__.co_firstlineno, item.__defaults__))
        yield from _spell([cell.cell_contents for cell in item.__closure__ or ()])
    elif hasattr(item, "identity"):
        yield from _spell((type(item), item.identity()))
    elif dataclasses.is_dataclass(item):
        yield from _spell((type(item), [getattr(item, field.name) for field in dataclasses.fields(item)]))
    else:
        raise UnknownCode


def key_of(description: object, device: jax.Device) -> str:
    """Raises `UnknownCode`. An object that is no plain value or dataclass says what it is through `identity()`."""
    return hashlib.blake2b(repr(list(_spell((_environment(device), description)))).encode(), digest_size=32).hexdigest()
