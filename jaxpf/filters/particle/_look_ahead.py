"""The auxiliary filter: resampling favours the parents likely to explain the observation."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.vectorise import Usable, over_particles
from jaxpf._model.particles import Cloud, LogWeights, Parents, Particle
from jaxpf._model.potential import without_potential
from jaxpf._model.state_space import StateSpaceModel, with_past
from jaxpf._model.tick import Tick


class Favoured(NamedTuple):
    cloud: Cloud
    """What to resample."""
    undo: Callable[[Parents], Parents]
    """Takes the favour out of the offspring's weights again."""


def look_ahead(model: StateSpaceModel, cloud: Cloud, tick: Tick) -> Favoured | None:
    guesses = (tick.proposal or tick.steering) and _guesses(
        *autodiff.stop_gradient((model, cloud, tick))
    )
    if guesses is None:
        return None
    favoured = Cloud.of((cloud.particles, guesses), cloud.relative_log_weights() + guesses)

    def undo(drawn: Parents) -> Parents:
        particles, guesses = drawn.particles
        gain = favoured.top + favoured.log_total - cloud.log_total
        return Parents(
            particles, drawn.log_weights - guesses, drawn.log_total - gain, drawn.ancestors
        )

    return Favoured(favoured, undo)


def teaching(model: StateSpaceModel, cloud: Cloud, tick: Tick, reverse: bool) -> Cloud:
    """Adds to each weight the score of its particle, under the law that the look-ahead favours."""
    model, fixed = autodiff.stop_gradient((model, cloud))
    log_weights = fixed.relative_log_weights()
    is_live = log_weights > -jnp.inf
    tick = autodiff.differentiate_if(
        ~tick.is_unguided & is_live.any(), tick.with_observations_held()
    )
    guesses = _raw_guesses(model, fixed, tick, is_live if reverse else None)
    if guesses is None:
        return cloud
    counts = is_live & jnp.isfinite(guesses) & ~tick.is_unguided
    slopes = jnp.where(counts, autodiff.derivative_of(guesses), 0)
    favoured = jnp.where(counts, log_weights + lax.stop_gradient(guesses), -jnp.inf)
    shares = jnp.where(counts, jax.nn.softmax(favoured), 0)
    scores = slopes - jnp.sum(shares * slopes)
    return dataclasses.replace(cloud, raw_log_weights=cloud.raw_log_weights + scores)


def _raw_guesses(
    model: StateSpaceModel, cloud: Cloud, tick: Tick, usable: Usable = None
) -> LogWeights | None:
    def guess(parent: Particle) -> Float[Array, ""] | None:
        given = trees.copied((parent.state, tick.y, with_past(tick.step, parent.past)))
        found = (tick.proposal or tick.steering).look_ahead(without_potential(model), *given)
        return None if found is None else jnp.sum(found).astype(float)

    return over_particles(guess, cloud.particles, usable=usable)


def _guesses(model: StateSpaceModel, cloud: Cloud, tick: Tick) -> LogWeights | None:
    guesses = lax.stop_gradient(_raw_guesses(model, cloud, tick))
    if guesses is None:
        return None
    # Any finite guess leaves the estimate unbiased, so the least one replaces an unusable one.
    is_usable = jnp.isfinite(guesses) & ~tick.is_unguided
    least = jnp.min(jnp.where(is_usable, guesses, jnp.inf))
    return jnp.where(is_usable, guesses, jnp.where(is_usable.any(), least, 0))
