"""Turns one random word into a binomial or Poisson count, with no loop.

Under `vmap` a rejection sampler runs until the unluckiest particle is done. This inverts the
distribution function instead: by summing the masses where the mean is small, and by an asymptotic
expansion elsewhere. Poisson is the case `p = 0`. docs/distributions.md gives the measured error.
"""

import operator
from collections.abc import Iterable
from functools import partial, reduce
from itertools import accumulate

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxpf._jax import primitives
from jaxpf._jax.special import polynomial
from jaxpf._jax.trees import computed_once
from jaxpf.distributions._counts.noise import normal_quantile, split_uniform

_SMALL_MEAN = 8.5
# At the largest small mean, less mass lies beyond this count than one word can resolve.
_LAST_COUNT = 32
# Nor can a word resolve the mass beyond two blocks at this mean, or within the first at the next.
_TINY_MEAN, _NEVER_LOW = 0.25, 36.0
# The expansion diverges near zero, so the first block of counts is summed at any mean.
_BLOCK = 4
_DITHERED_SCALE = 1024.0
_LOG_SERIES = tuple(2 / (2 * j + 1) for j in range(7))

# The expansion of Cornish and Fisher (1938) for the binomial's cumulants, less Sheppard's
# corrections for the lattice. Entry j is (divisor, rows), for the term in scale^-j. Row i holds the
# coefficient of z^2i, as a polynomial in pq. Even terms have a factor q - p, and odd terms z.
_EXPANSION = (
    (6, ((-1,), (1,))),
    (72, ((-2, 14), (-1, -2))),
    (1620, ((-32, -16), (14, 7), (6, 3))),
    (155520, ((2684, -5416, -1732), (-548, 1612, 1024), (-207, 468, 36))),
    (408240, ((-256, 2816, 1472), (-5189, 4348, -923), (675, -1188, -243), (228, -240, 12))),
)


def invert(
    word: UInt32[Array, "*batch"],
    head: Float[Array, "*batch"],
    rest: Float[Array, "*batch"],
    p: Float[Array, "*batch"],
) -> Int[Array, "*batch"]:
    """The count with mean `head + rest` and success probability `p <= 1/2`, or -1 on overflow."""
    floor, offset = jnp.floor(head), _OFFSET.bind(head, rest, p, word)
    count = floor.astype(int) + offset.astype(int)
    return jnp.where((floor < 2.0 ** (jnp.iinfo(count).bits - 1)) & (count >= 0), count, -1)


def _offset(head: Array, rest: Array, p: Array, word: Array, *, skips: bool = False) -> Array:
    """The count less `floor(head)`. It `skips` each way of finding it that no draw needs."""
    mean, floor = head + rest, jnp.floor(head)
    below, above = split_uniform(word, mean.dtype)
    is_small = mean <= jnp.maximum(_SMALL_MEAN, _LAST_COUNT * p)
    summing = [
        partial(_by_summing, below, above, mean, p, is_small, n) for n in (2 * _BLOCK, _LAST_COUNT)
    ]

    def expanding() -> Array:
        z, scale = normal_quantile(below, above), jnp.sqrt(mean * (1 - p))
        return _by_expansion(word, z, scale, p, (head - floor) + rest)

    def unused() -> Array:
        return jnp.full(jnp.broadcast_shapes(mean.shape, p.shape, word.shape), -1, mean.dtype)

    if skips:
        known = jnp.where(jnp.isnan(mean), 0, mean)
        least, most = jnp.min(known, initial=jnp.inf), jnp.max(known, initial=0)
        way = jnp.where(least >= _NEVER_LOW, 0, jnp.where(most <= _TINY_MEAN, 1, 2))
        summed = lax.switch(way, [unused, *summing])
        expanded = lax.cond(most > _SMALL_MEAN, expanding, unused)
    else:
        summed, expanded = summing[1](), expanding()
    offset = jnp.where(summed >= 0, summed - floor, jnp.maximum(expanded, _BLOCK - floor))
    return offset if skips else computed_once(offset)


# Particles mostly have like means. On an accelerator, a branch would cost more than it saves.
_OFFSET = primitives.elementwise("count_offset", _offset, on_cpu=partial(_offset, skips=True))


def _by_summing(
    below: Array, above: Array, mean: Array, p: Array, is_small: Array, last: int
) -> Array:
    """The exact inverse where it is in reach, for a small mean, total or count, and else -1."""
    first_ratio, odds = mean / (1 - p), p / (1 - p)

    def masses_after(count: float | Array, mass: Array) -> list[Array]:
        ratios = [(first_ratio - (count + j) * odds) / (count + j + 1) for j in range(_BLOCK)]
        return [mass * product for product in accumulate(ratios, operator.mul)]

    def count_where(conditions: Iterable[Array]) -> Array:
        return reduce(operator.add, (condition.astype(mean.dtype) for condition in conditions))

    # (1 - p)^(mean / p), by a series that also holds at p = 0.
    half = 1 / (2 - p)
    zero_mass = jnp.exp(-mean * half * polynomial(_LOG_SERIES, (p * half) ** 2))

    # Finding the block first, and then the count in it, halves the chain of dependent operations.
    starts, blocks = range(0, last, _BLOCK), [[zero_mass]]
    for start in starts:
        blocks.append(masses_after(start, blocks[-1][-1]))
    # Summing from the far end keeps the probability of a rare event accurate.
    tails = [*accumulate((reduce(operator.add, b) for b in blocks[:0:-1]), initial=0.0)][::-1]
    count, mass, beyond = jnp.zeros_like(mean), zero_mass, tails[1]
    for b in range(1, len(starts)):
        reached = above < tails[b]
        count = jnp.where(reached, starts[b], count)
        mass = jnp.where(reached, blocks[b][-1], mass)
        beyond = jnp.where(reached, tails[b + 1], beyond)
    count += count_where(above - beyond < t for t in accumulate(masses_after(count, mass)[::-1]))

    low = count_where(below > total for total in accumulate([zero_mass, *blocks[1][:-1]]))
    is_low = low < _BLOCK
    # Each tail is accurate when it is summed from its own end.
    count = jnp.where(is_low | (below >= 0.5), count, jnp.maximum(count, _BLOCK))
    return jnp.where(is_small & ~(is_low & (below < 0.5)), count, jnp.where(is_low, low, -1))


def _by_expansion(word: Array, z: Array, scale: Array, p: Array, centre: Array) -> Array:
    """The count at normal quantile `z`, measured from an origin that puts the mean at `centre`."""
    terms = [
        (z if j % 2 else 1 - 2 * p)
        * polynomial([polynomial([c / divisor for c in row], p * (1 - p)) for row in rows], z * z)
        for j, (divisor, rows) in enumerate(_EXPANSION)
    ]
    quantile = centre + scale * z + polynomial(terms, 1 / scale)
    # In a wide distribution, float32's rounding of z would favour some counts over their
    # neighbours. Spreading each draw over 16 of them, by the word's lowest bits, evens that out.
    dithered = jnp.floor(quantile) + ((word & 15).astype(z.dtype) - 7)
    return jnp.where(scale > _DITHERED_SCALE, dithered, jnp.floor(quantile + 0.5))
