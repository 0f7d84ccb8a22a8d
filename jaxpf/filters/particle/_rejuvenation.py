"""A user's move after resampling (Gilks and Berzuini, 2001).

It is a second step of SMC, which only selects and rejuvenates. It comes after the weighting, so
that the move knows each particle's parent and observation, and the ancestors trace true paths.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns
from jaxpf._model import conditionals
from jaxpf._model.particles import Cloud, Parents, Particle
from jaxpf._model.potential import without_potential
from jaxpf._model.state_space import (
    Observation,
    State,
    StateSpaceModel,
    Step,
    model_name,
    with_past,
)
from jaxpf._model.tick import SPARE_STREAM, Tick
from jaxpf._smc import core
from jaxpf.distributions._reading.factorised import as_value
from jaxpf.filters._shared.recursion import Update
from jaxpf.filters.particle._move import draw_noise


class MoveTarget(NamedTuple):
    """The law that a move must keep: of one particle's state, given its parent and `y`.

    Attributes:
        log_density: of a state, up to a constant. It knows of the start, memory, missing values and
            the filter's potential, and needs a density in the transition.
        model, y, step: as the model's own methods were given them.
        previous: the parent's state, or `None` at the first step.
    """

    log_density: Callable[[State], Float[Array, ""]]
    model: StateSpaceModel
    previous: State | None
    y: Observation
    step: Step


Rejuvenation = Callable[[PRNGKeyArray, State, MoveTarget], State]


def moved(
    move: Rejuvenation,
    model: StateSpaceModel,
    old: Cloud | None,
    weighted: Update,
    tick: Tick,
    is_due: Bool[Array, ""],
    select: Callable[[Tick, Cloud], Parents],
) -> Update:
    """The outcome of a step from `old`, after resampling and the move, if those are due."""
    cloud, increment, ancestors = weighted
    select_key, move_key = jax.random.split(prng.standard_key(tick.stream(SPARE_STREAM)))

    def rejuvenate(picked: Parents) -> tuple[Particle, None]:
        parents = old and trees.take(old.as_parents().particles, ancestors[picked.ancestors])
        return _each_moved(move, model, parents, picked.particles, tick, move_key, is_due), None

    own = functools.partial(select, tick._replace(key_data=jax.random.key_data(select_key)))
    new = core.step(core.FeynmanKac(), cloud, own, rejuvenate)
    is_faulty = (new.cloud.raw_log_weights > -jnp.inf) & jax.vmap(trees.any_nan)(
        new.cloud.particles
    )
    increment += jnp.where(is_due, jnp.where(is_faulty.any(), jnp.nan, new.increment), 0)
    return dataclasses.replace(new.cloud, ess=cloud.ess), increment, ancestors[new.ancestors]


def with_derivatives(
    values: Callable[[], Update],
    model: StateSpaceModel,
    old: Cloud | None,
    tick: Tick,
    derivatives: Derivatives,
) -> Update:
    """Each moved particle takes its ancestor's derivative, and adds that of its own densities."""
    if derivatives.known is None:
        cloud, increment, ancestors = autodiff.stop_gradient(values())
    else:
        (cloud, ancestors), increment = derivatives.known, jnp.zeros((), float)
    parents = Parents.equal(None, cloud.size)
    if old is not None:
        old = derivatives.normalised(old.as_parents())
        inherited = autodiff.derivative_of(trees.take(old.raw_log_weights, ancestors))
        parents = Parents.picked(old.particles, ancestors)._replace(log_weights=inherited)
    tick = tick._replace(proposal=None, steering=None)
    cloud = derivatives.by_densities(model, parents, draw_noise(model, parents, tick), cloud, tick)
    return cloud, increment + autodiff.derivative_of(cloud.log_total), ancestors


def _each_moved(
    move: Rejuvenation,
    model: StateSpaceModel,
    parents: Particle | None,
    particles: Particle,
    tick: Tick,
    key: PRNGKeyArray,
    is_due: Bool[Array, ""],
) -> Particle:
    def one(parent: Particle | None, state: State, key: PRNGKeyArray) -> State:
        def log_density(x: State) -> Float[Array, ""]:
            child = trees.index(conditionals.child(model, parent, as_value(x)), None)
            observed = conditionals.log_likelihoods(model, child, tick.y, tick.step)[0]
            return conditionals.prior(model, parent, tick.step).log_density(x) + observed

        step = with_past(tick.step, parent and parent.past)
        given = trees.copied((parent and parent.state, tick.y, step))
        target = MoveTarget(log_density, without_potential(model), *given)
        new = as_value(move(key, trees.copied(state), target))
        if trees.describe(new) != trees.describe(state):
            raise ValueError(
                f"`rejuvenation` must return a state of {model_name(model)}, "
                f"{trees.describe(state)}, but returned {trees.describe(new)}."
            )
        return new

    parents, states = columns.joined((parents, particles.state))
    keys = jax.random.split(key, trees.length(states))
    states = lax.cond(is_due, lambda: jax.vmap(one)(parents, states, keys), lambda: states)
    return Particle(columns.split(states), particles.past)
