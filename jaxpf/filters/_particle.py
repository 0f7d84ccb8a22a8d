"""The particle filter: resample, predict, weight."""

import math
import numbers
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf import _batching, _data, _limits, _random, _tree
from jaxpf._model import Step
from jaxpf.filters import _plan
from jaxpf.filters._base import Tick
from jaxpf.filters._cloud import Cloud, Particle
from jaxpf.filters._differentiate import Mode
from jaxpf.filters._kernel import RESAMPLING_STREAM, Kernel
from jaxpf.filters._move import move
from jaxpf.filters._sampling import AbstractSamplingFilter
from jaxpf.gradients import AbstractGradient, Pathwise
from jaxpf.proposals import AbstractProposal
from jaxpf.resampling import AbstractResampler, AbstractTransportResampler, Soft, Systematic

# Enough particles to keep the cores busy, and few enough to stay in the cache.
_PARTICLES_IN_CHUNK = 2**16
_MIN_CHUNK = 4


class _Parents(NamedTuple):
    particles: Particle | None
    log_weights: Float[Array, " n"]
    log_total: Float[Array, ""]
    """What the weights are worth together, before the observation."""
    ancestors: Int[Array, " n"]


class ParticleFilter(AbstractSamplingFilter):
    """Sequential Monte Carlo, for any model that can be simulated and has an observation density.

    A step costs O(N). The estimate of the likelihood is unbiased, and by default its gradient is
    consistent.

    Attributes:
        num_particles: N.
        resampler: from `jaxpf.resampling`.
        ess_threshold: resample when the effective sample size falls below this fraction of N.
            1 resamples at every step, and 0 never does.
        proposal: from `jaxpf.proposals`, or your own. `None` is the bootstrap filter.
        gradient: from `jaxpf.gradients`, or your own. `None` picks a consistent one.
        sharding: a `NamedSharding` that spreads the particles over devices.
        max_bytes: a request for more than this is refused before it starts. It bounds a stored
            history, and the N × N table that an O(N²) method works through at each step.
    """

    resampler: AbstractResampler | AbstractTransportResampler = eqx.field(
        default=Systematic(), kw_only=True
    )
    ess_threshold: float = eqx.field(static=True, default=0.5, kw_only=True)
    proposal: AbstractProposal | None = eqx.field(default=None, kw_only=True)
    gradient: AbstractGradient | None = eqx.field(default=None, kw_only=True)
    sharding: jax.sharding.NamedSharding | None = eqx.field(static=True, default=None, kw_only=True)

    _whole_paths = False

    def __check_init__(self) -> None:
        _limits.check_count("num_particles", self.num_particles)
        if not isinstance(self.ess_threshold, numbers.Real) or not 0 <= self.ess_threshold <= 1:
            raise ValueError(
                "`ess_threshold` is a fraction of the number of particles, from 0 to 1, but is "
                f"{self.ess_threshold!r}."
            )
        for name, kind, example in (
            ("resampler", AbstractResampler | AbstractTransportResampler, "resampling.Systematic"),
            ("proposal", AbstractProposal | None, "proposals.LocallyOptimal"),
            ("gradient", AbstractGradient | None, "gradients.Marginal"),
        ):
            if not isinstance(value := getattr(self, name), kind):
                raise TypeError(
                    f"`{name}` must be an object like jaxpf.{example}(), not {value!r}."
                )
        if self._differentiates_resampling and self.gradient and self.gradient.holds_states:
            raise ValueError(
                f"{type(self.resampler).__name__} resampling has a derivative of its own, which "
                f"{type(self.gradient).__name__} would undo. Leave `gradient` out."
            )
        num_pairs = self.num_particles * min(self.num_particles, self._partners)
        remedy = "Use fewer particles, or the default resampler and gradient, which are O(N)."
        if self._partners > 1:
            _limits.check_size("Pairing particles", 4 * num_pairs, self.max_bytes, remedy)

    def _advance(self, model: Any, belief: Cloud | None, tick: Tick) -> tuple[Cloud, Array, Any]:
        parents = self._start() if belief is None else self._resample(model, belief, tick)
        moved = move(model, self.proposal, parents.particles, parents.log_weights, tick)
        cloud = Cloud.of(*self._spread(moved))
        increment = cloud.top + (cloud.log_total - parents.log_total)
        is_blank = _data.is_missing(tick.y) & ~jnp.isnan(increment)
        return cloud, jnp.where(is_blank, 0, increment), parents.ancestors

    def _start(self) -> _Parents:
        size = self.num_particles
        log_size = jnp.asarray(math.log(size), float)
        return _Parents(None, jnp.zeros(size, float), log_size, lax.iota(np.int32, size))

    def _resample(self, model: Any, cloud: Cloud, tick: Tick) -> _Parents:
        particles, start = jax.vmap(Particle.as_parent)(cloud.particles), self._start()
        look_ahead = self._look_ahead(model, particles, tick)
        favoured = cloud
        if look_ahead is not None:
            favoured = Cloud.of(None, cloud.relative_log_weights() + look_ahead)
        # A failed filter, whose ESS is 0 or NaN, keeps its weights, and so stays failed.
        limit = self.ess_threshold * self.num_particles if self.ess_threshold < 1 else jnp.inf
        log_total = lax.stop_gradient(cloud.log_total)
        is_due = (favoured.ess < limit) & (favoured.ess > 0)

        def keep() -> _Parents:
            return _Parents(particles, cloud.relative_log_weights(), log_total, start.ancestors)

        def resample() -> _Parents:
            candidates = (particles, look_ahead)
            (chosen, guesses), log_weights, ancestors = self._draw(
                candidates, favoured, is_due, tick
            )
            if tick.plan is not None:
                inherited = _tree.derivative_of(tick.plan.estimator.inherited(log_weights))
                log_weights = lax.stop_gradient(log_weights) + inherited
            if guesses is None:
                return _Parents(chosen, log_weights, start.log_total, ancestors)
            gain = favoured.top + favoured.log_total - log_total
            return _Parents(chosen, log_weights - guesses, start.log_total - gain, ancestors)

        return keep() if self.ess_threshold == 0 else lax.cond(is_due, resample, keep)

    def _draw(
        self, candidates: PyTree, cloud: Cloud, is_due: Bool[Array, ""], tick: Tick
    ) -> tuple[PyTree, Float[Array, " n"], Int[Array, " n"]]:
        """The offspring, their log-weights, and their ancestors."""
        words = _random.substream(tick.words, RESAMPLING_STREAM, tick.step.t)
        log_weights, unmoved = self._gather(cloud.relative_log_weights()), self._start().ancestors
        if isinstance(self.resampler, AbstractTransportResampler):
            key = _random.standard_key(words)
            return *self.resampler._resample(key, candidates, log_weights), unmoved

        def pick(resampler: Any, words: Array, log_weights: Array, total: Array) -> Array:
            key = _random.standard_key(words)
            ancestors = resampler._ancestors_given_total(key, log_weights, total)
            fault = (
                f"{type(resampler).__name__}.ancestors must return one integer for each particle"
            )
            chex.assert_shape(ancestors, log_weights.shape, custom_message=fault)
            chex.assert_type(ancestors, int, custom_message=fault)
            return ancestors.astype(np.int32)

        def pick_if(is_due: Array, *args: Any) -> Array:
            return lax.cond(is_due, pick, lambda *_: self._start().ancestors, *args)

        args = _tree.stop_gradient((self.resampler, words, log_weights, cloud.total))
        if self.ess_threshold < 1 and self._chunk > 1:
            # A `vmap` takes both branches of the caller's `cond`, but loops over this one.
            ancestors = _batching.serial(pick_if)(is_due, *args)
        else:
            ancestors = pick(*args)
        offspring = _tree.take(candidates, ancestors)
        return offspring, self.resampler.reweight(log_weights, ancestors), ancestors

    def _look_ahead(self, model: Any, particles: Particle, tick: Tick) -> Float[Array, " n"] | None:
        if self.proposal is None:
            return None
        proposal, model, particles, y, step = _tree.stop_gradient(
            (self.proposal, model, particles, tick.y, tick.step)
        )
        guesses = jax.vmap(
            lambda p: proposal.look_ahead(model, p.state, y, step._remembering(p.past))
        )(particles)
        if guesses is None:
            return None
        guesses = lax.stop_gradient(guesses).astype(float).reshape(self.num_particles, -1).sum(1)
        # Any finite guess leaves the estimate unbiased, so the least one replaces an unusable one.
        is_usable = jnp.isfinite(guesses) & ~_tree.any_nan(y)
        least = jnp.min(jnp.where(is_usable, guesses, jnp.inf))
        return jnp.where(is_usable, guesses, jnp.where(is_usable.any(), least, 0))

    def _spread(self, tree: PyTree) -> PyTree:
        return tree if self.sharding is None else lax.with_sharding_constraint(tree, self.sharding)

    def _gather(self, log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """Gives every device all the weights, so that all pick the ancestors that one would."""
        if self.sharding is None:
            return log_weights
        everywhere = jax.sharding.NamedSharding(self.sharding.mesh, jax.sharding.PartitionSpec())
        return lax.with_sharding_constraint(log_weights, everywhere)

    def _plan(self, model: Any, y: PyTree, step: Step, mode: Mode) -> _plan.Plan:
        estimator = self.gradient or (Pathwise() if self._differentiates_resampling else None)
        kernel = Kernel(model, self.proposal, y, step)
        return _plan.choose(
            kernel, estimator, reverse=mode == "reverse", whole_paths=self._whole_paths
        )

    @property
    def _differentiates_resampling(self) -> bool:
        return isinstance(self.resampler, Soft | AbstractTransportResampler)

    @property
    def _partners(self) -> int:
        """How many others each particle is compared with in one step."""
        if isinstance(self.resampler, AbstractTransportResampler):
            return self.num_particles
        return self.gradient.num_other_parents if self.gradient else 0

    @property
    def _chunk(self) -> int:
        chunk = _PARTICLES_IN_CHUNK // self.num_particles
        return chunk if chunk >= _MIN_CHUNK else 1
