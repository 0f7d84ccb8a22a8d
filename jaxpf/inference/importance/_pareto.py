"""How heavy the tail of a set of importance weights is."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpf._model.particles import LogWeights

_MIN_TAIL = 5


def pareto_k(log_weights: LogWeights) -> Float[Array, ""]:
    """The shape of a generalised Pareto law fitted to the largest weights. NaN if they are too few.

    The estimator is Zhang and Stephens's (2009), with the tail size and the shrinkage of Vehtari,
    Simpson, Gelman, Yao and Gabry (2024).
    """
    size = int(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if size < _MIN_TAIL:
        return jnp.full((), jnp.nan, float)
    largest = lax.top_k(lax.stop_gradient(log_weights), size + 1)[0][::-1]
    weights = jnp.exp(largest - largest[-1])
    excesses = weights[1:] - weights[0]
    quartile = excesses[int(size / 4 + 0.5) - 1]

    num_nodes = 30 + math.isqrt(size)
    nodes = 1 - jnp.sqrt(num_nodes / (jnp.arange(num_nodes, dtype=float) + 0.5))
    rates = 1 / excesses[-1] + nodes / (3 * quartile)
    shapes = jnp.log1p(-rates[:, None] * excesses[None]).mean(axis=1)
    profile = jnp.nan_to_num(size * (jnp.log(-rates / shapes) - shapes - 1), nan=-jnp.inf)
    shape = jnp.log1p(-jnp.sum(jax.nn.softmax(profile) * rates) * excesses).mean()
    # Ties leave nothing to fit. Either a few weights dwarf all others, or the tail is bounded.
    degenerate = jnp.where(jnp.sum(weights) < size / 4, jnp.inf, -jnp.inf)
    shape = jnp.where(quartile > 1e-30, (size * shape + 5) / (size + 10), degenerate)
    return jnp.where(jnp.isfinite(largest[-1]), shape, jnp.nan)
