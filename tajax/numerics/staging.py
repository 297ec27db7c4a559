"""Turn a user's function into data, so that kernels are cached by what it computes.

`jax.jit` keys its cache on a function's identity. A fresh lambda would then compile anew, and, far worse, a
function that reads a global would keep running with the old value. Here the function is traced at every
fit. Its numbers become arguments, and the rest of the trace becomes the cache key.
"""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import numpy as np
import numpyro
from jax.extend import core
from jax.typing import ArrayLike, DTypeLike

from tajax.numerics.arrays import PyTree
from tajax.numerics.cache_keys import UnknownCode
from tajax.numerics.fusion import materialise
from tajax.numerics.runtime import precise, pytree, static

Atom = core.Var | core.Literal
_LIBRARIES = tuple(os.path.dirname(package.__file__ or "") + os.sep for package in (jax, numpyro))
_FOREIGN_RULE = "a derivative rule from elsewhere"


class _Program:
    """A jaxpr that equals any other with the same operations.

    It is held in two parts: `constants` is all that depends on the first `numbers` inputs alone, and `body` the rest.
    """

    def __init__(self, jaxpr: core.Jaxpr, numbers: int, outputs: jax.tree_util.PyTreeDef) -> None:
        self.outputs = outputs
        words = list(_spell(jaxpr))
        self.digest = hashlib.blake2b("\n".join([str(outputs), *words]).encode()).hexdigest()
        self.calls_python = any(" at 0x" in word or word == _FOREIGN_RULE for word in words)
        known, early, late = set(jaxpr.invars[:numbers]), [], []
        for equation in jaxpr.eqns:
            if not equation.effects and known.issuperset(equation.invars):
                known.update(equation.outvars)
                early.append(equation)
            else:
                late.append(equation)
        used = [*(atom for equation in late for atom in equation.invars), *jaxpr.outvars]
        passed = list(dict.fromkeys(atom for atom in used if atom in known))
        self.constants = jaxpr.replace(
            invars=jaxpr.invars[:numbers], eqns=early, outvars=passed, effects=core.no_effects
        )
        self.body = jaxpr.replace(invars=[*passed, *jaxpr.invars[numbers:]], eqns=late)

    def identity(self) -> tuple[str, ...]:
        """For the cache on disk. The trace names its Python functions, but does not show what they do."""
        if self.calls_python:
            raise UnknownCode
        return self.digest, numpyro.__version__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


@pytree
class Staged:
    """A traced function. Call it with arguments shaped like the examples that it was staged with."""

    numbers: list[ArrayLike]
    program: _Program = static()

    def __call__(
        self, *arguments: object, evaluate: Callable[..., Sequence[ArrayLike]] = jax.core.eval_jaxpr
    ) -> PyTree:
        # Unless it is stored, a normalising constant would be computed again for every draw.
        constants = materialise(jax.core.eval_jaxpr(self.program.constants, (), *self.numbers))
        results = evaluate(self.program.body, (), *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.outputs, results)


@jax.custom_jvp
def _forward(function: Staged, fixed: object, point: jax.Array) -> jax.Array:
    return function(fixed, point)


@_forward.defjvp
def _forward_jvp(primals: tuple[Staged, object, jax.Array], tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    function, fixed, point = primals
    return function(fixed, point), jax.jacfwd(function, 1)(fixed, point) @ tangents[2]


@pytree
class ForwardDifferentiated(Staged):
    """A function of (fixed, point) whose gradient in the point is taken in forward mode, even by `jax.grad`.

    Reverse mode multiplies the branch that `where` discards by 0, so a NaN there spoils it. Forward mode drops it.
    """

    def __call__(self, *arguments: PyTree, **_: object) -> jax.Array:
        return _forward(Staged(self.numbers, self.program), *arguments)


def scalar(dtype: DTypeLike = np.float64) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), dtype)


def stage(function: Callable[..., object], *examples: object) -> tuple[Staged, PyTree]:
    """Trace `function` in float64. Returns it as a pytree, and the shapes of its results."""
    with precise():
        # The lambda is new each time, which keeps JAX from answering with an earlier trace.
        closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    inputs, numbers = list(jaxpr.constvars), list(closed.consts)

    def hoist(atom: Atom) -> core.Var:
        if not isinstance(atom, core.Literal):
            return atom
        inputs.append(core.Var(atom.aval))
        numbers.append(_value_of(atom))
        return inputs[-1]

    equations = [eqn.replace(invars=[hoist(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    outputs = [hoist(atom) for atom in jaxpr.outvars]
    hoisted = jaxpr.replace(constvars=[], invars=[*inputs, *jaxpr.invars], eqns=equations, outvars=outputs)
    with precise():  # spelling a constant reads it
        return Staged(numbers, _Program(hoisted, len(numbers), jax.tree.structure(shapes))), shapes


def type_of(atom: Atom) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def _value_of(literal: core.Literal) -> np.ndarray:
    return np.asarray(literal.val, type_of(literal).dtype)


def _spell(item: object) -> Iterator[str]:
    """Spell out a jaxpr in full. Its printed form will not do: that leaves out nested constants."""
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        yield from _spell(tuple(getattr(item, "consts", ())))
        yield from _spell_equations(item if isinstance(item, core.Jaxpr) else item.jaxpr)
    elif isinstance(item, tuple | list):
        yield f"sequence of {len(item)}"
        for part in item:
            yield from _spell(part)
    elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        yield from _spell(jax.random.key_data(item))
    elif hasattr(item, "__array__") and not isinstance(item, type):
        array = np.asarray(item)
        yield f"{array.dtype} {array.shape} {hashlib.blake2b(array.tobytes()).hexdigest()}"
    else:
        yield repr(item)


def _spell_equations(jaxpr: core.Jaxpr) -> Iterator[str]:
    numbering: dict[core.Var, int] = {}

    def spell_atoms(atoms: Sequence[Atom]) -> Iterator[str]:
        for atom in atoms:
            if isinstance(atom, core.Literal):
                yield from _spell(_value_of(atom))
            else:
                yield f"{numbering.setdefault(atom, len(numbering))}:{type_of(atom).dtype}{type_of(atom).shape}"

    yield from spell_atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from spell_atoms([*equation.invars, *equation.outvars])
        for name, value in sorted(equation.params.items()):
            # Custom derivative rules are wrapped anew by every trace; the source that they wrap is stable.
            rule = getattr(value, "debug_info", None) if hasattr(value, "call_wrapped") else None
            yield name
            if rule is not None and not (rule.func_filename or "").startswith(_LIBRARIES):
                yield _FOREIGN_RULE
            yield from _spell(value if rule is None else rule.func_src_info)
    yield from spell_atoms(jaxpr.outvars)
