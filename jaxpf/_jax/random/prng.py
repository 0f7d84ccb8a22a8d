"""Cheap keys, one for each particle.

Splitting a key N ways and drawing from each piece runs Threefry twice for each particle, and on a
CPU as a rolled loop that does not vectorise. Here every particle shares the step's two key words
and owns one word of the counter, so a draw is a single unrolled Threefry-2x32-20 (Salmon, Moraes,
Dror and Shaw, 2011), at its full round count.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxpf._jax import trees

KeyData = UInt32[Array, "2"]
"""A key as plain numbers, which can be saved."""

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
    x0, x1 = jnp.broadcast_arrays(x0 + k0, x1 + k1)
    # A program holds many copies of this. `lax`, and one array for each shift, keep them short.
    shift = functools.cache(lambda bits: lax.full_like(x1, bits))
    for block in range(1, 6):
        for r in _ROTATIONS[(block - 1) % 2]:
            x0 = lax.add(x0, x1)
            up, down = lax.shift_left(x1, shift(r)), lax.shift_right_logical(x1, shift(32 - r))
            x1 = lax.bitwise_xor(x0, lax.bitwise_or(up, down))
        x0 = x0 + schedule[block % 3]
        x1 = x1 + (schedule[(block + 1) % 3] + np.uint32(block))
    return x0, x1


def counters(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def words(key_data: KeyData, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    high, low = threefry(key_data[0], key_data[1], jnp.zeros(shape, np.uint32), counters(shape))
    return high ^ low


def _seed(seed: Array) -> UInt32[Array, "3"]:
    return jnp.array([0, 0, 0], np.uint32).at[1].set(seed.astype(np.uint32))


def _split(key: UInt32[Array, "3"], shape: tuple[int, ...]) -> UInt32[Array, "... 3"]:
    # NumPy counters let XLA see that the new key words are the same for every particle.
    numbers = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape) + _SPLIT
    k0, k1 = threefry(key[0], key[1], jnp.zeros(shape, np.uint32), jnp.asarray(numbers))
    return jnp.stack([k0, k1, jnp.broadcast_to(key[2], shape)], axis=-1)


def _fold_in(key: UInt32[Array, "3"], data: Any) -> UInt32[Array, "3"]:
    k0, k1 = threefry(key[0] ^ _FOLD, key[1], jnp.uint32(0), data.astype(np.uint32))
    return jnp.stack([k0, k1, key[2]])


def _random_bits(key: UInt32[Array, "3"], bit_width: int, shape: tuple[int, ...]) -> Array:
    return _bits(key, key[2], bit_width, counters(shape))


@functools.partial(jax.jit, static_argnums=2)
def _bits(key: UInt32[Array, "3"], number: UInt32[Array, ""], bit_width: int, at: Array) -> Array:
    high, low = threefry(key[0], key[1], jnp.broadcast_to(number, at.shape), at)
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


def particle_keys(key_data: KeyData, num: int) -> PRNGKeyArray:
    """`num` independent keys that share two key words."""
    k0, k1 = (jnp.broadcast_to(word, (num,)) for word in key_data)
    return jax.random.wrap_key_data(jnp.stack([k0, k1, counters((num,))], axis=-1), impl=_COUNTED)


def is_particle_key(value: object) -> bool:
    return str(getattr(value, "dtype", None)) == "key<pf>"


def particle_numbers(keys: PRNGKeyArray) -> UInt32[Array, " n"]:
    return jax.random.key_data(keys)[:, 2]


def common_key(keys: PRNGKeyArray) -> PRNGKeyArray:
    """What the particles' keys share. Splitting and folding it commute with `numbered`."""
    return particle_keys(jax.random.key_data(keys)[0, :2], 1)[0]


def numbered(common: PRNGKeyArray, number: UInt32[Array, ""]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(
        jax.random.key_data(common).at[..., 2].set(number), impl=_COUNTED
    )


def particle_bits(
    common: PRNGKeyArray, number: UInt32[Array, ""], bit_width: int, at: ArrayLike
) -> Array:
    """The random bits of `numbered(common, number)`, at the given positions."""
    return _bits(jax.random.key_data(common), number, bit_width, at)


def accepts_particle_keys(sample: Callable[[PRNGKeyArray], PyTree]) -> bool:
    """Whether `sample`, which may be a user's code, works on the keys above.

    `jax.random.poisson`, and code that reads a key's data, accept only JAX's own kind.
    """
    try:
        jax.eval_shape(lambda: sample(particle_keys(jnp.zeros(2, np.uint32), 1)[0]))
    except Exception:
        # An error with any other cause is raised again, by the draw on a standard key.
        return False
    return True


def standard_key(key_data: KeyData) -> PRNGKeyArray:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def any_key() -> PRNGKeyArray:
    """For a draw that is only traced, to learn of its code or its shape."""
    return jax.random.key(0, impl="threefry2x32")


def as_key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    """Checks that this is one key, of either kind, and returns it as a typed key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if key is not None and dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(jnp.asarray(key))
    if key is None or dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"`key` must be a JAX key, such as jax.random.key(0), but is {key!r}.")
    if shape:
        raise ValueError(f"`key` must be a single key, but has shape {shape}. vmap over the keys.")
    return key


def derived_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A Threefry key from a user's key of any kind."""
    return standard_key(mixed_key_data(key))


def batchable(key: PRNGKeyArray) -> PRNGKeyArray:
    """A user's key if it is Threefry's, or else one that draws the same in a batch as alone."""
    key = as_key(key)
    return key if jax.random.key_data(key).shape == (2,) else derived_key(key)


def mixed_key_data(key: PRNGKeyArray | None) -> KeyData:
    """Two well-mixed words from any JAX key."""
    return _mixed(as_key(key))


@functools.partial(jax.jit, inline=True)
def _mixed(key: PRNGKeyArray) -> KeyData:
    data = jax.random.key_data(key)
    if data.shape != (2,):
        return _words_of(key)
    high, low = threefry(data[0], data[1], jnp.full(2, _PARITY), counters((2,)))
    return high ^ low


@jax.custom_batching.sequential_vmap
def _words_of(key: PRNGKeyArray) -> KeyData:
    """A plain `vmap` over `rbg` keys would draw for them all from the first."""
    return jax.random.bits(key, (2,), np.uint32)


def substream(key_data: KeyData, stream: ArrayLike, t: ArrayLike = 0) -> KeyData:
    """The key words for one purpose at one time. Distinct Threefry keys are independent streams."""
    if isinstance(key_data, np.ndarray) and not trees.is_traced((stream, t)):
        return key_data + np.array([stream, t]).astype(np.uint32)  # pyright: ignore[reportReturnType]
    return key_data + jnp.where(np.array([True, False]), jnp.uint32(stream), jnp.uint32(t))


def normals(key_data: KeyData, shape: tuple[int, ...], t: Int[Array, ""]) -> Float[Array, "..."]:
    """Standard normals of the default floating type, at half a Threefry call each in float32.

    Box and Muller's transform of 31 bits for the radius, so the tails end at 6.66.
    """
    if jnp.result_type(float) != np.float32:
        return jax.random.normal(particle_keys(key_data, 1)[0], shape)
    size = math.prod(shape)
    z = _normal_pairs(key_data, (size + 1) // 2, t)
    both = trees.put(trees.put(jnp.zeros((2, len(z))), 0, z.real), 1, z.imag)
    return both.reshape(-1)[:size].reshape(shape)


def normal_columns(
    key_data: KeyData, num: int, size: int, t: Int[Array, ""]
) -> list[Float[Array, " n"]]:
    """The same, as `num` separate arrays."""
    if num == 1 or jnp.result_type(float) != np.float32:
        return list(jnp.unstack(normals(key_data, (num, size), t)))
    # Drawn flat, since the cores would get whole rows, and so unequal shares.
    num_rows = (num + 1) // 2
    rows = jnp.unstack(_normal_pairs(key_data, num_rows * size, t).reshape(num_rows, size))
    return [part for z in rows for part in (z.real, z.imag)][:num]


def _normal_pairs(key_data: KeyData, size: int, t: Int[Array, ""]) -> Complex[Array, " n"]:
    """XLA's CPU kernels have one output, so each pair is packed into one complex number."""

    def pairs() -> Array:
        a, b = threefry(key_data[0], key_data[1], jnp.zeros(size, np.uint32), counters((size,)))
        uniform = ((a >> 1).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-31
        radius = jnp.sqrt(-2 * jnp.log(uniform))
        cos, sin = _unit_circle(b.astype(np.int32))
        return lax.complex(radius * cos, radius * sin)

    return trees.stored(t, pairs)


def _unit_circle(bits: Array) -> tuple[Array, Array]:
    """A uniform point on the circle. Taylor series on [-π/2, π/2], accurate to float32."""
    angle = (bits << 1).astype(np.float32) * (math.pi * 2.0**-32)
    square = angle * angle
    cos = sin = jnp.zeros_like(angle)
    for k in reversed(range(7)):
        cos = cos * square + (-1) ** k / math.factorial(2 * k)
        sin = sin * square + (-1) ** k / math.factorial(2 * k + 1)
    return jnp.where(bits < 0, -cos, cos), sin * angle
