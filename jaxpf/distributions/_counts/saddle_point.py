"""Log-masses with no large terms that cancel.

`k log(m) - m - log(k!)` subtracts numbers near 10^8 to find one near 10. The saddle-point form of
Loader (2000), "Fast and accurate computation of binomial probabilities", does not. Every count
distribution here is a product or ratio of Poisson masses, so all of them use it.

Each branch is given harmless arguments where it is not taken, which keeps derivatives finite.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpf._jax.numerics.special import polynomial

LOG_TWO_PI = math.log(2 * math.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def stirling_error(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`log(x!)` less Stirling's `x log(x) - x + log(2 pi x) / 2`, for real `x > 0`."""
    shift, terms = (12, 7) if x.dtype == jnp.float64 else (4, 3)
    is_small = x < shift
    small = jnp.where(is_small, x, 1.0)
    inverse = 1 / jnp.where(is_small, x + shift, x)
    series = inverse * polynomial(_STIRLING[:terms], inverse * inverse)
    rising = math.prod((small + j) / (small + shift) for j in range(1, shift))
    recurrence = (small + 0.5) * (jnp.log(small + shift) - jnp.log(small)) - jnp.log(rising) - shift
    return series + jnp.where(is_small, recurrence, 0.0)


def deviance(
    count: Float[Array, "*batch"], excess: Float[Array, "*batch"], log_ratio: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """`count * log_ratio - excess`, given `count - mean` and `log(count / mean)`."""
    total = 2 * count - excess
    is_near = 3 * jnp.abs(excess) < total
    v = jnp.where(is_near, excess, 0.0) / jnp.where(is_near, total, 1.0)
    terms = 16 if count.dtype == jnp.float64 else 7
    series = polynomial([2 / (2 * j + 3) for j in range(terms)], v * v)
    return jnp.where(is_near, v * (excess + count * v * v * series), count * log_ratio - excess)


def log_peak(count: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The Poisson log-mass of `count` when the mean equals it."""
    positive = jnp.where(count > 0, count, 1.0)
    return jnp.where(count > 0, -stirling_error(positive) - (LOG_TWO_PI + jnp.log(positive)) / 2, 0)


def poisson_log_mass(
    count: Float[Array, "*batch"], excess: Float[Array, "*batch"], log_mean: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The Poisson log-mass of `count`, given `count - mean` and a logarithm that may be -inf."""
    is_zero = jnp.isneginf(log_mean)
    log_ratio = jnp.log(jnp.maximum(count, 1.0)) - jnp.where(is_zero, 0.0, log_mean)
    log_mass = log_peak(count) - deviance(count, excess, log_ratio)
    return jnp.where(is_zero & (count > 0), -jnp.inf, log_mass)


def log_or_minus_inf(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`log(x)`, with derivative zero where `x` is zero."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf)
