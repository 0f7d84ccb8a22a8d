"""The derivatives of one step, attached to values that are already known.

The step is traced a second time, part by part as the plan says. A held part keeps its value and
contributes its log-density. Any other part is drawn again from the same randomness.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf import _random, _tree
from jaxpf.distributions import _gaussian
from jaxpf.distributions._density import log_density, observed_log_density
from jaxpf.distributions._law import total
from jaxpf.filters._base import Tick
from jaxpf.filters._cloud import Particle
from jaxpf.filters._kernel import GRADIENT_STREAM, Kernel, sample_part
from jaxpf.filters._plan import Treatment
from jaxpf.filters._scan import SAVED
from jaxpf.gradients import Move

T = TypeVar("T")

# A log-weight this far below the best has no weight, and may have an infinite derivative.
_NEGLIGIBLE = 1e15


def with_derivatives(
    kernel: Kernel,
    parents: Particle | None,
    parent_log_weights: Float[Array, " n"],
    randomness: list[Array],
    particles: Particle,
    log_weights: Float[Array, " n"],
    tick: Tick,
) -> tuple[Particle, Float[Array, " n"]]:
    plan = tick.plan
    treatments = plan.initial if parents is None else plan.transition
    states, log_weights = jax.tree.map(
        lambda x: checkpoint_name(x, SAVED), (particles.state, log_weights)
    )
    alive = (log_weights > -jnp.inf) & (log_weights >= jnp.max(log_weights) - _NEGLIGIBLE)
    own = (parents, states, randomness)
    if plan.reverse:
        kernel, own = _with_stand_ins(alive, kernel, own)
    retraced, densities, is_singular = jax.vmap(lambda *args: _retrace(kernel, treatments, *args))(
        *own
    )

    def log_density_from(others: Particle) -> Float[Array, " n"]:
        def evaluate(kernel: Kernel, args: PyTree) -> Float[Array, " n"]:
            return jax.vmap(lambda *args: _other_log_density(kernel, *args))(*args)

        found = _guarded(evaluate, kernel, (others, own[1]), plan.reverse)
        return jnp.where(is_singular, -jnp.inf, found)

    if parents is None:
        predicted = densities
    else:
        key = _random.standard_key(_random.substream(tick.words, GRADIENT_STREAM, tick.step.t))
        step = Move(parents, parent_log_weights, densities, log_density_from)
        predicted = plan.estimator.moved(key, step)
        fault = f"{type(plan.estimator).__name__}.moved must return one number for each particle"
        chex.assert_shape(predicted, log_weights.shape, custom_message=fault)
    weighted = predicted + kernel.log_likelihoods(retraced)

    def attach(value: Array, twin: Array) -> Array:
        if not eqx.is_inexact_array(value):
            return value
        return value + _tree.where(alive, _tree.derivative_of(twin), jnp.zeros_like(twin))

    states = jax.tree.map(attach, states, retraced.state)
    past = particles.past if parents is None else parents.past
    return Particle(states, past), attach(log_weights, weighted)


def _retrace(
    kernel: Kernel,
    treatments: tuple[Treatment, ...],
    parent: Particle | None,
    state: PyTree,
    randomness: list[Array],
) -> tuple[Particle, Float[Array, ""], Bool[Array, ""]]:
    """One particle, its log-density as far as that is differentiated, and whether it has none."""
    prior, source = kernel.prior(parent), kernel.source(parent)
    pieces, terms, is_singular = prior.structure.flatten_up_to(state), [], jnp.array(False)
    for i, treatment in enumerate(treatments):
        part = prior.parts[i]
        if treatment is Treatment.PATH:
            pieces[i], score = sample_part(source.parts[i], randomness[i], scored=True)
            terms.append(score)
            if kernel.proposal is not None:
                terms += [log_density(part, pieces[i]), -log_density(source.parts[i], pieces[i])]
        elif treatment is Treatment.HELD or kernel.proposal is not None:
            terms.append(log_density(part, pieces[i]))
        else:
            regular, zero = _gaussian.split_singular(part, pieces[i].shape)
            rest = jnp.where(zero, jnp.nan, pieces[i])
            terms.append(observed_log_density(regular, rest, marginalise=False))
            pieces[i] = jnp.where(zero, _gaussian.from_noise(part, randomness[i]), pieces[i])
            is_singular |= zero.any()
    return kernel.child(parent, prior.join(pieces)), total(terms), is_singular


def _other_log_density(kernel: Kernel, parent: Particle, state: PyTree) -> Float[Array, ""]:
    value = kernel.prior(parent).log_density(state)
    # A parent without a density, which shows as NaN, cannot have made this particle.
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _guarded(
    evaluate: Callable[[Kernel, PyTree], Array], kernel: Kernel, args: PyTree, reverse: bool
) -> Float[Array, " n"]:
    if not reverse:
        return evaluate(kernel, args)
    value = evaluate(*_tree.stop_gradient((kernel, args)))
    usable = value > -_NEGLIGIBLE
    return jnp.where(usable, evaluate(*_with_stand_ins(usable, kernel, args)), value)


def _with_stand_ins(usable: Bool[Array, " n"], shared: T, batch: Any) -> tuple[T, Any]:
    """Swaps each unusable member of the batch for a usable one.

    Masking the output is not enough in reverse mode, where the zero cotangent of an unusable
    member still meets its NaN derivative.
    """
    donor = jnp.max(jnp.where(usable, lax.iota(jnp.int32, len(usable)), -1))
    stand_in = _tree.stop_gradient(jax.tree.map(lambda x: x[donor][None], batch))
    return _tree.differentiate_if(donor >= 0, shared), _tree.where(usable, batch, stand_in)
