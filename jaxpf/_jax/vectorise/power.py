"""`x ** a` in float32, in operations that a CPU can vectorise. XLA's own is a scalar call."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxpf._jax.derivatives import primitives

# A minimax fit of (log(1 + f) - f) / f², for a logarithm within 3e-8 from √½ to √2.
_LOGARITHM = (
    *(-0.499999916, 0.333339502, -0.250017552, 0.199620721),
    *(-0.165705083, 0.149179739, -0.14307521, 0.0873484111),
)
# Whole exponents of this many bits are multiplied out. 2²⁴ is the last of float32's whole numbers.
_EXACT_BITS = 5


def _power(x: Array, a: Array) -> Array:
    """Within `|a log x|` roundings, and exact for a whole power that float32 holds, up to 31."""
    # One shape for a shared exponent, so that XLA works on it once for all the loops that use it.
    a = a.reshape(()) if a.size == 1 else a
    whole, size = jnp.clip(jnp.floor(a), 0, 2**_EXACT_BITS - 1), jnp.abs(x)
    result = jnp.where((a == whole) | (size == 1), 1, jnp.exp((a - whole) * _LOG_SIZE.bind(x)))
    square = size
    for bit in range(_EXACT_BITS):
        result *= jnp.where(whole.astype(np.int32) & (1 << bit) != 0, square, 1)
        square *= square
    result = jnp.where(x == 0, jnp.where(a > 0, 0, jnp.where(a == 0, 1, -a * jnp.inf)), result)
    # The sign bit, so that -0.0 counts as negative.
    is_odd, is_fraction = a - 2 * jnp.floor(a / 2) == 1, a != jnp.floor(a)
    result = jnp.where(is_odd & (x.view(np.int32) < 0), -result, result)
    return jnp.where(is_fraction & (x < 0) & (x > -jnp.inf), jnp.nan, result)


def _finite_log(x: Array) -> Array:
    """Of a positive, finite float32. It takes half the operations of XLA's, and fewer in turn."""
    bits = x.view(jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    f = (bits - (exponent << 23)).view(jnp.float32) - 1
    terms, power = list(_LOGARITHM), f
    while len(terms) > 1:
        terms = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=True)]
        power *= power
    return exponent.astype(jnp.float32) * math.log(2) + (f + f * f * terms[0])


def _log_size(x: Array) -> Array:
    return jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))


def _quick_log_size(x: Array) -> Array:
    size = jnp.abs(x)
    return jnp.where((size > 0) & (size < jnp.inf), _finite_log(size), size)


def _power_in_base(dx: Array, out: Array, x: Array, a: Array) -> Array:
    steep = jnp.where((a > 1) | (a == 0), 0, lax.stop_gradient(a) * jnp.inf)
    at_zero = jnp.where(a == 2, 2 * x, jnp.where(a == 1, 1, steep))
    return dx * jnp.where(x == 0, at_zero, a * out / jnp.where(x == 0, 1, x))


def _power_in_exponent(da: Array, out: Array, x: Array, a: Array) -> Array:
    return da * (out * jnp.where(x < 0, jnp.nan, _LOG_SIZE.bind(x)))


_LOG_SIZE = primitives.elementwise(
    "log_size",
    _log_size,
    lambda dx, out, x: dx * jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x)),
    on_cpu=_quick_log_size,
)
POWER = primitives.elementwise("power", lax.pow, _power_in_base, _power_in_exponent, on_cpu=_power)
