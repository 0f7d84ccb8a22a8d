"""Predict and weight: the values of one step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpf import _tree
from jaxpf.distributions._law import total
from jaxpf.filters._base import Tick
from jaxpf.filters._cloud import Particle
from jaxpf.filters._kernel import Kernel, sample_part
from jaxpf.filters._retrace import with_derivatives


def move(
    model: Any, proposal: Any, parents: Particle | None, log_weights: Float[Array, " n"], tick: Tick
) -> tuple[Particle, Float[Array, " n"]]:
    """Gives each parent one child, and weights it by the observation."""

    def using(proposal: Any) -> tuple[Particle, Float[Array, " n"]]:
        kernel = Kernel(model, proposal, tick.y, tick.step)
        randomness = kernel.randomness(parents, tick.words, len(log_weights))
        fixed, fixed_parents, fixed_weights = _tree.stop_gradient((kernel, parents, log_weights))
        particles, log_ratios = predict(fixed, fixed_parents, randomness)
        weighted = _weight(fixed, particles, fixed_weights, log_ratios, tick)
        # Again, for a traced value that the model closes over.
        particles, weighted = _tree.stop_gradient((particles, weighted))
        if tick.plan is None:
            return particles, weighted
        return with_derivatives(kernel, parents, log_weights, randomness, particles, weighted, tick)

    if proposal is None:
        return using(None)
    return lax.cond(_tree.any_nan(tick.y), lambda: using(None), lambda: using(proposal))


def predict(
    kernel: Kernel, parents: Particle | None, randomness: list[Array]
) -> tuple[Particle, Float[Array, " n"]]:
    """The children, and the log-ratio of the prior to the source: NaN for a faulty draw."""

    def one(parent: Particle | None, randomness: list[Array]) -> tuple[Particle, Float[Array, ""]]:
        source = kernel.source(parent)
        pairs = zip(source.parts, randomness, strict=True)
        pieces, faults = zip(*(sample_part(*pair, scored=False) for pair in pairs), strict=True)
        state = source.join(pieces)
        child = kernel.child(parent, state)
        log_ratio = jnp.where(_tree.any_nan(state), jnp.nan, total(faults))
        if kernel.proposal is not None:
            log_ratio += kernel.prior(parent).log_density(state) - source.log_density(state)
        return child, log_ratio

    return jax.vmap(one)(parents, randomness)


def _weight(
    kernel: Kernel,
    particles: Particle,
    log_weights: Float[Array, " n"],
    log_ratios: Float[Array, " n"],
    tick: Tick,
) -> Float[Array, " n"]:
    predicted = log_weights + jnp.where(tick.is_padding, 0, log_ratios)
    # A particle without weight stays so, whatever the model now makes of it.
    is_dead = (log_weights == -jnp.inf) | (predicted == -jnp.inf)
    return jnp.where(is_dead, -jnp.inf, predicted + kernel.log_likelihoods(particles))
