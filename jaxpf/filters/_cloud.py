"""The particles, as the particle filter carries them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _tree
from jaxpf._model import remember
from jaxpf._weighted import WeightedSample


class Particle(NamedTuple):
    """A state, with the states before it if the model has memory. Usually a batch of N."""

    state: PyTree
    past: PyTree

    def as_parent(self) -> "Particle":
        """One particle as the next step sees it, with its own state first in its past."""
        return Particle(self.state, remember(self.past, self.state))


class Cloud(eqx.Module):
    """Weighted particles. The log-weights are kept as computed, which saves a pass over them."""

    particles: Particle
    raw_log_weights: Float[Array, " n"]
    top: Float[Array, ""]
    total: Float[Array, ""]
    """Of the weights, after `top` is taken from their logarithms."""
    ess: Float[Array, ""]

    @classmethod
    def of(cls, particles: Any, log_weights: Float[Array, " n"]) -> "Cloud":
        top = jnp.max(lax.stop_gradient(log_weights))
        top = jnp.where(top == -jnp.inf, 0, top)
        weights = jnp.exp(log_weights - top)
        total, squares = jnp.sum(weights), jnp.sum(weights * weights)
        ess = total * total / jnp.where(total == 0, 1, squares)
        return cls(particles, log_weights, top, total, ess)

    @property
    def size(self) -> int:
        return self.raw_log_weights.shape[-1]

    @property
    def log_total(self) -> Float[Array, ""]:
        return jnp.log(self.total)

    def relative_log_weights(self) -> Float[Array, " n"]:
        """In value, at most 0. In derivative, normalised."""
        return self.raw_log_weights - self.top - _tree.derivative_of(self.log_total)

    def filtered(self) -> WeightedSample:
        log_total = jnp.where(self.log_total == -jnp.inf, 0, self.log_total)
        shifted = self.raw_log_weights - self.top[..., None]
        return WeightedSample(self.particles.state, shifted - log_total[..., None])

    def weighted(self, key: PRNGKeyArray, size: int) -> tuple[Particle, Float[Array, " n"]]:
        """Particles to simulate on from, with their log-weights. A Gaussian belief draws `size`."""
        return self.particles, self.filtered().log_weights
