"""The particle filter: resample, predict, weight."""

import functools
import numbers
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf import _errors
from jaxpf._differentiation import Derivatives, Plan, choose_plan
from jaxpf._jax import trees
from jaxpf._jax.speed import batching
from jaxpf._model.lead_in import lead_in
from jaxpf._model.particles import Ancestors, Cloud, Parents
from jaxpf._model.series import is_missing
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import RESAMPLING_STREAM, Tick
from jaxpf.filters._shared.sampling import AbstractSamplingFilter
from jaxpf.filters._shared.scan import chunk_size
from jaxpf.filters.particle._look_ahead import look_ahead
from jaxpf.filters.particle._move import draw_noise, early_cloud, predict_and_weight
from jaxpf.filters.particle._resample import copied, pick_ancestors, transported
from jaxpf.gradients import AbstractGradient, Pathwise
from jaxpf.proposals import AbstractProposal
from jaxpf.resampling import AbstractResampler, AbstractTransportResampler, Systematic
from jaxpf.resampling._interface import has_own_derivative


class ParticleFilter(AbstractSamplingFilter):
    """Sequential Monte Carlo, for any model that can be simulated and has an observation density.

    A step costs O(N). The estimate of the likelihood is unbiased, and by default its gradient is
    consistent.

    Attributes:
        num_particles: how many, which the manual calls N.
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

    _needs_whole_paths: ClassVar[bool] = False

    def __check_init__(self) -> None:
        _errors.check_count("num_particles", self.num_particles)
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
        if has_own_derivative(self.resampler) and self.gradient and self.gradient.holds_states:
            raise ValueError(
                f"{type(self.resampler).__name__} resampling has a derivative of its own, which "
                f"{type(self.gradient).__name__} would undo. Leave `gradient` out."
            )
        num_pairs = self.num_particles * min(self.num_particles, self._partners)
        remedy = "Use fewer particles, or the default resampler and gradient, which are O(N)."
        if self._partners > 1:
            _errors.check_size("Pairing particles", 4 * num_pairs, self.max_bytes, remedy)

    def advance(
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, Float[Array, ""], Ancestors]:
        tick = tick.guided_by(self.proposal)
        parents = self._select(model, belief, tick, derivatives)
        moved, window = predict_and_weight(model, parents, tick, derivatives, self._noise)
        cloud = derivatives.cloud(batching.spread(moved, self.sharding), window)
        increment = cloud.top + (cloud.log_total - parents.log_total)
        is_blank = is_missing(tick.y) & ~jnp.isnan(increment)
        return cloud, jnp.where(is_blank, 0, increment), parents.ancestors

    def early_belief(
        self, model: StateSpaceModel, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, Ancestors] | None:
        if self.proposal is not None or (law := lead_in(model, tick.step)) is None:
            return None
        cloud = early_cloud(law, self.num_particles, tick, derivatives)
        return cloud, cloud.kept().ancestors

    def plan(self, model: StateSpaceModel, tick: Tick, *, is_online: bool = False) -> Plan:
        estimator = self.gradient or (Pathwise() if has_own_derivative(self.resampler) else None)
        tick = tick.guided_by(self.proposal)
        return choose_plan(
            model, tick, estimator, whole_paths=self._needs_whole_paths, is_online=is_online
        )

    def _select(
        self, model: StateSpaceModel, cloud: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> Parents:
        """Resamples if too few particles carry the weight, and else keeps them all."""
        if cloud is None:
            return Parents.equal(None, self.num_particles)
        cloud = derivatives.forgetting(derivatives.normalised(cloud.as_parents()))
        favoured = look_ahead(model, cloud, tick)
        is_due = self._is_due(favoured.cloud.ess) & (tick.step.t > 0)

        def resample() -> Parents:
            drawn = self._draw(derivatives.normalised(favoured.cloud), is_due, tick, derivatives)
            return favoured.undo(
                drawn._replace(log_weights=derivatives.inherited(drawn.log_weights))
            )

        keep = functools.partial(Cloud.kept, cloud)
        if self.ess_threshold == 1 and isinstance(self.resampler, AbstractResampler):
            # Particles that pass through a branch are copied on the way in and out.
            parents = lax.cond(is_due, *map(_without_particles, (resample, keep)))
            parents = parents._replace(particles=trees.take(cloud.particles, parents.ancestors))
        else:
            parents = keep() if self.ess_threshold == 0 else lax.cond(is_due, resample, keep)
        return parents._replace(window=cloud.window)

    def _is_due(self, ess: Float[Array, ""]) -> Bool[Array, ""]:
        # A failed filter, whose ESS is 0 or NaN, keeps its weights, and so stays failed.
        limit = self.ess_threshold * self.num_particles if self.ess_threshold < 1 else jnp.inf
        return (ess < limit) & (ess > 0)

    def _draw(
        self, cloud: Cloud, is_due: Bool[Array, ""], tick: Tick, derivatives: Derivatives
    ) -> Parents:
        key_data = tick.stream(RESAMPLING_STREAM)
        # Every device gets all the weights, so that all pick the ancestors that one would.
        log_weights = batching.replicated(cloud.relative_log_weights(), self.sharding)
        if isinstance(self.resampler, AbstractTransportResampler):
            return transported(self.resampler, key_data, cloud.particles, log_weights)
        skip = ~is_due if self.ess_threshold < 1 and chunk_size(self) != 1 else None
        pick = functools.partial(
            pick_ancestors, self.resampler, key_data, log_weights, cloud.total, skip
        )
        return copied(self.resampler, cloud.particles, log_weights, derivatives.ancestors(pick))

    def _noise(self, model: StateSpaceModel, parents: Parents, tick: Tick) -> list[PyTree]:
        return draw_noise(model, parents, tick)

    @property
    def _partners(self) -> int:
        """How many others each particle is compared with in one step."""
        if isinstance(self.resampler, AbstractTransportResampler):
            return self.num_particles
        return self.gradient.num_other_parents if self.gradient else 0


def _without_particles(select: Callable[[], Parents]) -> Callable[[], Parents]:
    return lambda: select()._replace(particles=None)
