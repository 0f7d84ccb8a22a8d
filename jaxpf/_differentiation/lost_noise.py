"""Stops a gradient that needs a Gaussian's noise, if the noise turns out to be gone.

Such a part then follows its path. That is right, unless a parameter moves it across a jump.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxpf import _errors
from jaxpf._differentiation import jumps
from jaxpf._differentiation.plan import Plan, Treatment
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.vectorise import columns
from jaxpf._model import conditionals, parameters
from jaxpf._model.particles import Moved, Parents, Particle
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading import gaussian

_NUM_READ, _NUDGE = 16, 0.01


def checked(
    plan: Plan, model: StateSpaceModel, parents: Parents, moved: Moved, tick: Tick
) -> Moved:
    """`moved`, or an error at run time. If only some entries have lost their noise, a warning.

    An accelerator would have to wait for the host at each step. There both give a NaN gradient.
    """
    checks = plan.checks
    if not checks.fragile or checks.noiseless is None:
        return moved

    def is_fragile(d: parameters.Declaration) -> bool:
        return jumps.source_name(model, d) in checks.fragile

    total = sum(jnp.sum(leaf) for d, leaf in parameters.declared(model) if is_fragile(d))
    model, step, particles = autodiff.stop_gradient((model, tick.step, parents.particles))
    treatments = plan.initial if particles is None else plan.transition

    def nudge(d: parameters.Declaration, leaf: Array) -> Array:
        return leaf + _NUDGE * jnp.where(leaf == 0, 1, leaf) if is_fragile(d) else leaf

    def one(parent: Particle | None) -> Bool[Array, "2"]:
        laws = (
            conditionals.prior(m, parent, step)
            for m in (model, parameters.map_declared(nudge, model))
        )
        found = jnp.zeros(2, bool)
        for treatment, part, other in zip(treatments, *(law.parts for law in laws), strict=True):
            if treatment is Treatment.HELD_OR_PATH:
                lost, ones = gaussian.split_singular(part, part.shape())[1], jnp.ones(part.shape())
                moves = lost & (gaussian.from_noise(part, ones) != gaussian.from_noise(other, ones))
                found |= jnp.stack([moves.any(), moves.all()])
        return found

    few = columns.joined(trees.index(particles, slice(_NUM_READ)))
    found = one(None) if particles is None else jax.vmap(one)(few).any(axis=0)
    some, every = found & plan.flags.is_fragile & ~tick.is_padding
    jump = next(b for b in checks.noiseless.jumps if b.sources & checks.fragile)
    message = "A Gaussian's noise is zero, or lost to rounding, so its state cannot be held. "
    message += checks.describe(jump, min(jump.sources & checks.fragile), 1)
    warn = functools.partial(jax.debug.callback, lambda flag: flag and _errors.warn(message))

    def report(some: Array, every: Array) -> Bool[Array, ""]:
        lax.cond(some & ~every, warn, lambda _: None, some & ~every)
        return eqx.error_if(every, every, message)

    is_spoiled = lax.platform_dependent(some, every, cpu=report, default=lambda some, _: some)
    spoiling = autodiff.derivative_of(jnp.where(is_spoiled, jnp.nan, 0) * total)
    return moved[0], moved[1] + jnp.where(is_spoiled, spoiling, 0).astype(moved[1].dtype)
