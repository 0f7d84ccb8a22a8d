"""Cheap keys, one for each particle.

Splitting a key N ways and drawing from each piece runs Threefry twice for each particle, and on a
CPU as a rolled loop that does not vectorise. Here every particle shares the step's two key words
and owns one word of the counter, so a draw is a single unrolled Threefry-2x32-20 (Salmon, Moraes,
Dror and Shaw, 2011), at its full round count.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt32

T = TypeVar("T")

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# Drawing, splitting and folding use disjoint counters or key words, so none can replay another.
_SPLIT = np.uint32(1 << 31)
_FOLD = np.uint32(0x9E3779B9)


@jax.jit
def threefry(
    k0: UInt32[Array, ""], k1: UInt32[Array, ""], x0: UInt32[Array, "..."], x1: UInt32[Array, "..."]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Encrypts the counter `(x0, x1)` under the key `(k0, k1)`."""
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = x0 + k0, x1 + k1
    for block in range(1, 6):
        for r in _ROTATIONS[(block - 1) % 2]:
            x0 = x0 + x1
            x1 = x0 ^ ((x1 << np.uint32(r)) | (x1 >> np.uint32(32 - r)))
        x0 = x0 + schedule[block % 3]
        x1 = x1 + (schedule[(block + 1) % 3] + np.uint32(block))
    return x0, x1


def _counters(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _seed(seed: Array) -> UInt32[Array, "3"]:
    return jnp.array([0, 0, 0], np.uint32).at[1].set(seed.astype(np.uint32))


def _split(key: UInt32[Array, "3"], shape: tuple[int, ...]) -> UInt32[Array, "... 3"]:
    k0, k1 = threefry(key[0], key[1], jnp.zeros(shape, np.uint32), _counters(shape) + _SPLIT)
    return jnp.stack([k0, k1, jnp.broadcast_to(key[2], shape)], axis=-1)


def _fold_in(key: UInt32[Array, "3"], data: Array) -> UInt32[Array, "3"]:
    k0, k1 = threefry(key[0] ^ _FOLD, key[1], jnp.uint32(0), data.astype(np.uint32))
    return jnp.stack([k0, k1, key[2]])


def _random_bits(key: UInt32[Array, "3"], bit_width: int, shape: tuple[int, ...]) -> Array:
    high, low = threefry(key[0], key[1], jnp.broadcast_to(key[2], shape), _counters(shape))
    if bit_width == 64:
        return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)
    return (high ^ low).astype(f"uint{bit_width}")


_COUNTED = jax.extend.random.define_prng_impl(
    key_shape=(3,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="jaxpf_threefry2x32",
    tag="pf",
)


def particle_keys(words: UInt32[Array, "2"], num: int) -> PRNGKeyArray:
    """`num` independent keys that share two key words."""
    k0, k1 = (jnp.broadcast_to(word, (num,)) for word in words)
    return jax.random.wrap_key_data(jnp.stack([k0, k1, _counters((num,))], axis=-1), impl=_COUNTED)
