"""Points that fill space evenly, and an order that keeps near points near."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, UInt32

from jaxpf._jax import trees
from jaxpf._jax.numerics import special
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData

_WORD_BITS = 32
# Finer cells than this would be lost in float32.
_MOST_BITS = 20
# The logistic curve with this slope is within 0.01 of the normal distribution function.
_LOGISTIC_SLOPE = 1.7
# These bound the table of a Latin hypercube's orders.
_MOST_IN_BLOCK, _SPARE_ORDERS = 1024, 16


def sobol(size: int, dimension: int) -> UInt32[np.ndarray, "dimension size"]:
    """The first points of Sobol's sequence, in the order of one more coordinate, left out."""
    from scipy.stats import qmc  # It is slow to import.

    points = qmc.Sobol(dimension + 1, scramble=False).random_base2((size - 1).bit_length())[:size]
    return (points[np.argsort(points[:, 0]), 1:].T * 2.0**_WORD_BITS).astype(np.uint32)


def shifted_normals(key_data: KeyData, points: UInt32[np.ndarray, "d n"]) -> Float[Array, "d n"]:
    """After a random digital shift, each point alone is standard normal, and all stay even."""
    shifts = jax.random.bits(prng.standard_key(key_data), (len(points), 1), np.uint32)
    return normals_of(shifts ^ points)


def latin_words(
    key_data: KeyData, num: int, size: int, groups: int, t: Int[Array, ""]
) -> UInt32[Array, "num n"]:
    """Each column alone is uniform, and in each group of `size` a row is even: a Latin hypercube.

    Sorting would cost too much. So the orders come from a table, and each row is shifted at random.
    """
    blocks = -(-size // _MOST_IN_BLOCK)
    width = -(-size // blocks)
    counters = prng.counters((num, groups * blocks, 1))

    def choices() -> tuple[Array, list[Array]]:
        shifts, more = prng.threefry(key_data[0], key_data[1], counters, counters)
        return shifts, [more[0, 0, 0] % _SPARE_ORDERS, more[1, 0, 0] % width]

    def words() -> Array:
        table = jnp.asarray(_orders(num, width))
        orders = lax.dynamic_slice(table, start, (num, width), allow_negative_indices=False)
        whole = (orders[:, None] + shifts).reshape(num, groups, blocks * width)
        return whole[..., :size].reshape(num, groups * size)

    shifts, start = trees.stored(t, choices)
    return trees.stored(t, words)


def normals_of(words: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """The standard normals at these quantiles. Both tails keep their digits."""
    tail = (jnp.minimum(words, ~words).astype(np.int32).astype(float) + 0.5) * 2.0**-_WORD_BITS
    if tail.dtype == np.float32:
        lower = special.erf_inv_ratio(2 * tail - 1, -jnp.log(4 * tail * (1 - tail)))
    else:
        lower = ndtri(tail)
    return jnp.where(words < ~words, lower, -lower)


@functools.cache
def _orders(num: int, width: int) -> UInt32[np.ndarray, "rows columns"]:
    """Shuffles of evenly spaced words, each written out twice."""
    points = (np.arange(width) * (2.0**_WORD_BITS / width)).astype(np.uint32)
    rows = np.tile(points, (num + _SPARE_ORDERS, 1))
    return np.tile(np.random.default_rng(0).permuted(rows, axis=1), 2)


def hilbert_order(rows: Float[Array, "d n"]) -> Int[Array, " n"]:
    """The columns' numbers, along Hilbert's curve. It is a permutation, whatever the values."""
    size = rows.shape[1]
    number_bits = (size - 1).bit_length()
    rows = rows[: _WORD_BITS - number_bits]
    bits = min((_WORD_BITS - number_bits) // len(rows), _MOST_BITS)
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    rows -= rows.mean(axis=1, keepdims=True)
    scales = jnp.sqrt(jnp.mean(rows * rows, axis=1, keepdims=True))
    shares = jax.nn.sigmoid(_LOGISTIC_SLOPE * rows / jnp.where(scales > 0, scales, 1))
    cells = jnp.minimum(shares * 2**bits, 2**bits - 1).astype(np.uint32)
    places = cells[0] if len(cells) == 1 else hilbert_places(cells, bits)
    # A CPU sorts one array much faster than two, so each word holds a place above a number.
    key_data = lax.sort((places << number_bits) | lax.iota(np.uint32, size), is_stable=False)
    return (key_data & np.uint32(2**number_bits - 1)).astype(np.int32)


def hilbert_places(cells: UInt32[Array, "d n"], bits: int) -> UInt32[Array, " n"]:
    """How far along the curve each cell is, in a grid of `2**bits` a side (Skilling, 2004)."""
    x, gray = list(cells), jnp.zeros_like(cells[0])
    for level in reversed(range(bits)):
        below, nothing = np.uint32(2**level - 1), np.uint32(0)
        for i in range(len(x)):
            # Each bit picks a half of the present cube, and reflects or turns all that is inside.
            bit, differing = (x[i] >> level) & 1, (x[0] ^ x[i]) & below
            gray = (gray << 1) | bit
            x[i] ^= jnp.where(bit == 1, nothing, differing)
            x[0] ^= jnp.where(bit == 1, below, differing)
    for shift in (1, 2, 4, 8, 16):
        gray ^= gray >> shift
    return gray
