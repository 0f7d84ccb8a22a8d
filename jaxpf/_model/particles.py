"""The particles, as the particle filter carries them."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.vectorise import over_particles
from jaxpf._model.state_space import State, remember
from jaxpf._model.weighted_sample import WeightedSample, effective_size, replacements

LogWeights = Float[Array, " n"]
Ancestors = Int[Array, " n"]


class Particle(NamedTuple):
    """A state, with the states before it if the model has memory. Usually a batch of N."""

    state: State
    past: PyTree

    def as_parent(self) -> "Particle":
        """One particle as the next step sees it, with its own state first in its past."""
        return Particle(self.state, remember(self.past, self.state))


Moved = tuple[Particle, LogWeights]
"""The children of one step, with their weights after its observation."""


class Parents(NamedTuple):
    """What a step starts from, after the decision to resample."""

    particles: PyTree
    log_weights: LogWeights
    log_total: Float[Array, ""]
    """What the weights are worth together, before the observation."""
    ancestors: Ancestors
    window: PyTree = None
    """That of the cloud which they come from."""

    @classmethod
    def equal(cls, particles: PyTree, size: int) -> "Parents":
        log_size = jnp.asarray(math.log(size), float)
        return cls(particles, jnp.zeros(size, float), log_size, lax.iota(np.int32, size))

    @classmethod
    def picked(cls, particles: PyTree, ancestors: Ancestors) -> "Parents":
        """Equally weighted copies of these ancestors."""
        offspring = cls.equal(trees.take(particles, ancestors), len(ancestors))
        return offspring._replace(ancestors=ancestors)


class Cloud(eqx.Module):
    """Weighted particles. The log-weights are kept as computed, which saves a pass over them."""

    particles: PyTree
    """In a filter, a batch of `Particle`."""
    raw_log_weights: LogWeights
    top: Float[Array, ""]
    total: Float[Array, ""]
    """Of the weights, after `top` is taken from their logarithms."""
    ess: Float[Array, ""]
    window: PyTree = None
    """What a gradient carries, while a run is being differentiated."""

    @classmethod
    def of(
        cls,
        particles: PyTree,
        log_weights: LogWeights,
        window: PyTree = None,
        known: "Cloud | None" = None,
    ) -> "Cloud":
        """`known` has the same values, which need not then be added up again."""
        top = jnp.max(lax.stop_gradient(log_weights)) if known is None else known.top
        top = jnp.where(top == -jnp.inf, 0, top)
        weights = trees.before_sum(jnp.exp(log_weights - top))
        total = jnp.sum(weights)
        total = total if known is None else autodiff.with_derivatives_of(total, known.total)
        return cls(particles, log_weights, top, total, effective_size(weights), window)

    @property
    def size(self) -> int:
        return self.raw_log_weights.shape[-1]

    @property
    def log_total(self) -> Float[Array, ""]:
        return jnp.log(self.total)

    def relative_log_weights(self) -> LogWeights:
        """At most 0. The weights add up to `total`."""
        return self.raw_log_weights - self.top

    def as_parents(self) -> "Cloud":
        if self.particles.past is None:
            return self
        return dataclasses.replace(
            self, particles=over_particles(Particle.as_parent, self.particles)
        )

    def kept(self) -> Parents:
        """Each particle as its own ancestor."""
        unmoved = lax.iota(np.int32, self.size)
        return Parents(self.particles, self.relative_log_weights(), self.log_total, unmoved)

    def log_weights(self) -> LogWeights:
        """Normalised, unless all are `-inf`."""
        log_total = jnp.where(self.log_total == -jnp.inf, 0, self.log_total)
        return (self.raw_log_weights - self.top[..., None]) - log_total[..., None]

    def filtered(self) -> WeightedSample:
        return WeightedSample(self.particles.state, self.log_weights())

    def with_particles(self, particles: PyTree, log_weights: LogWeights | None = None) -> "Cloud":
        """With other states, and perhaps other weights. Each particle keeps its past."""
        states, log_weights = replacements(self.filtered(), particles, log_weights)
        return Cloud.of(Particle(states, self.particles.past), log_weights)
