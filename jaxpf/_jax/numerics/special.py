"""Functions that cost less on a CPU in float32 than XLA's own."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpf._jax.derivatives import primitives

# A minimax fit of -ndtri(t) / (1 - 2t) in w = -log(4t(1 - t)), within 2e-7 for t >= 2^-33.
_NUMERATOR = (1.25331431, 0.456119203, 0.0910062625, 0.012079919, 1.02294239e-3, 2.87698375e-5)
_DENOMINATOR = (1.0, 0.102134485, 0.0328286112, 2.36633585e-3, 1.69723606e-4, 9.76500849e-7)
# A minimax fit of (log(1 + f) - f) / f², for a logarithm within 3e-8 from √½ to √2.
_LOGARITHM = (
    *(-0.499999916, 0.333339502, -0.250017552, 0.199620721),
    *(-0.165705083, 0.149179739, -0.14307521, 0.0873484111),
)


def polynomial(coefficients: Sequence[float | Array], x: Float[Array, "*batch"] | float) -> Any:
    """`coefficients[0] + coefficients[1] * x + ...`, in Python where all are plain numbers."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def exp_remainder(s: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`exp(s) - 1 - s`."""
    terms = 13 if s.dtype == jnp.float64 else 7
    is_small = jnp.abs(s) < 0.5
    t = jnp.where(is_small, s, 0)
    series = polynomial([1 / math.factorial(j + 2) for j in range(terms)], t)
    return jnp.where(is_small, t * t * series, jnp.exp(s) - 1 - s)


def erf_inv_ratio(scale: Array, w: Array) -> Array:
    """`scale * √2 erf_inv(u) / u`, given `-log(1 - u²)`. XLA stores it, as a quotient."""
    return scale * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w)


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


def _erf_inv(u: Array) -> Array:
    size = jnp.abs(u)
    scale = jnp.where(size < 1, 0.5**0.5, jnp.where(size == 1, jnp.inf, jnp.nan))
    return erf_inv_ratio(u * scale, -_finite_log((1 - u) * (1 + u)))


def _log_size(x: Array) -> Array:
    return jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))


def _quick_log_size(x: Array) -> Array:
    size = jnp.abs(x)
    return jnp.where((size > 0) & (size < jnp.inf), _finite_log(size), size)


def _power(x: Array, a: Array) -> Array:
    """XLA's is a scalar call. This is within `|a log x|` roundings, and exact up to a cube."""
    # One shape for a shared exponent, so that XLA works on it once for all the loops that use it.
    a = a.reshape(()) if a.size == 1 else a
    whole, size = jnp.clip(jnp.floor(a), 0, 3), jnp.abs(x)
    result = jnp.where((a == whole) | (size == 1), 1, jnp.exp((a - whole) * _LOG_SIZE.bind(x)))
    for times in (1, 2, 3):
        result *= jnp.where(whole >= times, size, 1)
    sign = jnp.where(a == jnp.floor(a), 1 - 2 * (a - 2 * jnp.floor(a / 2)), jnp.nan)
    at_zero = jnp.where(a > 0, 0, jnp.where(a == 0, 1, -a * jnp.inf))
    return jnp.where(x == 0, at_zero, jnp.where(x < 0, sign * result, result))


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
SUBSTITUTES = {
    "pow": primitives.elementwise(
        "power", lax.pow, _power_in_base, _power_in_exponent, on_cpu=_power
    ),
    "erf_inv": primitives.elementwise(
        "erf_inv",
        lax.erf_inv,
        lambda du, out, u: du * (math.pi**0.5 / 2 * jnp.exp(out * out)),
        on_cpu=_erf_inv,
    ),
}
"""By the name of the primitive that each can stand for."""
