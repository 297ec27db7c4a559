"""Turn a user's function into data, so that kernels are cached by what it computes.

`jax.jit` keys its cache on a function's identity. A fresh lambda would then compile anew, and, far worse, a
function that reads a global would keep running with the old value. Here the function is traced at every
fit. Its numbers become arguments, and the rest of the trace becomes the cache key (`trace_keys.py`).
"""

from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike, DTypeLike

from tajax.engine import internals
from tajax.engine.arrays import PyTree
from tajax.engine.cache_keys import UnknownCode
from tajax.engine.fusion import materialise
from tajax.engine.runtime import float64_with_jax_defaults, pytree, static
from tajax.engine.trace_keys import Atom, key_of_trace, value_of

_DERIVATIVES = 2  # the most that a kernel takes of a user's function: Newton's method on a loss


class _Program:
    """A jaxpr that equals any other that is proved to compute the same.

    It is held in two parts: `constants` is all that depends on the first `numbers` inputs alone, and `body` the rest.
    """

    def __init__(self, jaxpr: core.Jaxpr, numbers: int, outputs: jax.tree_util.PyTreeDef, differentiable: bool) -> None:
        self.outputs, self.differentiable = outputs, differentiable
        self.key = key_of_trace(jaxpr, numbers, outputs, differentiable, derivatives=_DERIVATIVES * differentiable)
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

    def identity(self) -> str:
        """For the cache on disk."""
        if not (self.key.outlives_process and internals.is_tested()):
            raise UnknownCode
        return self.key.digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key.digest)


@jax.custom_jvp
def _never_differentiated(arguments: list[ArrayLike]) -> list[ArrayLike]:
    return arguments


@_never_differentiated.defjvp
def _refuse_derivative(*_: object) -> NoReturn:
    raise TypeError("This function's key leaves out its derivative rules. Trace it with differentiable=True.")


@pytree
class Traced:
    """A traced function. Call it with arguments shaped like the examples that it was traced with."""

    numbers: list[ArrayLike]
    program: _Program = static()

    def __call__(
        self, *arguments: object, evaluate: Callable[..., Sequence[ArrayLike]] = jax.core.eval_jaxpr
    ) -> PyTree:
        # Unless it is stored, a normalising constant would be computed again for every draw.
        constants = materialise(jax.core.eval_jaxpr(self.program.constants, (), *self.numbers))
        leaves = jax.tree.leaves(arguments)
        leaves = leaves if self.program.differentiable else _never_differentiated(leaves)
        results = evaluate(self.program.body, (), *constants, *leaves)
        return jax.tree.unflatten(self.program.outputs, results)


@jax.custom_jvp
def _forward(function: Traced, fixed: object, point: jax.Array) -> jax.Array:
    return function(fixed, point)


@_forward.defjvp
def _forward_jvp(primals: tuple[Traced, object, jax.Array], tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    function, fixed, point = primals
    return function(fixed, point), jax.jacfwd(function, 1)(fixed, point) @ tangents[2]


@pytree
class ForwardDifferentiated(Traced):
    """A function of (fixed, point) whose gradient in the point is taken in forward mode, even by `jax.grad`.

    Reverse mode multiplies the branch that `where` discards by 0, so a NaN there spoils it. Forward mode drops it.
    """

    def __call__(self, *arguments: PyTree, **_: object) -> jax.Array:
        return _forward(Traced(self.numbers, self.program), *arguments)


def scalar(dtype: DTypeLike = np.float64) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), dtype)


def trace(function: Callable[..., object], *examples: object, differentiable: bool = True) -> tuple[Traced, PyTree]:
    """Trace `function` in float64. Returns it as a pytree, and the shapes of its results.

    If it need not be `differentiable`, its derivative rules are not traced, which saves milliseconds at each fit.
    """
    with float64_with_jax_defaults():
        # The lambda is new each time, which keeps JAX from answering with an earlier trace.
        closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    inputs, numbers = list(jaxpr.constvars), list(closed.consts)

    def hoist(atom: Atom) -> core.Var:
        if not isinstance(atom, core.Literal):
            return atom
        inputs.append(core.Var(atom.aval))
        numbers.append(value_of(atom))
        return inputs[-1]

    equations = [eqn.replace(invars=[hoist(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    outputs = [hoist(atom) for atom in jaxpr.outvars]
    hoisted = jaxpr.replace(constvars=[], invars=[*inputs, *jaxpr.invars], eqns=equations, outvars=outputs)
    with float64_with_jax_defaults():  # the key reads constants, and traces rules
        return Traced(numbers, _Program(hoisted, len(numbers), jax.tree.structure(shapes), differentiable)), shapes
