"""A step's values and derivatives from one pass, for a small run that stores all it computes.

It gives what `retrace` gives. That learns first which particles live, and then differentiates just
those. Here each particle says so afterwards, and `residuals` keeps the others out.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxpf._differentiation import retrace
from jaxpf._differentiation.plan import Plan
from jaxpf._differentiation.retrace import NEGLIGIBLE
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.vectorise import residuals
from jaxpf._jax.vectorise.residuals import Gated
from jaxpf._model import conditionals
from jaxpf._model.particles import LogWeights, Moved, Parents, Particle
from jaxpf._model.state_space import State, StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf._smc import core
from jaxpf._smc.particle import drawn
from jaxpf.gradients import Move


def moved_with_derivatives(
    plan: Plan,
    is_unused: Bool[ArrayLike, ""],
    followed: dict[int, Bool[Array, "..."]],
    model: StateSpaceModel,
    parents: Parents,
    noise: list[Array],
    tick: Tick,
) -> Moved:
    sources = tick.sources() if tick.takes_both else (tick,)
    is_taken = (tick.is_unguided, ~tick.is_unguided) if tick.takes_both else ()

    def move(parent: Particle | None, noise: PyTree) -> PyTree:
        child, log_ratio = autodiff.stop_gradient(drawn(model, parent, tick, noise))

        def side(tick: Tick) -> PyTree:
            found = retrace.retraced_particle(
                plan, model, tick, followed, parent, child.state, *noise
            )
            if not plan.trains_proposal or tick.proposal is None:
                return found
            proposed = retrace.proposed_log_density(model, tick, parent, child.state)
            return found[0], found[1] + proposed, found[2]

        return child, log_ratio, tuple(map(side, sources))

    def one(parent: Particle | None, log_weight: Float[Array, ""], noise: PyTree) -> Gated:
        child, log_ratio, sides = jaxprs.without_repeats(lambda: move(parent, noise))
        retraced, *rest = trees.where(tick.is_unguided, *sides) if is_taken else sides[0]
        moving = retraced._replace(state=autodiff.with_derivatives_of(retraced.state, child.state))
        observed = conditionals.log_likelihood(model, moving, tick.y, tick.step)
        log_ratio = jnp.where(tick.is_padding, 0, log_ratio)
        log_weight = autodiff.stop_gradient(core.reweighted(log_weight, log_ratio, observed))
        is_usable = (jnp.abs(log_weight) < NEGLIGIBLE) & ~jnp.asarray(is_unused)
        out = (child, log_weight), is_usable, retraced, observed, *rest
        return Gated(out, is_usable, sides[: len(is_taken)], is_taken)

    moved, is_usable, retraced, observed, predicted, is_singular = residuals.vmap(
        one, (model, tick.proposal), parents.particles, parents.log_weights, noise
    )
    states, log_weights = (moved := autodiff.stop_gradient(moved))[0].state, moved[1]
    top = jnp.max(log_weights)
    alive = is_usable & jnp.isfinite(top)

    def log_density_from(others: Particle) -> LogWeights:
        return _other_log_densities(model, tick, others, states, alive & ~is_singular)

    step = Move(
        parents.particles, parents.log_weights, jnp.where(alive, predicted, 0), log_density_from
    )
    weighted = retrace.estimated(plan, step, states, tick) + observed
    # If even the best particle is negligible, its gradient is lost.
    is_lost = jnp.isfinite(top) & (jnp.abs(top) >= NEGLIGIBLE) & ~jnp.asarray(is_unused)
    weighted *= jnp.where(is_lost, jnp.nan, 1)
    return retrace.attached(moved, (retraced, weighted), parents, alive | is_lost)


def _other_log_densities(
    model: StateSpaceModel, tick: Tick, others: Particle, states: State, counts: Bool[Array, " n"]
) -> LogWeights:
    def one(parent: Particle, state: State, counts: Bool[Array, ""]) -> Gated:
        value = conditionals.prior(model, parent, tick.step).log_density(state)
        # A parent without a density, which shows as NaN, cannot have made this particle.
        value = jnp.where(counts & ~jnp.isnan(value), value, -jnp.inf)
        return Gated(value, value > -NEGLIGIBLE)

    values = residuals.vmap(one, model, others, states, counts)
    return autodiff.differentiate_if(values > -NEGLIGIBLE, values)
