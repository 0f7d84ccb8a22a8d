"""The arithmetic that the resamplers share, in integers.

A running sum of floats is not monotone when it is done in parallel, and in float32 it cannot tell
ten million particles apart. So each particle's expected number of offspring becomes a fixed-point
integer. Sums of those are exact, and the same on every platform and in any order.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxpf._jax.random import prng
from jaxpf._jax.speed import batching, switch
from jaxpf._model.particles import LogWeights
from jaxpf.resampling._interface import AbstractResampler

_GOLDEN_RATIO = np.uint32(0x9E3779B9)
_UNROLL = 8


class FixedPointResampler(AbstractResampler):
    """A scheme that works from `Shares`."""

    def ancestors(self, key: PRNGKeyArray, log_weights: LogWeights) -> Int[Array, " n"]:
        log_weights = lax.stop_gradient(jnp.asarray(log_weights, float))
        if log_weights.ndim != 1 or not 0 < len(log_weights) < 2**29:
            raise ValueError(
                f"`log_weights` must have shape (N,), but has shape {log_weights.shape}."
            )
        weights = jnp.exp(log_weights - jnp.max(log_weights))
        return self._place(Shares(key, weights, jnp.sum(weights)))

    def ancestors_given_total(
        self, key: PRNGKeyArray, log_weights: LogWeights, total: Float[Array, ""]
    ) -> Int[Array, " n"]:
        if type(self).ancestors is not FixedPointResampler.ancestors:
            return self.ancestors(key, log_weights)
        return self._place(Shares(key, jnp.exp(log_weights), total))

    @abc.abstractmethod
    def _place(self, shares: "Shares") -> Int[Array, " n"]:
        """The ancestors."""


class Shares:
    """Expected offspring counts, in units of `2**-bits`, with random bits to place points by."""

    def __init__(self, key: PRNGKeyArray, weights: Float[Array, " n"], total: Float[Array, ""]):
        self.size = len(weights)
        # The total stays below 2**31, with room for its rounding.
        self.bits = 31 - (self.size + self.size // 64 + 1).bit_length()
        self.words = prng.mixed_key_data(key)

        scaled = weights * (float(self.size << self.bits) / total)
        # Rounding at random is unbiased. A golden-ratio sequence keeps the errors from adding up.
        dither = (lax.iota(np.uint32, self.size) * _GOLDEN_RATIO + self.words[1]) >> 8
        whole = jnp.floor(scaled)
        up = dither.astype(np.int32).astype(scaled.dtype) * 2.0**-24 < scaled - whole
        self.units = jnp.where(scaled > 0, whole, 0).astype(np.int32) + up.astype(np.int32)

    def fraction(self, random: UInt32[Array, "..."]) -> Int[Array, "..."]:
        """A uniform fraction of one offspring."""
        return (random >> (32 - self.bits)).astype(np.int32)

    def random_words(self, counters: Int[Array, " n"]) -> tuple[UInt32[Array, " n"], ...]:
        counters = counters.astype(np.uint32)
        return prng.threefry(self.words[0], self.words[1], jnp.zeros_like(counters), counters)

    def independent_draws(self, units: Int[Array, " n"]) -> Int[Array, " n"]:
        """N independent indices, in proportion to `units`, by binary search."""
        upper = running_sum(units)
        high, low = self.random_words(lax.iota(np.int32, self.size))
        points = _scale(high, low, upper[-1].astype(np.uint32)).astype(np.int32)
        return jnp.minimum(jnp.searchsorted(upper, points, side="right"), self.size - 1)


def owners(ends: Int[Array, " n"], upper: Int[Array, " n"]) -> Int[Array, " n"]:
    """The owner of each of N slots, when particle `i` owns those from `ends[i-1]` to `ends[i]`.

    Sorted slots need no search: count the boundaries at each slot, and take a running sum.
    `upper` is the running sum of the weights.
    """
    size = len(ends)
    # Rounding can leave the last slot without an owner. It goes to the last particle with weight.
    ends = jnp.where(upper == upper[-1], size, ends)
    counts = jnp.zeros(size, np.int32).at[ends].add(1, mode="drop", wrap_negative_indices=False)
    return running_sum(counts)


def running_sum(values: Int[Array, " n"]) -> Int[Array, " n"]:
    if not switch.is_on("sums"):
        return _parallel_running_sum(values)
    return batching.on_cpu(_scalar_running_sum, _parallel_running_sum, values)


def _parallel_running_sum(values: Int[Array, " n"]) -> Int[Array, " n"]:
    # For CUDA, JAX 0.12 exports `cumsum` as a scan whose portable form is a serial loop. XLA
    # makes this window a tree of partial sums.
    return lax.platform_dependent(
        values,
        cuda=lambda x: lax.reduce_window(x, np.int32(0), lax.add, x.shape, [1], [(len(x) - 1, 0)]),
        default=lambda x: jnp.cumsum(x, dtype=x.dtype),
    )


@jax.custom_batching.custom_vmap
def _scalar_running_sum(values: Int[Array, " n"]) -> Int[Array, " n"]:
    """XLA compiles this to one native loop, several times faster on a CPU than its `cumsum`."""

    def add(total: Array, value: Array) -> tuple[Array, Array]:
        return total + value, total + value

    return lax.scan(add, jnp.zeros_like(values[0]), values, unroll=_UNROLL)[1]


@_scalar_running_sum.def_vmap
def _(size: int, is_batched: list[bool], rows: Int[Array, "batch n"]) -> tuple[Array, bool]:
    # One loop through all the rows. It may overflow, but the differences are exact.
    sums = _scalar_running_sum(rows.ravel()).reshape(rows.shape) if size else rows
    return sums - (sums[:, :1] - rows[:, :1]), True


def _scale(high: Array, low: Array, bound: Array) -> Array:
    """A uniform integer below `bound`, from 64 random bits: the top word of their product."""
    middle = high * bound
    carry = middle + _high_word(low, bound) < middle
    return _high_word(high, bound) + carry.astype(np.uint32)


def _high_word(a: Array, b: Array) -> Array:
    a0, a1, b0, b1 = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    first = a1 * b0 + ((a0 * b0) >> 16)
    return a1 * b1 + (first >> 16) + ((a0 * b1 + (first & 0xFFFF)) >> 16)
