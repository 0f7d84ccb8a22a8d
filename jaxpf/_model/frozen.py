"""Keeps a frozen value out of an optimiser's reach, between `unconstrain` and `constrain`.

A zero gradient is not enough: weight decay and added noise move every array that they are given.
Each class here is a pytree with one floating-point leaf, so `jax.grad` and optax take it as they
would the value.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpf._jax import trees

# Far above the noise that an optimiser adds, and small enough not to swamp a penalty on the leaves.
_BIT = 16.0


class Held(eqx.Module):
    """A known value, kept as static data. What becomes of the leaf is ignored."""

    leaf: Float[Array, "..."]
    data: bytes = eqx.field(static=True, repr=False)
    shape: tuple[int, ...] = eqx.field(static=True, repr=False)
    dtype: np.dtype = eqx.field(static=True, repr=False)

    def release(self) -> Float[Array, "..."]:
        value = np.frombuffer(self.data, self.dtype).reshape(self.shape)
        # The leaf has more axes if the tree has been stacked into a batch.
        return jnp.broadcast_to(value, self.leaf.shape)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.leaf, dtype)


class HeldBits(eqx.Module):
    """A traced value, which cannot be static. Its bits are kept as signs, which decay preserves."""

    signs: Float[Array, "... bits"]
    dtype: np.dtype = eqx.field(static=True, repr=False)

    def release(self) -> Float[Array, "..."]:
        places = _places(self.dtype, self.signs.ndim)
        bits = (self.signs > 0).astype(places.dtype) << places
        return lax.bitcast_convert_type(bits.sum(-1, places.dtype), self.dtype)


def hold(value: Float[Array, "..."]) -> Held | HeldBits:
    if not trees.is_traced(value) and getattr(value, "is_fully_addressable", True):
        return Held(value, np.asarray(value).tobytes(), value.shape, value.dtype)
    places = _places(value.dtype, value.ndim + 1)
    word = lax.bitcast_convert_type(lax.stop_gradient(value), places.dtype)
    is_set = ((word[..., None] >> places) & 1).astype(bool)
    return HeldBits(jnp.where(is_set, _BIT, -_BIT).astype(value.dtype), value.dtype)


def is_held(node: object) -> bool:
    return isinstance(node, Held | HeldBits)


def _places(dtype: np.dtype, ndim: int) -> np.ndarray:
    width = 8 * dtype.itemsize
    return np.arange(width, dtype=f"uint{width}").reshape((1,) * (ndim - 1) + (width,))
