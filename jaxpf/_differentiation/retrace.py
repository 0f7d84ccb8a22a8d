"""The derivatives of one step, attached to values that are already known.

The step is traced a second time, part by part as the plan says. A held part keeps its value and
contributes its log-density. Any other part is drawn again from the same noise.
"""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxpf._differentiation.plan import Plan, Treatment
from jaxpf._differentiation.window import Window
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import Usable, over_particles
from jaxpf._model import conditionals
from jaxpf._model.particles import LogWeights, Moved, Parents, Particle
from jaxpf._model.state_space import State, StateSpaceModel, Step
from jaxpf._model.tick import GRADIENT_STREAM, Tick
from jaxpf._smc.particle import propagate
from jaxpf.distributions._reading import gaussian, location_scale
from jaxpf.distributions._reading.density import log_density, observed_log_density
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.gradients import Move
from jaxpf.proposals._source import source

# A log-weight this far below the best has no weight, and may have an infinite derivative.
NEGLIGIBLE = 1e15


def with_derivatives(
    plan: Plan,
    reverse: bool,
    moved: Moved,
    window: Window | None,
    model: StateSpaceModel,
    parents: Parents,
    noise: list[Array],
    tick: Tick,
) -> Moved:
    def attach(parents: Parents, followed: dict[int, Array]) -> Moved:
        return _attach(plan, reverse, moved, followed, model, parents, noise, tick)

    if window is None or not window.noises or parents.particles is None:
        return attach(parents, {})
    if reverse or Treatment.HELD_OR_PATH in plan.transition:
        return attach(parents, window.followed)
    # In forward mode even a zero can meet an infinite slope, so a held state is given none.
    held = parents._replace(particles=autodiff.stop_gradient(parents.particles))
    slopes = lax.cond(
        window.steps_held > max(model.state_memory, 1),
        lambda: _slopes(attach(held, {})),
        lambda: _slopes(attach(parents, window.followed)),
    )
    return autodiff.with_derivatives_of(slopes, moved)


def _slopes(moved: Moved) -> Moved:
    return jax.tree.map(
        lambda x: autodiff.derivative_of(x) if eqx.is_inexact_array(x) else x, moved
    )


def _attach(
    plan: Plan,
    reverse: bool,
    moved: Moved,
    followed: dict[int, Array],
    model: StateSpaceModel,
    parents: Parents,
    noise: list[Array],
    tick: Tick,
) -> Moved:
    states, log_weights = moved[0].state, moved[1]
    top = jnp.max(log_weights)
    alive = (log_weights > -jnp.inf) & (log_weights >= top - NEGLIGIBLE)
    usable = alive if reverse else None
    if reverse:
        model, tick = autodiff.differentiate_if(top > -jnp.inf, (model, tick))
    retrace = functools.partial(retraced_particle, plan, model, tick, followed)
    retraced, predicted, is_singular = over_particles(
        retrace, parents.particles, states, noise=noise, usable=usable
    )
    if plan.trains_proposal and tick.proposal is not None:
        proposed = functools.partial(proposed_log_density, model, tick)
        predicted += over_particles(proposed, parents.particles, states, usable=usable)

    def log_density_from(others: Particle) -> LogWeights:
        return _other_log_densities(
            (model, tick.step), (others, states), alive & ~is_singular, reverse
        )

    move = Move(
        parents.particles, parents.log_weights, jnp.where(alive, predicted, 0), log_density_from
    )
    weighted = estimated(plan, move, states, tick) + conditionals.log_likelihoods(
        model, retraced, tick.y, tick.step, usable=usable
    )
    return attached(moved, (retraced, weighted), parents, alive)


def estimated(plan: Plan, move: Move, states: State, tick: Tick) -> LogWeights:
    """An array with the derivatives that the estimator gives the weights before the observation."""
    if move.parents is None or plan.estimator is None:
        return move.log_density
    move = move if plan.tilt is None else plan.tilt(move, states)
    predicted = plan.estimator.moved(prng.standard_key(tick.stream(GRADIENT_STREAM)), move)
    fault = f"{type(plan.estimator).__name__}.moved must return one number for each particle"
    chex.assert_shape(predicted, move.log_weights.shape, custom_message=fault)
    return predicted


def attached(moved: Moved, moving: Moved, parents: Parents, alive: Bool[Array, " n"]) -> Moved:
    """The values of `moved`, with the derivatives of the living among `moving`."""

    def attach(value: Array, moving: Array) -> Array:
        if not eqx.is_inexact_array(value):
            return value
        return value + trees.where(alive, autodiff.derivative_of(moving), jnp.zeros_like(moving))

    states = jax.tree.map(attach, moved[0].state, moving[0].state)
    return Particle(states, (parents.particles or moved[0]).past), attach(moved[1], moving[1])


def retraced_particle(
    plan: Plan,
    model: StateSpaceModel,
    tick: Tick,
    followed: dict[int, Bool[Array, "..."]],
    parent: Particle | None,
    state: State,
    *noise: Array,
) -> tuple[Particle, Float[Array, ""], Bool[Array, ""]]:
    """One particle, its log-density as far as that is differentiated, and if it has one parent."""
    treatments = plan.initial if parent is None else plan.transition
    summed = tick.partition and tick.partition.of_value
    is_singular = [jnp.array(False), *(flags.any() for flags in followed.values())]
    # The normals whose derivatives move the state, and so also their own density.
    moving = [noise[i] for i, treatment in enumerate(treatments) if treatment is Treatment.PATH]

    def hold(i: int, law: Law, origin: Law, normals: Array) -> tuple[Array, Array]:
        part, zero = law.parts[i], None
        held = piece = law.structure.flatten_up_to(state)[i]
        if treatments[i] is Treatment.HELD_OR_PATH and part is origin.parts[i]:
            part, zero = gaussian.split_singular(part, held.shape)
        if i in followed:
            part, piece = location_scale.followed(part, held, followed[i])
        if plan.has_feedback and (i in followed or zero is not None):
            is_path = jnp.logical_or(followed.get(i, False), False if zero is None else zero)
            moving.append(normals := autodiff.differentiate_if(is_path, normals))
            shifts = autodiff.derivative_of(normals), jnp.zeros_like(normals)
            shifted, centre = (gaussian.from_noise(law.parts[i], x) for x in shifts)
            piece += autodiff.derivative_of(shifted - centre)
        if zero is None:
            return piece, log_density(part, held, summed) * _nan_if_lost(
                part, held, followed.get(i, False)
            )
        is_singular.append(zero.any())
        term = observed_log_density(
            part, jnp.where(zero, jnp.nan, held), marginalise=False, summed=summed
        )
        return jnp.where(zero, gaussian.from_noise(law.parts[i], normals), piece), term

    held = [i for i, treatment in enumerate(treatments) if treatment is not Treatment.PATH]
    child, log_weight = propagate(
        model, parent, tick, noise, dict.fromkeys(held, hold), scored=True
    )
    # A block filter adds these terms itself, since it knows whose each normal is.
    if plan.has_feedback and tick.partition is None:
        normals = filter(eqx.is_inexact_array, jax.tree.leaves(moving))
        log_weight -= sum(jnp.sum(x**2).astype(float) for x in normals) / 2
    return child, log_weight, functools.reduce(jnp.logical_or, is_singular)


def proposed_log_density(
    model: StateSpaceModel, tick: Tick, parent: Particle | None, state: State
) -> Float[Array, ""]:
    """With derivatives only in the proposal and the inputs."""
    model, tick = autodiff.stop_gradient(model), tick.with_observations_held()
    parent, state = autodiff.stop_gradient((parent, state))
    return source(model, parent, tick).log_density(state)


def _nan_if_lost(part: Distribution, held: Array, is_followed: Bool[ArrayLike, "..."]) -> ArrayLike:
    """Where noise rounds away, its density has lost the derivative. Else 1."""
    if not location_scale.is_location_scale(part):
        return 1.0
    is_lost = gaussian.is_lost(location_scale.noise_size(part, held), held)
    return jnp.where(jnp.any(is_lost & ~jnp.asarray(is_followed)), jnp.nan, 1.0)


def _other_log_densities(
    given: tuple[StateSpaceModel, Step], pairs: PyTree, counts: Bool[Array, " n"], reverse: bool
) -> LogWeights:
    def evaluate(given: PyTree, pairs: PyTree, usable: Usable = None) -> LogWeights:
        model, step = given
        return over_particles(
            lambda p, x: conditionals.prior(model, p, step).log_density(x), *pairs, usable=usable
        )

    value = evaluate(*(autodiff.stop_gradient((given, pairs)) if reverse else (given, pairs)))
    # A parent without a density, which shows as NaN, cannot have made this particle.
    value = jnp.where(counts & ~jnp.isnan(value), value, -jnp.inf)
    if not reverse:
        return value
    # The value may still have a derivative in something that the model closes over.
    value = autodiff.stop_gradient(value)
    usable = value > -NEGLIGIBLE
    given = autodiff.differentiate_if(jnp.max(value) > -NEGLIGIBLE, given)
    return value + autodiff.derivative_of(jnp.where(usable, evaluate(given, pairs, usable), 0))
