"""Conditional SMC with backward sampling: a move on paths that leaves their posterior as it is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns
from jaxpf._model import conditionals
from jaxpf._model.particles import Ancestors, Cloud, Parents, Particle
from jaxpf._model.series import Series, last_observed
from jaxpf._model.state_space import (
    Observation,
    StateSpaceModel,
    Step,
    all_steps,
    blank_memory,
    remember,
)
from jaxpf._model.tick import RESAMPLING_STREAM, Tick
from jaxpf._model.weighted_sample import cumulative
from jaxpf._smc import core
from jaxpf._smc.core import FeynmanKac
from jaxpf.filters._shared import scan
from jaxpf.filters._shared.recursion import Recursion
from jaxpf.filters.particle._move import Observed, draw_noise
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.inference.mcmc._path_density import Path, particles_along
from jaxpf.proposals._source import source
from jaxpf.smoothing import History, _densities

# Up to this many, N² comparisons cost less than a search.
_FEW_PARTICLES = 64


class NewPath(NamedTuple):
    path: Path
    is_new: Bool[Array, " time"]
    """Where the path left the reference."""
    is_sound: Bool[Array, ""]


class _Reference(NamedTuple):
    """The path that the first particle is pinned to, with its weight at each step."""

    particles: Particle
    log_weights: Float[Array, " time"]
    is_pinned: Bool[Array, " time"]


class _Pinned(FeynmanKac):
    """The particle filter's step, after which the pinned particle is put back."""

    free: Observed
    particle: Particle
    log_weight: Float[Array, "1"]
    is_pinned: Bool[Array, " n"]

    def cloud(self, parents: Parents) -> Cloud:
        free, reference = self.free.cloud(parents), (columns.split(self.particle), self.log_weight)
        return Cloud.of(
            *trees.where(self.is_pinned, reference, (free.particles, free.raw_log_weights))
        )


class ConditionalFilter(Recursion):
    """The particle filter, with its first particle pinned to a reference.

    The others pick their parents independently, and at every step. Backward sampling is exact for
    that scheme, and not for one that is systematic or skips steps.
    """

    pf: ParticleFilter
    reference: _Reference
    uniforms: Float[Array, "time n"]
    """For resampling. With few particles, a step would spend most of its time on drawing them."""

    def advance(
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, Float[Array, ""], Ancestors]:
        particle, log_weight, is_pinned = trees.index(self.reference, (tick.step.t, None))
        is_pinned &= np.arange(self.pf.num_particles) == 0

        def select(cloud: Cloud | None) -> Parents:
            if cloud is None:
                return Parents.equal(None, self.pf.num_particles)
            drawn = _independent_draws(cloud, self.uniforms[tick.step.t])
            ancestors = jnp.where(is_pinned, 0, drawn).astype(np.int32)
            return Parents.picked(cloud.as_parents().particles, ancestors)

        free = Observed(model, tick._replace(proposal=self.pf.proposal), derivatives, draw_noise)
        return core.step(_Pinned(free, particle, log_weight, is_pinned), belief, select)[:3]


def renew(
    pf: ParticleFilter,
    model: StateSpaceModel,
    series: Series,
    path: Path,
    key: PRNGKeyArray,
    *,
    has_path: Bool[Array, ""],
) -> NewPath:
    """The next path (Whiteley, 2010). With no path so far, that of an ordinary filter."""
    model, key_data = pf.filtered_model(model), prng.mixed_key_data(key)
    shape = (2, trees.length(series), pf.num_particles)
    own_key = prng.particle_keys(prng.substream(key_data, RESAMPLING_STREAM), 1)[0]
    forward, backward = jax.random.uniform(own_key, shape, minval=jnp.finfo(float).tiny)
    steps, particles = all_steps(model, series), particles_along(model, series, path)
    # The parameters moved without regard to the states after the last observation.
    is_pinned = has_path & (steps.t <= last_observed(series.ys))
    log_weights = _log_weights(pf, model, particles, series.ys, steps)
    state, _, (clouds, log_weights, ancestors) = scan.trace(
        ConditionalFilter(pf, _Reference(particles, log_weights, is_pinned), forward),
        *(model, series, key),
        lambda cloud, ancestors: (cloud.particles, cloud.log_weights(), ancestors),
    )
    history = History(model, series.ys, steps, clouds.state, clouds.past, log_weights, ancestors)
    indices = _sample_backwards(history, backward)
    path = jax.vmap(trees.take)(clouds.state, indices)
    return NewPath(path=path, is_new=(indices != 0) | ~is_pinned, is_sound=state.failed_at < 0)


def _independent_draws(cloud: Cloud, uniforms: Float[Array, " n"]) -> Ancestors:
    """Multinomial resampling. A few particles are compared all with all, which needs no loop."""
    weights = jnp.exp(cloud.relative_log_weights())
    if cloud.size > _FEW_PARTICLES:
        ends = cumulative(weights)
        return jnp.searchsorted(ends, uniforms * ends[-1])
    ends = jnp.sum(jnp.where(np.tri(cloud.size, dtype=bool), weights[None], 0), axis=1)
    return jnp.sum(ends[None] < (uniforms * ends[-1])[:, None], axis=1)


def _sample_backwards(history: History, uniforms: Float[Array, "time n"]) -> Int[Array, " time"]:
    """One path's indices. Each is the winner of a race, in which Gumbel noise does the drawing."""
    scores = history.log_weights - jnp.log(-jnp.log(uniforms))
    particles = Particle(history.particles, history.past_states)

    def pick(carry: tuple[Array, PyTree], t: Int[Array, ""]) -> tuple[PyTree, Array]:
        (later, future), own = carry, trees.index(particles, t)
        fits = jax.vmap(lambda particle: _densities.of_future(history, t, particle, future))(own)
        # A dead particle may be NaN. So may all of them in padding, where the true parent serves.
        race = jnp.where(jnp.isnan(fits), -jnp.inf, scores[t] + fits)
        parent = history.lineage()[t + 1, later]
        chosen = jnp.where(jnp.isfinite(jnp.max(race)), lax.argmax(race, 0, np.int32), parent)
        return (chosen, remember(future, trees.index(own.state, chosen))), chosen

    last = lax.argmax(scores[-1], 0, np.int32)
    state = trees.index(history.particles, (-1, last))
    future = remember(blank_memory(state, max(history.model.state_memory, 1)), state)
    _, earlier = lax.scan(pick, (last, future), jnp.arange(len(scores) - 1), reverse=True)
    return trees.append(earlier, last)


def _log_weights(
    pf: ParticleFilter, model: StateSpaceModel, particles: Particle, ys: PyTree, steps: Step
) -> Float[Array, " time"]:
    """What the filter would make of each particle of a path, had it drawn them."""

    def one(previous: Particle | None, particle: Particle, y: Observation, step: Step) -> Array:
        observed = conditionals.log_likelihoods(model, trees.index(particle, None), y, step)[0]
        if pf.proposal is None:
            return observed
        parent = previous and previous.as_parent()
        tick = Tick(y, step, jnp.zeros(2, np.uint32), jnp.array(False), pf.proposal)
        log_ratio = source(model, parent, tick).log_ratio(particle.state)
        return observed + jnp.where(tick.is_unguided, 0, log_ratio)

    rows = particles, ys, steps
    if pf.proposal is None:
        return jax.vmap(one)(None, *rows)
    later = jax.vmap(one)(trees.index(particles, slice(-1)), *trees.index(rows, slice(1, None)))
    return trees.prepend(one(None, *trees.index(rows, 0)), later)
