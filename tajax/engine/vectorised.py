"""Run a traced function with our own logarithm in place of XLA's, which takes float64 one element at a time."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from tajax.engine.arrays import Array
from tajax.engine.elementary import log, log1p
from tajax.engine.trace_keys import Atom, type_of


def _power(x: Array, y: Array) -> Array:
    size = jnp.where((y == 0) | (x == 1) | ((x == -1) & jnp.isinf(y)), 1, jnp.exp(y * log(jnp.abs(x))))
    is_whole = y == jnp.floor(y)
    sign = jnp.where(is_whole & (y / 2 != jnp.floor(y / 2)), -1, jnp.where(is_whole | (x == -np.inf), 1, np.nan))
    return jnp.where(x < 0, sign * size, size)


_REPLACEMENTS: dict[str, Callable[..., Array]] = {"log": log, "log1p": log1p, "pow": _power}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def evaluate(jaxpr: core.Jaxpr, constants: Sequence[ArrayLike], *arguments: ArrayLike) -> list[ArrayLike]:
    """Like `jax.core.eval_jaxpr`. The result must not be differentiated."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Atom) -> ArrayLike:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    results: Sequence[ArrayLike]
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [read(atom) for atom in equation.invars]
        if name in _REPLACEMENTS and all(type_of(atom).dtype == np.float64 for atom in equation.invars):
            results = [_REPLACEMENTS[name](*(jnp.asarray(operand, np.float64) for operand in operands))]
        elif name in _CALLS:
            inner = equation.params[_CALLS[name]]
            results = evaluate(inner.jaxpr, inner.consts, *operands)
        else:
            inputs = [core.Var(atom.aval) for atom in equation.invars]
            alone = jaxpr.replace(
                constvars=[], invars=inputs, eqns=[equation.replace(invars=[*inputs])], outvars=equation.outvars
            )
            results = jax.core.eval_jaxpr(alone, (), *operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
