"""The auxiliary filter: resampling favours the parents likely to explain the observation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.vectorise import over_particles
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


def _guesses(model: StateSpaceModel, cloud: Cloud, tick: Tick) -> LogWeights | None:
    def guess(parent: Particle) -> Float[Array, ""] | None:
        given = trees.copied((parent.state, tick.y, with_past(tick.step, parent.past)))
        found = (tick.proposal or tick.steering).look_ahead(without_potential(model), *given)
        return None if found is None else jnp.sum(found).astype(float)

    guesses = lax.stop_gradient(over_particles(guess, cloud.particles))
    if guesses is None:
        return None
    # Any finite guess leaves the estimate unbiased, so the least one replaces an unusable one.
    is_usable = jnp.isfinite(guesses) & ~tick.is_unguided
    least = jnp.min(jnp.where(is_usable, guesses, jnp.inf))
    return jnp.where(is_usable, guesses, jnp.where(is_usable.any(), least, 0))
