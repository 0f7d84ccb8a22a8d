"""The derivatives of one step, attached to values that are already known.

The step is traced a second time, part by part as the plan says. A held part keeps its value and
contributes its log-density. Any other part is drawn again from the same noise.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpf._differentiation.plan import Plan, Treatment
from jaxpf._differentiation.window import Window
from jaxpf._jax import autodiff, prng, trees
from jaxpf._jax.vectorise import over_particles
from jaxpf._model import conditionals
from jaxpf._model.particles import LogWeights, Moved, Parents, Particle
from jaxpf._model.state_space import State, StateSpaceModel, Step
from jaxpf._model.tick import GRADIENT_STREAM, Tick
from jaxpf.distributions._reading import density, draws, gaussian, location_scale
from jaxpf.distributions._reading.density import log_density, observed_log_density
from jaxpf.distributions._reading.factorised import total
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.gradients import Move
from jaxpf.proposals._interface import source
from jaxpf.proposals._steering import steered

T = TypeVar("T")

# A log-weight this far below the best has no weight, and may have an infinite derivative.
_NEGLIGIBLE = 1e15
# The float32 numbers from here to twice this are the whole numbers, and their low bits count them.
_FIRST_WHOLE = 2**23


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
    alive = (log_weights > -jnp.inf) & (log_weights >= jnp.max(log_weights) - _NEGLIGIBLE)
    own: PyTree = (parents.particles, states, noise)
    if reverse:
        (model, tick), own = _with_stand_ins(alive, (model, tick), own)
    treatments = plan.initial if is_first else plan.transition
    retrace = functools.partial(_retrace, model, tick, treatments, followed)
    retraced, predicted, is_singular = over_particles(
        retrace, *own[:2], noise=own[2], reverse=reverse
    )

    def log_density_from(others: Particle) -> LogWeights:
        evaluate = functools.partial(_other_log_densities, reverse)
        found = _guarded(evaluate, (model, tick.step), (others, own[1]), reverse)
        return jnp.where(is_singular, -jnp.inf, found)

    if not is_first and plan.estimator is not None:
        move = Move(parents.particles, parents.log_weights, predicted, log_density_from)
        move = move if plan.tilt is None else plan.tilt(move, states)
        predicted = plan.estimator.moved(prng.standard_key(tick.stream(GRADIENT_STREAM)), move)
        fault = f"{type(plan.estimator).__name__}.moved must return one number for each particle"
        chex.assert_shape(predicted, log_weights.shape, custom_message=fault)
    weighted = predicted + conditionals.log_likelihoods(
        model, retraced, tick.y, tick.step, reverse=reverse
    )

    def attach(value: Array, twin: Array) -> Array:
        if not eqx.is_inexact_array(value):
            return value
        return value + trees.where(alive, autodiff.derivative_of(twin), jnp.zeros_like(twin))

    states = jax.tree.map(attach, states, retraced.state)
    past = (parents.particles or particles).past
    return Particle(states, past), attach(log_weights, weighted)


def _retrace(
    model: StateSpaceModel,
    tick: Tick,
    treatments: tuple[Treatment, ...],
    followed: dict[int, Bool[Array, "..."]],
    parent: Particle | None,
    state: State,
    *noise: Array,
) -> tuple[Particle, Float[Array, ""], Bool[Array, ""]]:
    """One particle, its log-density as far as that is differentiated, and if it has one parent."""
    prior, origin = conditionals.prior(model, parent, tick.step), source(model, parent, tick)
    pieces, is_singular = prior.structure.flatten_up_to(state), jnp.array(False)
    normals, log_ratio = steered(model, parent, tick, noise)
    pairs = zip(treatments, prior.parts, strict=True)
    if not any(t is Treatment.PATH and gaussian.is_gaussian(part) for t, part in pairs):
        # Held states need no path, and their density must not take in the proposal's.
        normals, log_ratio = autodiff.stop_gradient(normals), jnp.zeros((), float)
    terms = [log_ratio]
    for i, treatment in enumerate(treatments):
        part = prior.parts[i]
        if treatment is Treatment.PATH:
            pieces[i], score = draws.from_noise(origin.parts[i], normals[i], scored=True)
            terms.append(score)
            if tick.proposal is not None:
                terms.append(density.log_ratio(part, origin.parts[i], pieces[i]))
            continue
        held, zero = pieces[i], None
        if treatment is Treatment.HELD_OR_PATH and tick.proposal is None:
            part, zero = gaussian.split_singular(part, held.shape)
        if i in followed:
            part, pieces[i] = location_scale.followed(part, held, followed[i])
            is_singular |= followed[i].any()
        if zero is None:
            terms.append(log_density(part, held) * _nan_if_lost(part, held, followed.get(i, False)))
        else:
            terms.append(
                observed_log_density(part, jnp.where(zero, jnp.nan, held), marginalise=False)
            )
            pieces[i] = jnp.where(zero, gaussian.from_noise(prior.parts[i], normals[i]), pieces[i])
            is_singular |= zero.any()
    return conditionals.child(model, parent, prior.join(pieces)), total(terms), is_singular


def _nan_if_lost(part: Distribution, held: Array, is_followed: Bool[ArrayLike, "..."]) -> ArrayLike:
    """Where noise rounds away, its density has lost the derivative. Else 1."""
    if not location_scale.is_location_scale(part):
        return 1.0
    is_lost = gaussian.is_lost(location_scale.noise_size(part, held), held)
    return jnp.where(jnp.any(is_lost & ~jnp.asarray(is_followed)), jnp.nan, 1.0)


def _other_log_densities(
    reverse: bool, given: tuple[StateSpaceModel, Step], pairs: PyTree
) -> LogWeights:
    model, step = given
    value = over_particles(
        lambda p, x: conditionals.prior(model, p, step).log_density(x), *pairs, reverse=reverse
    )
    # A parent without a density, which shows as NaN, cannot have made this particle.
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _guarded(
    evaluate: Callable[[T, PyTree], Array], shared: T, batch: PyTree, reverse: bool
) -> LogWeights:
    if not reverse:
        return evaluate(shared, batch)
    value = evaluate(*autodiff.stop_gradient((shared, batch)))
    usable = value > -_NEGLIGIBLE
    return jnp.where(usable, evaluate(*_with_stand_ins(usable, shared, batch)), value)


def _with_stand_ins(usable: Bool[Array, " n"], shared: T, batch: PyTree) -> tuple[T, PyTree]:
    """Swaps each unusable member of the batch for a usable one.

    Masking the output is not enough in reverse mode, where the zero cotangent of an unusable
    member still meets its NaN derivative.
    """
    donor = _last(usable)
    stand_in = autodiff.stop_gradient(trees.index(trees.row(batch, jnp.maximum(donor, 0)), None))
    return autodiff.differentiate_if(donor >= 0, shared), trees.where(usable, batch, stand_in)


def _last(mask: Bool[Array, " n"]) -> Int[Array, ""]:
    """The last true place, or a negative number."""
    numbers = lax.iota(jnp.int32, len(mask))
    if len(mask) > _FIRST_WHOLE:
        return jnp.max(jnp.where(mask, numbers, -1))
    # A CPU reduces floats several times as fast as integers, but is slow to make a row of them.
    floats = (numbers | np.float32(_FIRST_WHOLE).view(np.int32)).view(jnp.float32)
    return jnp.max(jnp.where(mask, floats, 0)).astype(jnp.int32) - _FIRST_WHOLE
