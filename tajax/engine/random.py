"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood, OOPSLA 2014).

Output i of a SplitMix64 generator is a hash of `state + (i + 1)·γ`, so it needs no other output. Every draw
has a state of its own, and so has every atom in it. A draw is therefore a pure function of the seed and its
number, whichever block, thread or device computes it, and it can be computed again on demand.
"""

import functools
import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, Index, Scalar, State
from tajax.engine.elementary import log_beyond_cubic, log_positive, sine_quarter_turn
from tajax.engine.fusion import materialise
from tajax.engine.runtime import on_cpu

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_ATTEMPTS = 8  # for a gamma draw; all are rejected less than once in 10¹⁰, and the draw is then near the mode


def stream(*labels: int | str) -> np.uint64:
    """The state for one purpose, as in `stream(seed, "posterior")`. Other labels give unrelated streams."""
    text = "/".join(str(label) for label in labels)
    return np.uint64(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little"))


def host_generator(*labels: int | str) -> np.random.Generator:
    """A NumPy generator for the light work that is done on the host."""
    return np.random.Generator(np.random.SFC64(int(stream(*labels))))


def word(state: State, index: Index) -> jax.Array:
    """Output number `index`, from 0, of the generator seeded with `state`. The two broadcast."""
    z = state + (jnp.asarray(index).astype(jnp.uint64) + 1) * _GOLDEN_GAMMA
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return jnp.asarray(z ^ (z >> 31))


def words(state: Array, count: int, first: Index = 0) -> jax.Array:
    """`count` successive outputs of each state, along a new first axis."""
    return word(state, (first + jnp.arange(count)).reshape(count, *(1,) * state.ndim))


def branch(state: State, label: str) -> Array:
    """A state for a named part of a draw."""
    return word(state ^ stream(label), 0)


def uniform(bits: Array) -> Array:
    """Float64, strictly between 0 and 1."""
    return ((bits >> 12).astype(jnp.int64).astype(jnp.float64) + 0.5) * 2.0**-52


def _uniform32(bits: Array) -> Array:
    # From 31 bits, so that small values, which become the tail of an exponential, stay finely spaced.
    # In one loop with the 64-bit hash, the float32 arithmetic would get half as many vector lanes.
    value = (materialise((bits >> 33).astype(jnp.int32)).astype(jnp.float32) + 0.5) * 2.0**-31
    return jnp.minimum(value, 1 - 2.0**-24)


def exponential(bits: Array) -> Array:
    """Float32 Exp(1), always positive and at most 22.2."""
    return -log_positive(_uniform32(bits))


def normal(bits: Array) -> jax.Array:
    """Float32 Normal(0, 1) by Box and Muller, from the two halves of a word."""
    angle = (_uniform32(bits << 32) - 0.5) * math.pi
    return jnp.sqrt(2 * exponential(bits)) * sine_quarter_turn(angle)


def gamma(state: Array, shape: Scalar | float) -> Array:
    """Float64 Gamma(shape, 1) by Marsaglia and Tsang (2000). A shape of 0 gives 0."""
    shape = jnp.asarray(shape, jnp.float64)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    state, d, c = materialise((state, d, lax.rsqrt(9 * d)))
    short_d, short_c = materialise((d.astype(jnp.float32), c.astype(jnp.float32)))

    def attempt(count: Index, found: Array) -> Array:
        x = materialise(normal(word(state, 2 * count + 1)))
        # Their test, x²/2 + d(1 − v + log v) for v = (1 + cx)³, in a form in which nothing cancels.
        bound = 3 * short_d * log_beyond_cubic(short_c * x)
        accepted = materialise((short_c * x > -1) & (-exponential(word(state, 2 * count + 2)) < bound))
        return jnp.where(accepted & jnp.isnan(found), x, found)

    def small() -> Array:
        return value * jnp.where(shape < 1, jnp.exp(-exponential(word(state, 0)) / shape), 1)

    missing: Array = jnp.full(jnp.broadcast_shapes(state.shape, shape.shape), jnp.nan, jnp.float32)
    if not on_cpu():  # where each turn of a loop, and each branch, waits for the host
        x = functools.reduce(lambda found, count: attempt(count, found), range(_ATTEMPTS), missing)
        value = d * (1 + c * jnp.nan_to_num(x)) ** 3
        return small()
    _, x = lax.while_loop(
        lambda s: (s[0] < _ATTEMPTS) & jnp.any(jnp.isnan(s[1])),
        lambda s: (s[0] + 1, attempt(*s)),
        (jnp.int32(0), missing),
    )
    value = d * (1 + c * jnp.where(jnp.isnan(x), 0, x)) ** 3
    return lax.cond(jnp.any((shape > 0) & (shape < 1)), small, lambda: value * (shape > 0))


def jax_key(bits: Array) -> Array:
    """A JAX key, for distributions that have no sampler of ours."""
    halves = jnp.stack([bits >> 32, bits & 0xFFFFFFFF], axis=-1).astype(jnp.uint32)
    return jax.random.wrap_key_data(halves, impl="threefry2x32")
