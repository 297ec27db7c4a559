"""Name a traced function by what it computes.

Two traces get one key only where that proves them the same. So the key takes only the kinds of things that are listed
here, and a trace that holds any other equals nothing else. A jaxpr's printed form will not do: that leaves out nested
constants, and shows a derivative rule or a callback by its name alone.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
import uuid
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from jax.extend import core

from tajax.engine import internals
from tajax.engine.cache_keys import UnknownCode

Atom = core.Var | core.Literal
_PACKAGES = ("jax", "jaxlib", "builtins", "copyreg")  # the last two rebuild JAX's objects
_dtype_name = functools.cache(str)  # NumPy is slow to print one


@dataclasses.dataclass(frozen=True)
class TraceKey:
    digest: str
    outlives_process: bool


def type_of(atom: Atom) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def value_of(literal: core.Literal) -> np.ndarray:
    return np.asarray(literal.val, type_of(literal).dtype)


def key_of_trace(jaxpr: core.Jaxpr, *details: object, derivatives: int) -> TraceKey:
    """The key holds for the function and so many of its derivatives, while the jaxpr is alive."""
    speller = _Speller()
    try:
        speller.spell((jaxpr, details), derivatives)
    except Exception:  # besides our own: a user's rule may raise anything, and is not at fault until it is needed
        return TraceKey(uuid.uuid4().hex, outlives_process=False)
    return TraceKey(_digest(speller.words), not speller.calls_python)


def _digest(words: list[str]) -> str:
    return hashlib.blake2b("\n".join(words).encode(), digest_size=32).hexdigest()


def _name(thing: type | types.FunctionType) -> str:
    """The name of one of JAX's classes or functions, if it leads back to it. A closure's does not."""
    found: object = sys.modules[thing.__module__]
    for part in thing.__qualname__.split("."):
        found = getattr(found, part, None)
    if found is not thing or thing.__module__.partition(".")[0] not in _PACKAGES:
        raise UnknownCode
    return f"{thing.__module__}.{thing.__qualname__}"


class _Speller:
    def __init__(self) -> None:
        self.words: list[str] = []
        self.calls_python = False
        self.digests: dict[object, str] = {}

    def spell(self, item: object, derivatives: int) -> None:
        if item is None or type(item) in (bool, int, float, complex, str, bytes) or isinstance(item, np.dtype):
            self.words.append(repr(item))
        elif isinstance(item, tuple | list):
            self.words.append(f"sequence of {len(item)}")
            for part in item:
                self.spell(part, derivatives)
        elif isinstance(item, core.Jaxpr | core.ClosedJaxpr):
            self._spell_once(item, derivatives)
        elif isinstance(item, type | types.FunctionType):
            self.words.append(_name(item))
        elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            self.spell((str(item.dtype), jax.random.key_data(item)), derivatives)
        elif isinstance(item, np.ndarray | np.generic | jax.Array):
            self._spell_array(np.asarray(item))
        elif isinstance(item, enum.Enum):
            self.spell((type(item), item.name), derivatives)
        elif isinstance(item, dict):
            self.spell((dict, list(item.items())), derivatives)
        elif isinstance(item, jax.tree_util.PyTreeDef):
            self.spell(("tree", item.node_data(), item.children()), derivatives)
        elif isinstance(item, jax.core.ShapedArray):
            self.words.append(f"{item.dtype}{item.shape}")
        else:  # an object of JAX's, by all that pickle would need to make it again
            self.words.append(_name(type(item)))
            self.spell(item.__reduce_ex__(2), derivatives)

    def _spell_once(self, jaxpr: core.Jaxpr | core.ClosedJaxpr, derivatives: int) -> None:
        """A library's function is one jaxpr, however often it is called."""
        if (jaxpr, derivatives) not in self.digests:
            outer, self.words = self.words, []
            self.spell(tuple(getattr(jaxpr, "consts", ())), derivatives)
            self._spell_jaxpr(jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr, derivatives)
            self.digests[jaxpr, derivatives], self.words = _digest(self.words), outer
        self.words.append(self.digests[jaxpr, derivatives])

    def _spell_array(self, array: np.ndarray) -> None:
        self.words.append(f"{_dtype_name(array.dtype)} {array.shape}")
        if array.dtype.hasobject:  # a mesh's devices
            self.spell(array.tolist(), 0)
        else:
            self.words.append(hashlib.blake2b(array.tobytes()).hexdigest())

    def _spell_jaxpr(self, jaxpr: core.Jaxpr, derivatives: int) -> None:
        numbering: dict[core.Var, int] = {}

        def spell_atoms(atoms: Sequence[Atom]) -> None:
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self._spell_array(value_of(atom))
                else:
                    kind = type_of(atom)
                    self.words.append(
                        f"{numbering.setdefault(atom, len(numbering))}:{_dtype_name(kind.dtype)}{kind.shape}"
                    )
            self.words.append(";")

        spell_atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            if not internals.is_jaxs_own(equation.primitive):
                raise UnknownCode
            if (context := internals.context_of(equation)) not in self.digests:
                self.digests[context] = _digest([repr(context)])
            self.words += equation.primitive.name, self.digests[context]
            spell_atoms([*equation.invars, *equation.outvars])
            self._spell_parameters(equation, derivatives)
        spell_atoms(jaxpr.outvars)

    def _spell_parameters(self, equation: core.JaxprEqn, derivatives: int) -> None:
        parameters = equation.params
        if equation.primitive.name == "custom_jvp_call":
            # A rule is known by its own trace. That may call further rules, which give the next derivative.
            parameters, trace_rule = internals.split_rule(equation)
            self.spell(trace_rule() if derivatives else None, derivatives - 1)
        elif equation.primitive.name == "pure_callback":
            # A kernel calls the very object that it was compiled with. The jaxpr holds it, so no other has its id.
            objects, arguments = internals.callback_of(parameters["callback"])
            parameters = parameters | {"callback": (list(map(id, objects)), arguments)}
            self.calls_python = True
        self.spell(sorted(parameters.items()), derivatives)
