"""Elementary functions as polynomials that XLA can vectorise.

On a CPU, JAX 0.10 sends a float64 logarithm to the C library, one element at a time, and its float32 one
spends half of its time on special cases that random bits never reach.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array
from tajax.engine.fusion import unaliased

# log(1 + f) / f for 1 + f in [√½, √2], fitted at Chebyshev nodes; the relative error is below 2e-7.
_LOG_RATIO = (
    0.999999943, -0.500003631, 0.333351141, -0.249700717, 0.19898565, -0.172470133, 0.162341898, -0.101340568,
)  # fmt: skip
# 2ᶠ for |f| ≤ ½, likewise; the relative error is below 2e-7.
_POWER_OF_TWO = (1.0, 0.693146856, 0.24022238, 0.0555089295, 0.00967169794, 0.00132186725)
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_LOG_TAIL_SERIES = tuple((-1) ** (k + 1) / k for k in range(4, 17))
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def log_positive(x: Array) -> Array:
    """log x for finite, positive x in float32 or float64. Any other x gives a meaningless number."""
    integer = np.int32 if x.dtype == np.float32 else np.int64
    mantissa_bits = np.finfo(x.dtype).nmant
    root_half = np.array(math.sqrt(0.5), x.dtype).view(integer)
    bits = lax.bitcast_convert_type(x, integer) - root_half
    exponent = (bits >> mantissa_bits).astype(x.dtype)
    f = lax.bitcast_convert_type((bits & ((1 << mantissa_bits) - 1)) + root_half, x.dtype) - 1
    if x.dtype == np.float32:
        return f * _horner(_LOG_RATIO, f) + exponent * math.log(2)
    s = f / (2 + f)
    return s * _horner(_ATANH_SERIES, s * s) + exponent * math.log(2)


def log(x: Array) -> Array:
    """log x, with the usual results at zero, infinity and below zero."""
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), log_positive(x), edge)


def log1p(x: Array) -> Array:
    """log(1 + x), by its series where rounding 1 + x would lose the digits."""
    series = x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))))
    return jnp.where(jnp.abs(x) < 2e-3, series, log(1 + x))


def log_beyond_cubic(t: Array) -> Array:
    """log(1 + t) − t + t²/2 − t³/3 for t > −1, to five digits in float32 however small t is."""
    direct = log_positive(1 + t) - t * (1 - t * (1 / 2 - t / 3))
    return jnp.where(jnp.abs(t) < 0.4, t**4 * _horner(_LOG_TAIL_SERIES, t), direct)


def expit(x: Array) -> Array:
    """1 / (1 + e⁻ˣ). In float32 this takes about half the operations of XLA's own, and has no derivative."""
    if x.dtype != np.float32:
        return jax.nn.sigmoid(x)
    power = jnp.clip(x * -math.log2(math.e), -126, 126)
    whole = lax.round(power, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2²³ leaves the biased exponent in the lowest bits, from where it is shifted into its place.
    exponent = lax.bitcast_convert_type(whole + (2.0**23 + 127), np.int32) << 23
    return 1 / (1 + _horner(_POWER_OF_TWO, power - whole) * lax.bitcast_convert_type(exponent, np.float32))


def softplus(x: Array) -> Array:
    """log(1 + eˣ), to full relative precision for very negative x too."""
    return jnp.maximum(x, 0) + log1p(unaliased(jnp.exp(-jnp.abs(x))))


def sine_quarter_turn(x: Array) -> Array:
    """sin x for |x| ≤ π/2, to float32 precision."""
    return x * _horner(_SINE_SERIES, x * x)
