"""One step of sequential Monte Carlo, in the terms of Del Moral (2004).

The particle filter moves by the model's transition, and its potential is the observation's density.
Conditional SMC pins one of those particles to a path. Tempering and SMC² move by the identity, have
a power of a likelihood for their potential, and rejuvenate by Metropolis moves.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxpf._model.particles import Ancestors, Cloud, Moved, Parents


class FeynmanKac(eqx.Module):
    """One step's Markov kernel and potential. By default they are the identity, and 1."""

    def adapted(self, parents: Parents) -> Self:
        """With whatever it tunes to the particles that it is about to move."""
        return self

    def move(self, parents: Parents) -> tuple[PyTree, Float[ArrayLike, "..."]]:
        """A child of each parent, and the log-ratio of the kernel to the law that it came from."""
        return parents.particles, 0.0

    def log_potential(self, particles: PyTree) -> Float[ArrayLike, "..."]:
        return 0.0

    def weighted(self, parents: Parents) -> Moved:
        particles, log_ratios = self.move(parents)
        return particles, reweighted(parents.log_weights, log_ratios, self.log_potential(particles))

    def cloud(self, parents: Parents) -> Cloud:
        return Cloud.of(*self.weighted(parents))


def reweighted(log_weights: Array, log_ratios: ArrayLike, log_potentials: ArrayLike) -> Array:
    """A particle without weight stays so, whatever the model now makes of it."""
    predicted = log_weights + log_ratios
    is_dead = (log_weights == -jnp.inf) | (predicted == -jnp.inf)
    return jnp.where(is_dead, -jnp.inf, predicted + log_potentials)


M = TypeVar("M", bound=FeynmanKac)
C = TypeVar("C", Cloud, Cloud | None)
Rejuvenation = Callable[[Parents], tuple[PyTree, PyTree]]
"""Moves that keep the parents' law. It gives the moved particles, and any report on them."""


class Outcome(NamedTuple, Generic[M]):
    cloud: Cloud
    increment: Float[Array, ""]
    """Of the logarithm of the normalising constant."""
    ancestors: Ancestors
    model: M
    report: PyTree


def step(
    model: M, cloud: C, select: Callable[[C], Parents], rejuvenate: Rejuvenation | None = None
) -> Outcome[M]:
    """Selects, rejuvenates, moves and weights."""
    parents, report = select(cloud), None
    if rejuvenate is not None:
        particles, report = rejuvenate(parents)
        parents = parents._replace(particles=particles)
    model = model.adapted(parents)
    new = model.cloud(parents)
    increment = new.top + (new.log_total - parents.log_total)
    return Outcome(new, increment, parents.ancestors, model, report)
