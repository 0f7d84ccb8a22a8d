"""The derivatives of a block filter's step, with a variance that grows only like the units.

Within a block they are a particle filter's. Each weight carries those of its own block's terms, so
they are consistent where blocks do not interact.

A block's weights also decide which states its neighbours read. Giving every block the derivatives
of all the others' weights would be right, but its variance would multiply at each step. So they are
turned into a shift and a stretch of each floating entry, which change its mean and variance as the
weights would, and the model passes those on to whichever blocks read it. That is exact for a normal
law of one entry. An integer entry passes nothing on.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxpf._differentiation import lost_noise, retrace
from jaxpf._differentiation.derivatives import Derivatives
from jaxpf._differentiation.plan import Plan
from jaxpf._differentiation.window import Window
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns, over_particles
from jaxpf._model import conditionals
from jaxpf._model.particles import Cloud, Parents, Particle
from jaxpf._model.partition import Partition, by_unit
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import GRADIENT_STREAM, Tick

BlockWeights = Float[Array, "blocks n"]
Moved = tuple[Particle, BlockWeights]


class Before(NamedTuple):
    """The resampled parents, and what a derivative needs of them."""

    parents: Particle
    slopes: BlockWeights | None = None
    """Zeros, with the derivatives of the weights of the blocks that each was copied from."""
    pushed: Particle | None = None
    """The parents, with no derivatives but the shifts and stretches."""
    window: Window | None = None


def before_move(
    derivatives: Derivatives,
    children: Particle,
    clouds: Cloud,
    ancestors: Int[Array, "blocks n"],
    partition: Partition,
) -> Before:
    parents, plan = partition.take(children, ancestors), derivatives.plan
    as_parents = jax.vmap(Particle.as_parent)
    window = clouds.window or first_window(plan, children, partition)
    if derivatives.mode == "value" and window is None:
        return Before(as_parents(parents))
    clouds = dataclasses.replace(clouds, particles=partition.split(children), window=window)
    with small_matrices.in_a_batch(True):
        clouds = jax.vmap(lambda own: derivatives.forgetting(derivatives.normalised(own)))(clouds)
    log_weights, window = clouds.log_weights(), clouds.window
    take = jax.vmap(trees.take)
    slopes = derivatives.inherited(autodiff.derivative_of(take(log_weights, ancestors)))
    if window is not None and window.mark is not None:
        window = window._replace(mark=autodiff.derivative_of(take(window.mark, ancestors)))
    push = functools.partial(_pushed, partition.spread(jnp.exp(log_weights)))
    pushed = by_unit(push, *autodiff.stop_gradient((children, parents)))
    return Before(as_parents(parents), slopes, as_parents(pushed), window)


def first_window(plan: Plan, particles: Particle, partition: Partition) -> Window | None:
    if plan.lag is None:
        return None
    return jax.vmap(functools.partial(Window.first, plan, is_held=False))(
        partition.split(particles)
    )


def window_after(
    plan: Plan, before: Before | None, children: Particle, clouds: Cloud, partition: Partition
) -> Window | None:
    window = before.window if before else first_window(plan, children, partition)
    return window and window.after(jnp.log(clouds.size / lax.stop_gradient(clouds.ess)))


def blocks_with_derivatives(
    derivatives: Derivatives,
    moved: Moved,
    before: Before | None,
    model: StateSpaceModel,
    noise: list[Array],
    tick: Tick,
) -> Moved:
    if derivatives.mode == "value":
        return moved
    (children, log_weights), plan, partition = moved, derivatives.plan, tick.partition
    assert partition is not None
    size, top = log_weights.shape[1], log_weights.max(axis=1, keepdims=True)
    usable = jnp.ones(size, bool) if derivatives.is_reverse else None

    def retraced(
        model: StateSpaceModel, tick: Tick, noise: list[Array], parents: Particle | None
    ) -> Moved:
        one = functools.partial(retrace.retraced_particle, plan, model, tick, {})
        found = over_particles(one, parents, children.state, noise=noise, usable=usable)
        new, terms, _ = columns.joined(found)
        return new, jnp.broadcast_to(terms.reshape(size, -1).T, log_weights.shape)

    new, terms = retraced(model, tick, noise, before and before.parents)
    has_floats = any(map(eqx.is_inexact_array, jax.tree.leaves(children)))
    if before is not None and before.pushed is not None and partition.size > 1 and has_floats:
        # A block must not feel its own push, since its weights already count. So in each particle
        # half the blocks push, and the others feel it: any one pair does so a quarter of the time.
        words = functools.partial(prng.words, tick.stream(GRADIENT_STREAM), terms.T.shape)
        pushes = trees.stored(tick.step.t, lambda: words() % 2 == 1).T
        given = partition.where(pushes, before.pushed, autodiff.stop_gradient(before.pushed))
        felt, more = retraced(*autodiff.stop_gradient((model, tick, noise)), given)
        felt = partition.where(pushes, autodiff.stop_gradient(felt), felt)
        new = jax.tree.map(_with_felt, new, felt)
        terms = _with_felt(terms, jnp.where(pushes, 0, more))

    alive = (log_weights > -jnp.inf) & (log_weights >= top - retrace.NEGLIGIBLE)
    new = partition.where(alive, autodiff.with_derivatives_of(new, children), children)
    # A dead block's slopes may be NaN, so the best one stands in for it.
    best = partition.take(
        children, jnp.argmax(log_weights, axis=1, keepdims=True).astype(jnp.int32)
    )
    seen = partition.where(alive, new, best)
    terms += conditionals.log_likelihoods_by_block(model, seen, tick, usable=usable)
    # Worked out in the particles' own layout, or a large state would be read across its rows.
    flat = autodiff.derivative_of(terms.T).ravel()
    terms = trees.stored(tick.step.t, lambda: flat).reshape(size, -1).T
    if before is not None and before.slopes is not None:
        terms += before.slopes
    log_weights += jnp.where(alive, terms, 0)
    parents = Parents.equal(before and before.parents, size)
    return lost_noise.checked(plan, model, parents, (new, log_weights), tick)


def _with_felt(x: PyTree, felt: PyTree) -> PyTree:
    return x + 4 * autodiff.derivative_of(felt) if eqx.is_inexact_array(x) else x


def _pushed(weights: Float[Array, "n units"], children: Array, parents: Array) -> Array:
    if not jnp.issubdtype(children.dtype, jnp.floating):
        return parents
    weights = trees.align(weights, children).astype(children.dtype)
    fixed = lax.stop_gradient(weights)
    centre = jnp.sum(jnp.where(fixed > 0, fixed * children, 0), axis=0, keepdims=True)
    deviations = jnp.where(fixed > 0, children - centre, 0)
    shift, variance = (jnp.sum(weights * deviations**k, axis=0, keepdims=True) for k in (1, 2))
    spread = lax.stop_gradient(variance)
    # An entry that all the particles share has a variance of rounding errors.
    is_spread = spread > (16 * jnp.finfo(centre.dtype).eps * centre) ** 2 + 1e-30
    slope = jnp.where(is_spread, (parents - centre) / (2 * jnp.where(is_spread, spread, 1)), 0)
    return parents + autodiff.derivative_of(jnp.where(is_spread, shift, 0) + slope * variance)
