"""Resample: the offspring of a cloud, by a scheme of either kind."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.speed import batching
from jaxpf._model.particles import Ancestors, LogWeights, Parents
from jaxpf.resampling import AbstractResampler, AbstractTransportResampler


def pick_ancestors(
    resampler: AbstractResampler,
    key_data: KeyData,
    log_weights: LogWeights,
    total: Array,
    skip: Bool[Array, ""] | None,
) -> Ancestors:
    """A `vmap` takes both branches of the filter's `cond`, but a member can `skip` this."""
    args = autodiff.stop_gradient((resampler, key_data, log_weights, total))
    return _pick(*args) if skip is None else batching.serial(_pick_unless)(skip, *args)


def copied(
    resampler: AbstractResampler, particles: PyTree, log_weights: LogWeights, ancestors: Ancestors
) -> Parents:
    offspring = Parents.equal(trees.take(particles, ancestors), len(ancestors))
    return offspring._replace(
        log_weights=resampler.reweight(log_weights, ancestors), ancestors=ancestors
    )


def transported(
    resampler: AbstractTransportResampler,
    key_data: KeyData,
    particles: PyTree,
    log_weights: LogWeights,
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
        prng.standard_key(key_data), points, jax.nn.log_softmax(log_weights)
    )
    offspring = jax.vmap(ravel_pytree(trees.index(particles, 0))[1])(points)
    return Parents.equal(offspring, len(points))._replace(log_weights=log_weights)


def _pick(
    resampler: AbstractResampler, key_data: KeyData, log_weights: LogWeights, total: Array
) -> Ancestors:
    ancestors = resampler.ancestors_given_total(prng.standard_key(key_data), log_weights, total)
    fault = f"{type(resampler).__name__}.ancestors must return one integer for each particle"
    chex.assert_shape(ancestors, log_weights.shape, custom_message=fault)
    chex.assert_type(ancestors, int, custom_message=fault)
    return ancestors.astype(np.int32)


def _pick_unless(skip: Bool[Array, ""], *args: PyTree) -> Ancestors:
    return lax.cond(~skip, _pick, lambda *args: lax.iota(np.int32, len(args[2])), *args)
