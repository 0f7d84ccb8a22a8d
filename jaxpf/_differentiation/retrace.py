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
_NEGLIGIBLE = 1e15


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
    followed = {i: found.is_followed for i, found in window.noises.items()}
    if reverse or Treatment.HELD_OR_PATH in plan.transition:
        return attach(parents, followed)
    # In forward mode even a zero can meet an infinite slope, so a held state is given none.
    held = parents._replace(particles=autodiff.stop_gradient(parents.particles))
    slopes = lax.cond(
        window.steps_held > max(model.state_memory, 1),
        lambda: _slopes(attach(held, {})),
        lambda: _slopes(attach(parents, followed)),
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
    (particles, log_weights), is_first = moved, parents.particles is None
    states = particles.state
    top = jnp.max(log_weights)
    alive = (log_weights > -jnp.inf) & (log_weights >= top - _NEGLIGIBLE)
    usable = alive if reverse else None
    if reverse:
        model, tick = autodiff.differentiate_if(top > -jnp.inf, (model, tick))
    treatments = plan.initial if is_first else plan.transition
    retrace = functools.partial(_retrace, model, tick, treatments, followed, plan.has_feedback)
    retraced, predicted, is_singular = over_particles(
        retrace, parents.particles, states, noise=noise, usable=usable
    )
    if plan.trains_proposal and tick.proposal is not None:
        predicted += _proposed_log_densities(model, tick, parents.particles, states, usable)
    predicted = jnp.where(alive, predicted, 0)

    def log_density_from(others: Particle) -> LogWeights:
        return _other_log_densities(
            (model, tick.step), (others, states), alive & ~is_singular, reverse
        )

    if not is_first and plan.estimator is not None:
        move = Move(parents.particles, parents.log_weights, predicted, log_density_from)
        move = move if plan.tilt is None else plan.tilt(move, states)
        predicted = plan.estimator.moved(prng.standard_key(tick.stream(GRADIENT_STREAM)), move)
        fault = f"{type(plan.estimator).__name__}.moved must return one number for each particle"
        chex.assert_shape(predicted, log_weights.shape, custom_message=fault)
    weighted = predicted + conditionals.log_likelihoods(
        model, retraced, tick.y, tick.step, usable=usable
    )

    def attach(value: Array, moving: Array) -> Array:
        if not eqx.is_inexact_array(value):
            return value
        return value + trees.where(alive, autodiff.derivative_of(moving), jnp.zeros_like(moving))

    states = jax.tree.map(attach, states, retraced.state)
    past = (parents.particles or particles).past
    return Particle(states, past), attach(log_weights, weighted)


def _retrace(
    model: StateSpaceModel,
    tick: Tick,
    treatments: tuple[Treatment, ...],
    followed: dict[int, Bool[Array, "..."]],
    has_feedback: bool,
    parent: Particle | None,
    state: State,
    *noise: Array,
) -> tuple[Particle, Float[Array, ""], Bool[Array, ""]]:
    """One particle, its log-density as far as that is differentiated, and if it has one parent."""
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
        if has_feedback and (i in followed or zero is not None):
            is_path = jnp.logical_or(followed.get(i, False), False if zero is None else zero)
            moving.append(normals := autodiff.differentiate_if(is_path, normals))
            shifts = autodiff.derivative_of(normals), jnp.zeros_like(normals)
            shifted, centre = (gaussian.from_noise(law.parts[i], x) for x in shifts)
            piece += autodiff.derivative_of(shifted - centre)
        if zero is None:
            return piece, log_density(part, held) * _nan_if_lost(part, held, followed.get(i, False))
        is_singular.append(zero.any())
        term = observed_log_density(part, jnp.where(zero, jnp.nan, held), marginalise=False)
        return jnp.where(zero, gaussian.from_noise(law.parts[i], normals), piece), term

    held = [i for i, treatment in enumerate(treatments) if treatment is not Treatment.PATH]
    child, log_weight = propagate(
        model, parent, tick, noise, dict.fromkeys(held, hold), scored=True
    )
    if has_feedback:
        normals = filter(eqx.is_inexact_array, jax.tree.leaves(moving))
        log_weight -= sum(jnp.sum(x**2).astype(float) for x in normals) / 2
    return child, log_weight, functools.reduce(jnp.logical_or, is_singular)


def _proposed_log_densities(
    model: StateSpaceModel, tick: Tick, parents: Particle | None, states: State, usable: Usable
) -> LogWeights:
    """With derivatives only in the proposal and the inputs."""
    model, tick = autodiff.stop_gradient(model), tick.with_observations_held()
    return over_particles(
        lambda parent, state: source(model, parent, tick).log_density(state),
        *autodiff.stop_gradient((parents, states)),
        usable=usable,
    )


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
    usable = value > -_NEGLIGIBLE
    given = autodiff.differentiate_if(jnp.max(value) > -_NEGLIGIBLE, given)
    return value + autodiff.derivative_of(jnp.where(usable, evaluate(given, pairs, usable), 0))
