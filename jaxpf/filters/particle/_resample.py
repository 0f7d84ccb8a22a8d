"""Resample: the offspring of a cloud, by a scheme of any kind."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.speed import batching
from jaxpf._model.particles import Ancestors, LogWeights, Parents
from jaxpf.resampling import AbstractResampler, AbstractSelection, AbstractTransportResampler
from jaxpf.resampling._selection import Resampler


def pick_ancestors(
    resampler: AbstractResampler,
    key_data: KeyData,
    log_weights: LogWeights,
    total: Array,
    skip: Bool[Array, ""] | None,
) -> Ancestors:
    """A `vmap` takes both branches of the filter's `cond`, but a member can `skip` this."""
    arrays, static = eqx.partition(resampler, eqx.is_array)
    args = autodiff.stop_gradient((arrays, key_data, log_weights, total))

    def pick(arrays: PyTree, key_data: KeyData, log_weights: LogWeights, total: Array) -> Ancestors:
        own, key = eqx.combine(arrays, static), prng.standard_key(key_data)
        return _checked(own, own.ancestors_given_total(key, log_weights, total), log_weights)

    def pick_unless(skip: Bool[Array, ""], *args: PyTree) -> Ancestors:
        return lax.cond(~skip, pick, lambda *args: lax.iota(np.int32, len(args[2])), *args)

    return pick(*args) if skip is None else batching.serial(pick_unless)(skip, *args)


def copied(
    resampler: AbstractResampler, particles: PyTree, log_weights: LogWeights, ancestors: Ancestors
) -> Parents:
    log_weights = resampler.reweight(log_weights, ancestors)
    return Parents.picked(particles, ancestors)._replace(log_weights=log_weights)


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


def selected(
    selection: AbstractSelection,
    key_data: KeyData,
    particles: PyTree,
    states: PyTree,
    log_weights: LogWeights,
    derivatives: Derivatives,
) -> Parents:
    """Offspring that are picked by their priorities, with the weights that make up for that."""
    log_weights, is_alive = jax.nn.log_softmax(log_weights), log_weights > -jnp.inf
    states = trees.where(is_alive, states, trees.index(states, jnp.argmax(log_weights)[None]))
    priorities = selection.log_priorities(log_weights, trees.copied(states))
    fault = f"{type(selection).__name__}.log_priorities must return one number for each particle"
    chex.assert_shape(priorities, log_weights.shape, custom_message=fault)
    # A particle that has weight and can never be picked would bias the likelihood.
    priorities = jnp.where(priorities > -jnp.inf, priorities, jnp.nan)
    priorities = jax.nn.log_softmax(jnp.where(is_alive, priorities, -jnp.inf))

    def pick() -> Ancestors:
        own, *args = autodiff.stop_gradient((selection, priorities, states))
        return _checked(own, own.ancestors(prng.standard_key(key_data), *args), log_weights)

    ancestors = derivatives.ancestors(pick)
    divisors = priorities if selection.has_own_derivative else lax.stop_gradient(priorities)
    own, divisors = trees.take((log_weights, divisors), ancestors)
    return Parents.picked(particles, ancestors)._replace(log_weights=own - divisors)


def _checked(resampler: Resampler, ancestors: Array, log_weights: LogWeights) -> Ancestors:
    fault = f"{type(resampler).__name__}.ancestors must return one integer for each particle"
    chex.assert_shape(ancestors, log_weights.shape, custom_message=fault)
    chex.assert_type(ancestors, int, custom_message=fault)
    return ancestors.astype(np.int32)
