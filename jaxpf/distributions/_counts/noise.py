"""Uniform and normal noise from random words, with tails as fine as the word allows."""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt

from jaxpf._jax.numerics import special
from jaxpf._jax.trees import computed_once


def split_uniform(word: UInt[Array, "*batch"], dtype: DTypeLike) -> tuple[Array, Array]:
    """A uniform `u` and `1 - u`, each accurate when it is small.

    A plain float32 uniform moves in steps of 1e-7, which would distort every rare event.
    """
    bits = jnp.iinfo(word.dtype).bits
    signed = lax.bitcast_convert_type(word, f"int{bits}").astype(dtype)
    wrapped = computed_once((signed + 0.5) * 2.0**-bits)
    is_low = wrapped > 0
    return jnp.where(is_low, wrapped, 1 + wrapped), jnp.where(is_low, 1 - wrapped, -wrapped)


def normal_quantile(below: Float[Array, "*batch"], above: Float[Array, "*batch"]) -> Array:
    """The standard normal quantile to single precision, at a third of the cost of `ndtri`."""
    return special.erf_inv_ratio(below - above, -jnp.log(4 * below * above))
