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

from jaxpf._jax.derivatives import primitives
from jaxpf._jax.numerics.special import polynomial
from jaxpf._jax.trees import computed_once
from jaxpf.distributions._counts.noise import normal_quantile, split_uniform
from jaxpf.distributions._counts.precision import Whole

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
    word: UInt32[Array, "*batch"], rate: Float[Array, "*batch"], trials: Int[Array, "*batch"] | None
) -> Int[Array, "*batch"]:
    """Successes at probability `rate <= 1/2`, or with no trials a Poisson count. -1 on overflow."""
    if trials is None:
        return _COUNT.bind(jnp.ones((1,) * rate.ndim, int), rate, word, is_poisson=True)
    return _COUNT.bind(trials, rate, word, is_poisson=False)


def _count(
    trials: Array, rate: Array, word: Array, *, is_poisson: bool, last: int, expands: bool
) -> Array:
    """By summing the masses up to `last`, unless it is 0, and by expansion, if it `expands`."""
    p = 0.0 if is_poisson else rate
    head, rest = (rate, p) if is_poisson else Whole.of(trials, rate.dtype).times(rate)
    mean, floor = head + rest, jnp.floor(head)
    below, above = split_uniform(word, mean.dtype)
    summed = _by_summing(below, above, mean, p, last) if last else -1
    offset = _BLOCK - floor
    if expands:
        z, scale = normal_quantile(below, above), jnp.sqrt(mean * (1 - p))
        offset = jnp.maximum(_by_expansion(word, z, scale, p, (head - floor) + rest), offset)
    offset = computed_once(jnp.where(summed >= 0, summed - floor, offset))
    count = floor.astype(int) + offset.astype(int)
    return jnp.where((floor < 2.0 ** (jnp.iinfo(count).bits - 1)) & (count >= 0), count, -1)


def _count_as_needed(trials: Array, rate: Array, word: Array, *, is_poisson: bool) -> Array:
    """Particles mostly have like means. On an accelerator, a branch costs more than it saves."""
    shape = jnp.broadcast_shapes(trials.shape, rate.shape, word.shape)
    if sum(size > 1 for size in shape) > 1:
        # Short rows, as of units, would leave much of each to scalar instructions.
        flat = (
            x.reshape(1) if x.size == 1 else jnp.broadcast_to(x, shape).ravel()
            for x in (trials, rate, word)
        )
        return _count_as_needed(*flat, is_poisson=is_poisson).reshape(shape)
    mean = trials.astype(rate.dtype) * rate
    needs = jnp.where(mean >= _NEVER_LOW, 2, jnp.where(mean > _TINY_MEAN, 3, 1))
    ways = [(2 * _BLOCK, False), (0, True), (_LAST_COUNT, True)]
    return lax.switch(
        lax.reduce_or(needs, tuple(range(needs.ndim))) - 1,
        [partial(_count, is_poisson=is_poisson, last=n, expands=e) for n, e in ways],
        *(trials, rate, word),
    )


_COUNT = primitives.elementwise(
    "count", partial(_count, last=_LAST_COUNT, expands=True), on_cpu=_count_as_needed
)


def _by_summing(below: Array, above: Array, mean: Array, p: Array | float, last: int) -> Array:
    """The exact inverse where it is in reach, for a small mean, total or count, and else -1."""
    is_small = mean <= jnp.maximum(_SMALL_MEAN, _LAST_COUNT * p)
    inverse = 1 / ((1 - p) * (2 - p))
    half, odds, first_ratio = inverse * (1 - p), p * inverse * (2 - p), mean * inverse * (2 - p)

    def count_where(conditions: Iterable[Array]) -> Array:
        return reduce(operator.add, (condition.astype(mean.dtype) for condition in conditions))

    # (1 - p)^(mean / p), by a series that also holds at p = 0.
    masses = [jnp.exp(-mean * half * polynomial(_LOG_SERIES, (p * half) ** 2))]
    slope, odds = jnp.broadcast_arrays(first_ratio + odds, odds)
    ratios = [slope * (1 / k) - odds for k in range(1, last + 1)]
    # A block at a time, which shortens the chain of dependent operations.
    for start in range(0, last, _BLOCK):
        masses += [masses[-1] * x for x in accumulate(ratios[start:][:_BLOCK], operator.mul)]
    count = count_where(above < tail for tail in accumulate(masses[:0:-1]))
    low = count_where(below > total for total in accumulate(masses[:_BLOCK]))
    is_low = low < _BLOCK
    # Each tail is accurate when it is summed from its own end.
    count = jnp.where(is_low | (below >= 0.5), count, jnp.maximum(count, _BLOCK))
    return jnp.where(is_small & ~(is_low & (below < 0.5)), count, jnp.where(is_low, low, -1))


def _by_expansion(word: Array, z: Array, scale: Array, p: Array | float, centre: Array) -> Array:
    """The count at normal quantile `z`, measured from an origin that puts the mean at `centre`."""
    skew, pq, square = 1 - 2 * p, p * (1 - p), z * z
    terms = [
        (z if j % 2 else skew)
        * polynomial([polynomial([c / divisor for c in row], pq) for row in rows], square)
        for j, (divisor, rows) in enumerate(_EXPANSION)
    ]
    quantile = centre + scale * z + polynomial(terms, 1 / scale)
    # In a wide distribution, float32's rounding of z would favour some counts over their
    # neighbours. Spreading each draw over 16 of them, by the word's lowest bits, evens that out.
    dithered = jnp.floor(quantile) + ((word & 15).astype(z.dtype) - 7)
    return jnp.where(scale > _DITHERED_SCALE, dithered, jnp.floor(quantile + 0.5))
