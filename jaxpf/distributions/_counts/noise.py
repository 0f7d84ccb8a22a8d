"""Uniform and normal noise from random words, with tails as fine as the word allows."""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt

from jaxpf._jax.trees import computed_once
from jaxpf.distributions._counts.saddle_point import polynomial

# A minimax fit of -ndtri(t) / (1 - 2t) in w = -log(4t(1 - t)), within 2e-7 for t >= 2^-33.
_NUMERATOR = (1.25331431, 0.456119203, 0.0910062625, 0.012079919, 1.02294239e-3, 2.87698375e-5)
_DENOMINATOR = (1.0, 0.102134485, 0.0328286112, 2.36633585e-3, 1.69723606e-4, 9.76500849e-7)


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
    w = -jnp.log(4 * below * above)
    return (below - above) * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w)
