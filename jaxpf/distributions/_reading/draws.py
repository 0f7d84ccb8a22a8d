"""Draws from the parts of a law for a batch of particles, each by its cheapest means."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxpf._jax import marked_draws, prng
from jaxpf._jax.marked_draws import Score
from jaxpf._jax.prng import Words
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.factorised import as_value
from jaxpf.distributions._reading.kinds import Distribution

Supply = Callable[[Words, int, Int[Array, ""]], Array]


def supply_for(part: Distribution) -> Supply:
    """What makes a part's noise, given words, N and the time: standard normals, or else keys."""
    if gaussian.is_gaussian(part):
        shape = part.shape()
        return lambda words, size, t: prng.normals(words, (size, *shape), t)
    if prng.accepts_particle_keys(part.sample):
        return lambda words, size, t: prng.particle_keys(words, size)
    return lambda words, size, t: jax.random.split(prng.standard_key(words), size)


def from_noise(part: Distribution, noise: Array, *, scored: bool) -> tuple[PyTree, Score]:
    """One particle's draw, and what `with_score` collects from it."""
    if gaussian.is_gaussian(part):
        return gaussian.from_noise(part, noise), jnp.zeros((), float)
    return marked_draws.with_score(lambda: as_value(part.sample(noise)), scored=scored)
