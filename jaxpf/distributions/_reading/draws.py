"""Draws from the parts of a law for a batch of particles, each by its cheapest means."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxpf._jax.random import lifting, marked_draws, prng
from jaxpf._jax.random.marked_draws import Score, Sum
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.vectorise.columns import Whole
from jaxpf._jax.vectorise.scalars import Scalars, Value, is_short
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.factorised import as_value
from jaxpf.distributions._reading.kinds import Distribution

Supply = Callable[[KeyData, int, Int[Array, ""]], Value]


class Supplied(NamedTuple):
    """A key, and the draws that are to take the place of some that it would give."""

    key: PRNGKeyArray
    draws: Whole
    """For each site."""


def supply_for(part: Distribution) -> Supply:
    """What makes a part's noise, given words, N and the time: standard normals, or else keys."""
    if gaussian.is_gaussian(part):
        return functools.partial(_normals, part.shape())
    if prng.accepts_particle_keys(part.sample):
        return lambda key_data, size, t: prng.particle_keys(key_data, size)
    return lambda key_data, size, t: jax.random.split(prng.standard_key(key_data), size)


def from_noise(
    part: Distribution, noise: Array | Supplied, *, scored: bool, summed: Sum = jnp.sum
) -> tuple[PyTree, Score]:
    """One particle's draw, and what `with_score` collects from it."""
    if isinstance(noise, Supplied):
        draw = functools.partial(lifting.supplied, sampler_of(part), noise.key, noise.draws.arrays)
        return marked_draws.with_score(draw, scored=scored, summed=summed)
    if gaussian.is_gaussian(part):
        return gaussian.from_noise(part, noise), jnp.zeros((), float)
    return marked_draws.with_score(
        lambda: as_value(part.sample(noise)), scored=scored, summed=summed
    )


def sampler_of(part: Distribution) -> Callable[[PRNGKeyArray], PyTree]:
    return lambda key: as_value(part.sample(key))


def _normals(shape: tuple[int, ...], key_data: KeyData, size: int, t: Int[Array, ""]) -> Value:
    if not is_short(shape):
        return prng.normals(key_data, (size, *shape), t)
    return Scalars(tuple(prng.normal_columns(key_data, math.prod(shape), size, t)), shape)
