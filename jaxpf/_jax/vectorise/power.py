"""`x ** a` in float32, which XLA's CPU compiler leaves to a scalar library call."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpf._jax import primitives


def power(x: Float[Array, "..."], a: Float[Array, "..."]) -> Float[Array, "..."]:
    return _POWER.bind(*jnp.broadcast_arrays(x, a))


def _by_logarithm(x: Array, a: Array) -> Array:
    """Its relative error is about `|a log x|` roundings. Up to the cube, it multiplies instead."""
    whole, size = jnp.clip(jnp.floor(a), 0, 3), jnp.abs(x)
    result = jnp.where((a == whole) | (size == 1), 1, jnp.exp((a - whole) * jnp.log(size)))
    for times in (1, 2, 3):
        result *= jnp.where(whole >= times, size, 1)
    sign = jnp.where(a == jnp.floor(a), 1 - 2 * (a - 2 * jnp.floor(a / 2)), jnp.nan)
    return jnp.where(x < 0, sign * result, result)


_POWER = primitives.elementwise(
    "power",
    lax.pow,
    lambda dx, out, x, a: dx * (a * power(x, a - 1)),
    lambda da, out, x, a: da * (out * jnp.log(jnp.where(x == 0, 1, x))),
    on_cpu=_by_logarithm,
)
