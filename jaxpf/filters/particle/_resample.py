"""Resample: the offspring of a cloud, by a scheme of either kind."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import autodiff, batching, prng, trees
from jaxpf._jax.prng import Words
from jaxpf._model.particles import Ancestors, Cloud, LogWeights, Parents
from jaxpf.resampling import AbstractResampler, AbstractTransportResampler


def resampled(
    resampler: AbstractResampler,
    words: Words,
    cloud: Cloud,
    log_weights: LogWeights,
    is_due: Bool[Array, ""] | None,
) -> Parents:
    """Copies of particles. Under `vmap`, members whose `is_due` is false skip the work."""
    args = autodiff.stop_gradient((resampler, words, log_weights, cloud.total))
    ancestors = _pick(*args) if is_due is None else batching.serial(_pick_if)(is_due, *args)
    offspring = Parents.equal(trees.take(cloud.particles, ancestors), cloud.size)
    return offspring._replace(
        log_weights=resampler.reweight(log_weights, ancestors), ancestors=ancestors
    )


def transported(
    resampler: AbstractTransportResampler, words: Words, particles: PyTree, log_weights: LogWeights
) -> Parents:
    """New particles, made from the flattened old ones."""
    if not all(map(eqx.is_inexact_array, jax.tree.leaves(particles))):
        raise ValueError(
            f"{type(resampler).__name__} blends particles, and this state has discrete parts. Use "
            "a scheme that picks indices, such as Systematic()."
        )
    points = jax.vmap(lambda x: ravel_pytree(x)[0])(particles)
    points = trees.where(log_weights > -jnp.inf, points, points[jnp.argmax(log_weights)][None])
    points, log_weights = resampler.transport(
        prng.standard_key(words), points, jax.nn.log_softmax(log_weights)
    )
    offspring = jax.vmap(ravel_pytree(trees.index(particles, 0))[1])(points)
    return Parents.equal(offspring, len(points))._replace(log_weights=log_weights)


def _pick(
    resampler: AbstractResampler, words: Words, log_weights: LogWeights, total: Array
) -> Ancestors:
    ancestors = resampler.ancestors_given_total(prng.standard_key(words), log_weights, total)
    fault = f"{type(resampler).__name__}.ancestors must return one integer for each particle"
    chex.assert_shape(ancestors, log_weights.shape, custom_message=fault)
    chex.assert_type(ancestors, int, custom_message=fault)
    return ancestors.astype(np.int32)


def _pick_if(is_due: Bool[Array, ""], *args: PyTree) -> Ancestors:
    return lax.cond(is_due, _pick, lambda *args: lax.iota(np.int32, len(args[2])), *args)
