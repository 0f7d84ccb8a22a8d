"""The values of one step: all the units move together, and each block is weighted and resampled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns
from jaxpf._model import conditionals
from jaxpf._model.particles import Cloud, Parents, Particle
from jaxpf._model.partition import Partition
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import RESAMPLING_STREAM, SPARE_STREAM, Tick
from jaxpf.filters.particle._move import predict
from jaxpf.filters.particle._resample import pick_ancestors
from jaxpf.resampling import AbstractResampler

# In a log-density. Less than this may be the rounding of terms that cancel.
_NO_CHANGE = 1e-3


def weighted(
    model: StateSpaceModel, parents: Parents, noise: list[PyTree], tick: Tick
) -> tuple[Particle, Float[Array, "blocks n"]]:
    assert tick.partition is not None
    with tick.partition.settings():
        moved = predict(model, parents, noise, tick._replace(partition=None))
        children, faults = columns.joined(moved)
        observed = conditionals.log_likelihoods_by_block(model, children, tick)
    return children, observed + jnp.where(tick.is_padding, 0, faults)[None]


def offspring(resampler: AbstractResampler, clouds: Cloud, tick: Tick) -> Int[Array, "blocks n"]:
    """Each block's ancestors, shuffled: in their order, they would tie the blocks together."""
    num_blocks, size = clouds.raw_log_weights.shape
    words = prng.words(tick.stream(RESAMPLING_STREAM), (num_blocks, 3))
    # A sort for each block would cost more than the rest of the step. One order, begun at a uniform
    # place, also gives each slot a uniform one of the offspring.
    order = np.tile(np.random.default_rng(0).permutation(size).astype(np.int32), 2)

    def one(cloud: Cloud, words: Array) -> Int[Array, " n"]:
        weights = cloud.relative_log_weights(), cloud.total
        ancestors = pick_ancestors(resampler, words[:2], *weights, ~(cloud.ess > 0))
        start = (words[2] % size).astype(np.int32)
        return trees.take(ancestors, lax.dynamic_slice_in_dim(jnp.asarray(order), start, size))

    return jax.vmap(one)(clouds, words)


def stray_block(
    model: StateSpaceModel, children: Particle, partition: Partition, tick: Tick
) -> Int[Array, ""]:
    """A block whose observation reads another's state, or -1. One random cross of two particles."""
    is_second = prng.words(tick.stream(SPARE_STREAM), (partition.size,)) % 2 == 1
    choices = jnp.stack([jnp.zeros_like(is_second), jnp.ones_like(is_second), is_second], axis=1)
    three = partition.take(children, choices.astype(np.int32) * (trees.length(children) - 1))
    # In turn, so that the same code rounds each in the same way.
    each = functools.partial(conditionals.log_likelihood_by_block, model, tick=tick)
    first, second, crossed = lax.map(each, three)
    differs = jnp.abs(crossed - jnp.where(is_second, second, first)) > _NO_CHANGE
    return jnp.where(differs.any(), jnp.argmax(differs), -1).astype(np.int32)
