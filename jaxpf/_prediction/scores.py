"""The continuous ranked probability score (Gneiting and Raftery, 2007), for each entry."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import trees
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.weighted_sample import WeightedSample


@jax.jit
def crps(law: WeightedSample | GaussianLaw, actual: PyTree) -> PyTree:
    """`E|Y - y| - E|Y - Y'| / 2`, for a law with an axis of time. NaN where `y` is missing."""
    if isinstance(law, GaussianLaw):
        return jax.tree.map(_of_normal, law.mean(), law.variance(), _like(law.mean(), actual))
    weights = jnp.exp(law.log_weights)

    def leaf(draws: Array, y: Array) -> Array:
        errors = trees.as_float(draws) - y[:, None]
        own = jnp.broadcast_to(trees.align(weights, errors), errors.shape).astype(errors.dtype)
        return _of_sample(jnp.moveaxis(errors, 1, -1), jnp.moveaxis(own, 1, -1))

    return jax.tree.map(leaf, law.particles, _like(law.mean(), actual))


def _like(mean: PyTree, actual: PyTree) -> PyTree:
    pairs = zip(jax.tree.leaves(mean), jax.tree.leaves(actual), strict=True)
    leaves = [y.astype(x.dtype).reshape(x.shape) for x, y in pairs]
    return jax.tree.unflatten(jax.tree.structure(mean), leaves)


def _of_sample(errors: Float[Array, "... n"], weights: Float[Array, "... n"]) -> Array:
    """As a sum of quantile losses, whose terms are all positive."""
    errors = jnp.where(weights == 0, 0, errors)
    order = jnp.argsort(errors, axis=-1)
    errors, weights = (jnp.take_along_axis(x, order, axis=-1) for x in (errors, weights))
    weights /= weights.sum(axis=-1, keepdims=True)
    levels = jnp.cumsum(weights, axis=-1) - weights / 2
    return 2 * jnp.sum(
        weights * errors * (jnp.where(errors > 0, 1, 0).astype(errors.dtype) - levels), axis=-1
    )


def _of_normal(mean: Array, variance: Array, y: Array) -> Array:
    is_certain = variance <= 0
    scale = jnp.sqrt(jnp.where(is_certain, 1, variance))
    z = (y - mean) / scale
    score = scale * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / math.sqrt(math.pi))
    return jnp.where(is_certain, jnp.abs(y - mean), score)
