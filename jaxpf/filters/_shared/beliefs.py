"""A belief is what a filter knows of the state. This reads that of any filter.

It is a `WeightedSample`, a `GaussianLaw`, or a pytree whose method `filtered` gives one of those.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.particles import Cloud, LogWeights, Particle
from jaxpf._model.state_space import StateSpaceModel, model_name
from jaxpf._model.weighted_sample import WeightedSample, normalise, replacements

Belief: TypeAlias = Any

# How many draws stand for a Gaussian belief, where only simulation can go on from it.
NUM_GAUSSIAN_DRAWS = 10_000


def is_belief(belief: object) -> bool:
    return isinstance(belief, WeightedSample | GaussianLaw) or hasattr(belief, "filtered")


def filtered(belief: Belief) -> Any:
    """The law of the state."""
    if isinstance(belief, Cloud):
        return belief.filtered()
    law = belief if isinstance(belief, WeightedSample | GaussianLaw) else belief.filtered()
    if type(law) is WeightedSample:
        return WeightedSample(law.particles, normalise(law.log_weights))
    if not isinstance(law, WeightedSample | GaussianLaw):
        raise TypeError(
            f"{type(belief).__name__}.filtered must return a WeightedSample or a GaussianLaw, but "
            f"returned a {type(law).__name__}."
        )
    return law


def effective_size(belief: Belief) -> Float[Array, ""] | None:
    if hasattr(belief, "ess"):
        return belief.ess
    return law.effective_size() if isinstance(law := filtered(belief), WeightedSample) else None


def weighted(
    model: StateSpaceModel, belief: Belief, key: PRNGKeyArray, size: int
) -> tuple[Particle, LogWeights]:
    """Particles to go on from, and their log-weights. A Gaussian belief gives `size` draws."""
    belief = belief.as_cloud() if hasattr(belief, "as_cloud") else belief
    if isinstance(belief, Cloud):
        return belief.particles, belief.log_weights()
    if hasattr(belief, "draw_with_past"):
        return belief.draw_with_past(key, size), jnp.zeros(size, float)
    if model.state_memory:
        raise TypeError(
            f"{model_name(model)} has state_memory, and this filter's belief holds no past states "
            "to go on from. Put the past in the state, or build on ParticleFilter's belief."
        )
    if isinstance(law := filtered(belief), GaussianLaw):
        return Particle(law.draw(size, key=key), None), jnp.zeros(size, float)
    return Particle(law.particles, None), law.log_weights


def with_particles(belief: Belief, particles: PyTree, log_weights: LogWeights | None) -> Belief:
    if type(belief) is WeightedSample:
        return WeightedSample(*replacements(belief, particles, log_weights))
    if not hasattr(belief, "with_particles"):
        raise TypeError(
            f"This state holds a {type(belief).__name__.lstrip('_')}, and no plain particles to "
            "replace. Those of ParticleFilter, BlockFilter and EnsembleKalmanFilter can be."
        )
    return belief.with_particles(particles, log_weights)
