"""Functions that cost less on a CPU in float32 than XLA's own."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpf._jax import primitives

# A minimax fit of -ndtri(t) / (1 - 2t) in w = -log(4t(1 - t)), within 2e-7 for t >= 2^-33.
_NUMERATOR = (1.25331431, 0.456119203, 0.0910062625, 0.012079919, 1.02294239e-3, 2.87698375e-5)
_DENOMINATOR = (1.0, 0.102134485, 0.0328286112, 2.36633585e-3, 1.69723606e-4, 9.76500849e-7)


def polynomial(coefficients: Sequence[float | Array], x: Float[Array, "*batch"]) -> Array:
    """`coefficients[0] + coefficients[1] * x + ...`"""
    total = jnp.zeros_like(x) + coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def exp_remainder(s: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`exp(s) - 1 - s`."""
    terms = 13 if s.dtype == jnp.float64 else 7
    is_small = jnp.abs(s) < 0.5
    t = jnp.where(is_small, s, 0)
    series = polynomial([1 / math.factorial(j + 2) for j in range(terms)], t)
    return jnp.where(is_small, t * t * series, jnp.exp(s) - 1 - s)


def erf_inv_ratio(scale: Array, product: Array) -> Array:
    """`scale * √2 erf_inv(u) / u`, given `(1 - u)(1 + u)`. XLA stores it, as a quotient."""
    w = -jnp.log(product)
    return scale * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w)


def _erf_inv(u: Array) -> Array:
    is_end = jnp.abs(u) == 1
    return erf_inv_ratio(
        u * jnp.where(is_end, jnp.inf, 0.5**0.5), jnp.where(is_end, 1, (1 - u) * (1 + u))
    )


def _log_size(x: Array) -> Array:
    return jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))


def _power(x: Array, a: Array) -> Array:
    """XLA's is a scalar call. This is within `|a log x|` roundings, and exact up to a cube."""
    a = a.reshape(()) if a.size == 1 else a
    whole, size = jnp.clip(jnp.floor(a), 0, 3), jnp.abs(x)
    result = jnp.where((a == whole) | (size == 1), 1, jnp.exp((a - whole) * _log_size(x)))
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
    return da * (out * jnp.where(x < 0, jnp.nan, _log_size(x)))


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
