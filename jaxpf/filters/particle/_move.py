"""Predict and weight: each parent gets one child, which the observation then weights."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns, over_particles
from jaxpf._model import conditionals
from jaxpf._model.particles import Cloud, LogWeights, Moved, Parents, Particle
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import FIRST_PART_STREAM, Tick
from jaxpf.distributions import Simulator
from jaxpf.distributions._reading import draws
from jaxpf.distributions._reading.factorised import Law, inspect, total
from jaxpf.proposals._interface import source
from jaxpf.proposals._steering import steered


def predict_and_weight(
    model: StateSpaceModel,
    parents: Parents,
    tick: Tick,
    derivatives: Derivatives,
    draw: Callable[[StateSpaceModel, Parents, Tick], list[PyTree]] | None = None,
) -> tuple[Moved, PyTree]:
    """The children, and what their gradient carries. `draw` stands in for `draw_noise`."""

    def using(tick: Tick) -> tuple[Moved, PyTree]:
        noise = (draw or draw_noise)(model, parents, tick)
        return derivatives.through(_move, model, parents, noise, tick)

    if tick.proposal is None:
        return using(tick)
    plain = tick._replace(proposal=None)
    return lax.cond(trees.any_nan(tick.y), lambda: using(plain), lambda: using(tick))


def _move(
    model: StateSpaceModel, parents: Parents, noise: list[Array], tick: Tick
) -> tuple[Particle, LogWeights]:
    particles, log_ratios = predict(model, parents, noise, tick)
    predicted = parents.log_weights + jnp.where(tick.is_padding, 0, log_ratios)
    weighted = predicted + conditionals.log_likelihoods(model, particles, tick.y, tick.step)
    # A particle without weight stays so, whatever the model now makes of it.
    is_dead = (parents.log_weights == -jnp.inf) | (predicted == -jnp.inf)
    return particles, jnp.where(is_dead, -jnp.inf, weighted)


def early_cloud(law: Simulator, size: int, tick: Tick, derivatives: Derivatives) -> Cloud:
    """Equally weighted draws from a `lead_in`."""
    t = tick.step.t - 1
    keys = draws.supply_for(law)(prng.substream(tick.key_data, FIRST_PART_STREAM, t), size, t)
    states, log_weights = over_particles(functools.partial(derivatives.draw, law), noise=[keys])
    particles = Particle(states, None)
    return Cloud.of(particles, log_weights, derivatives.first_window(particles))


def draw_noise(model: StateSpaceModel, parents: Parents, tick: Tick) -> list[PyTree]:
    """For each part of the state: a batch of standard normals, or else of keys."""

    def supplies(law: Law) -> list[draws.Supply]:
        law.require("sample")
        return list(map(draws.supply_for, law.parts))

    def example() -> Law:
        return source(model, columns.joined(trees.index(parents.particles, 0)), tick)

    found = inspect(example, supplies)
    found += [draws.supply_for(nd.Normal())] * (tick.steering is not None)
    size, t = len(parents.log_weights), tick.step.t
    return [supply(tick.stream(FIRST_PART_STREAM + i), size, t) for i, supply in enumerate(found)]


def predict(
    model: StateSpaceModel, parents: Parents, noise: list[Array], tick: Tick
) -> tuple[Particle, LogWeights]:
    """The children, and the log-ratio of the prior to their source: NaN for a faulty draw."""

    def one(parent: Particle | None, *noise: Array) -> tuple[Particle, Float[Array, ""]]:
        law, (own, log_ratio) = source(model, parent, tick), steered(model, parent, tick, noise)
        pairs = zip(law.parts, own, strict=True)
        pieces, faults = zip(
            *(draws.from_noise(*pair, scored=False) for pair in pairs), strict=True
        )
        state = law.join(pieces)
        child = conditionals.child(model, parent, state)
        log_ratio += jnp.where(trees.any_nan(state), jnp.nan, total(faults))
        if tick.proposal is not None:
            prior = conditionals.prior(model, parent, tick.step)
            log_ratio += prior.log_ratio(law, state)
        return child, log_ratio

    return over_particles(one, parents.particles, noise=noise)
