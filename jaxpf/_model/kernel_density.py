"""The density of a weighted sample that has been smoothed by a kernel."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import trees
from jaxpf.distributions import VonMises


def log_density(
    particles: PyTree,
    log_weights: Float[Array, "*time n"],
    value: PyTree,
    bandwidth: PyTree,
    angles: PyTree,
) -> Float[Array, "*time"]:
    """See `WeightedSample.kernel_log_density`."""
    axis, is_live = log_weights.ndim - 1, log_weights > -jnp.inf
    leaves, structure = jax.tree.flatten(particles)

    def each(given: PyTree, name: str, may_be_shared: bool = True) -> list[Array]:
        if may_be_shared and jax.tree_util.all_leaves([given]):
            return [jnp.asarray(given)] * len(leaves)
        try:
            return list(map(jnp.asarray, structure.flatten_up_to(given)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must have the state's structure, {structure}.") from error

    def log_kernels(x: Array, value: Array, width: Array, is_angle: Array) -> Array:
        own = x.shape[axis + 1 :]
        if value.shape != (shape := x.shape[:axis] + own):
            raise ValueError(f"`value` must be shaped like the mean, {shape}, not {value.shape}.")
        if {width.shape, is_angle.shape} - {(), own}:
            raise ValueError(f"`bandwidth` and `angles` must each be a scalar, or of shape {own}.")
        if not trees.is_traced(width) and not np.all(np.asarray(width) > 0):
            raise ValueError(f"`bandwidth` must be positive, but is {width}.")
        value, width, is_angle = (
            jnp.broadcast_to(y, x.shape)
            for y in (jnp.expand_dims(value, axis), trees.as_float(width), is_angle.astype(bool))
        )
        counts = trees.align(is_live, x) & ~jnp.isnan(value)
        gap = jnp.where(counts, trees.as_float(x) - trees.as_float(value), 0)
        on_line = -(jnp.square(gap / width) + math.log(2 * math.pi)) / 2 - jnp.log(width)
        on_circle = VonMises(0.0, width**-2, validate_args=False).log_prob(gap)
        terms = jnp.where(is_angle & (width > 0), on_circle, on_line)
        return jnp.sum(jnp.where(counts, terms, 0), axis=range(axis + 1, x.ndim))

    given = each(value, "value", False), each(bandwidth, "bandwidth"), each(angles, "angles")
    kernels = sum(map(log_kernels, leaves, *given))
    has_weight = is_live.any(axis=-1)
    total = jax.nn.logsumexp(jnp.where(has_weight[..., None], log_weights + kernels, 0), axis=-1)
    return jnp.where(has_weight, total, jnp.nan)
