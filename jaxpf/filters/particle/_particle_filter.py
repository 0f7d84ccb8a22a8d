"""The particle filter: resample, predict, weight."""

import functools
import numbers
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf import _errors
from jaxpf._differentiation import Derivatives, Plan, choose_plan, plan_after_moves
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.speed import batching
from jaxpf._jax.vectorise import columns
from jaxpf._model.early_start import law_before_start
from jaxpf._model.particles import Ancestors, Cloud, Parents
from jaxpf._model.potential import LogPotential, with_potential
from jaxpf._model.series import is_missing
from jaxpf._model.state_space import State, StateSpaceModel, Step
from jaxpf._model.tick import RESAMPLING_STREAM, Tick
from jaxpf._smc import core
from jaxpf.distributions._reading.factorised import inspect
from jaxpf.filters._shared.recursion import Smoother, Update
from jaxpf.filters._shared.sampling import AbstractSamplingFilter
from jaxpf.filters._shared.scan import chunk_size
from jaxpf.filters.particle import _rejuvenation
from jaxpf.filters.particle._look_ahead import Favoured, look_ahead, teaching
from jaxpf.filters.particle._move import Observed, draw_noise, early_cloud
from jaxpf.filters.particle._rejuvenation import Rejuvenation
from jaxpf.filters.particle._resample import copied, pick_ancestors, selected, transported
from jaxpf.gradients import AbstractGradient, Marginal, Pathwise, Wake
from jaxpf.proposals import AbstractProposal
from jaxpf.resampling import (
    AbstractResampler,
    AbstractSelection,
    AbstractTransportResampler,
    Systematic,
)
from jaxpf.resampling._selection import Resampler, has_own_derivative

_PLAIN = Derivatives("value", Plan())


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
        log_potential: a function of `(model, x, y, step)`, which weights a particle in the place of
            the observation's log-density. It is left out where `y` is missing.
        rejuvenation: a function of `(key, x, target)`, which moves one particle after resampling
            and keeps the law of its `MoveTarget`. The filter then resamples at the end of a step.
        sharding: a `NamedSharding` that spreads the particles over devices.
        max_bytes: a request for more than this is refused before it starts. It bounds a stored
            history, and the N × N table that an O(N²) method works through at each step.
    """

    resampler: Resampler = eqx.field(default=Systematic(), kw_only=True)
    ess_threshold: float = eqx.field(static=True, default=0.5, kw_only=True)
    proposal: AbstractProposal | None = eqx.field(default=None, kw_only=True)
    gradient: AbstractGradient | None = eqx.field(default=None, kw_only=True)
    sharding: jax.sharding.NamedSharding | None = eqx.field(static=True, default=None, kw_only=True)
    log_potential: LogPotential | None = eqx.field(default=None, kw_only=True)
    rejuvenation: Rejuvenation | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        _errors.check_count("num_particles", self.num_particles)
        if not isinstance(self.ess_threshold, numbers.Real) or not 0 <= self.ess_threshold <= 1:
            raise ValueError(
                "`ess_threshold` is a fraction of the number of particles, from 0 to 1, but is "
                f"{self.ess_threshold!r}."
            )
        for name, kind, example in (
            ("resampler", Resampler, "resampling.Systematic"),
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
        self._check_functions()
        num_pairs = self.num_particles * min(self.num_particles, self._partners)
        remedy = "Use fewer particles, or the default resampler and gradient, which are O(N)."
        if self._partners > 1:
            _errors.check_size("Pairing particles", 4 * num_pairs, self.max_bytes, remedy)

    def advance(
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> Update:
        filtered = self._resample_move if self.rejuvenation else self._filtered
        tick = tick.guided_by(self.proposal)
        cloud, increment, ancestors = filtered(
            self.filtered_model(model), belief, tick, derivatives
        )
        is_blank = tick.is_blank & ~jnp.isnan(increment)
        return cloud, jnp.where(is_blank, 0, increment), self._lineage(ancestors)

    def early_belief(
        self, model: StateSpaceModel, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, Ancestors | None] | None:
        if self.proposal or self.rejuvenation or not (law := law_before_start(model, tick.step)):
            return None
        cloud = early_cloud(law, self.num_particles, tick, derivatives)
        return cloud, self._lineage(cloud.kept().ancestors)

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        model, estimator = self.filtered_model(model), self.gradient
        if self.rejuvenation:
            return plan_after_moves(model, tick, check=estimator is None or estimator.check)
        if has_own_derivative(self.resampler):
            estimator = estimator or Pathwise()
        elif smoother is not None:
            estimator = smoother.gradient_for(estimator)
        tick, whole_paths = tick.guided_by(self.proposal), smoother is not None
        return choose_plan(model, tick, estimator, whole_paths=whole_paths, is_online=is_online)

    def may_store(self, model: StateSpaceModel, step: Step) -> bool:
        """Only the plain move gates its residuals, so no other code may meet the weights."""
        steers = getattr(self.proposal, "steers", False)
        is_plain = type(self).advance is ParticleFilter.advance and not steers
        look_ahead = getattr(type(self.proposal), "look_ahead", AbstractProposal.look_ahead)
        is_taught = (
            isinstance(self.gradient, Wake) and look_ahead is not AbstractProposal.look_ahead
        )
        others = (
            self.rejuvenation,
            self.sharding,
            trees.has_weights((self.resampler, self.gradient)),
        )
        if not is_plain or is_taught or any(others):
            return False
        return not inspect(lambda: law_before_start(model, step), bool)

    def filtered_model(self, model: StateSpaceModel) -> StateSpaceModel:
        return with_potential(model, self.log_potential)

    def _filtered(
        self, model: StateSpaceModel, cloud: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> Update:
        observed = Observed(model, tick, derivatives, self._noise, self.sharding)
        select = functools.partial(self._select, model, tick, derivatives)
        return core.step(observed, cloud, select)[:3]

    def _resample_move(
        self, model: StateSpaceModel, old: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> Update:
        if derivatives.mode != "value":
            fixed: PyTree = autodiff.stop_gradient((self, model, old, tick))
            values = functools.partial(ParticleFilter._resample_move, *fixed, _PLAIN)
            return _rejuvenation.with_derivatives(values, model, old, tick, derivatives)
        weighted = self._filtered(model, old, tick, _PLAIN)
        is_due = self._is_due(weighted[0].ess, tick) & ~tick.is_padding

        def select(tick: Tick, cloud: Cloud) -> Parents:
            return self._resampled_if(is_due, cloud, None, tick, _PLAIN)

        assert self.rejuvenation is not None
        return _rejuvenation.moved(self.rejuvenation, model, old, weighted, tick, is_due, select)

    def _select(
        self, model: StateSpaceModel, tick: Tick, derivatives: Derivatives, cloud: Cloud | None
    ) -> Parents:
        if cloud is None:
            return Parents.equal(None, self.num_particles)
        cloud = derivatives.normalised(derivatives.with_window(cloud).as_parents())
        cloud = derivatives.forgetting(cloud)
        if derivatives.mode != "value" and derivatives.plan.trains_proposal and tick.proposal:
            cloud = teaching(model, cloud, tick, derivatives.is_reverse)
        favoured = look_ahead(model, cloud, tick)
        if self.rejuvenation and favoured is None:
            return cloud.kept()
        is_due = self._is_due((favoured.cloud if favoured else cloud).ess, tick) & (tick.step.t > 0)
        return self._resampled_if(is_due, cloud, favoured, tick, derivatives)

    def _resampled_if(
        self,
        is_due: Bool[Array, ""],
        cloud: Cloud,
        favoured: Favoured | None,
        tick: Tick,
        derivatives: Derivatives,
    ) -> Parents:
        source, undo = favoured or (cloud, lambda parents: parents)

        def resample() -> Parents:
            own = derivatives.normalised(source)
            drawn = self._draw(own, cloud.particles.state, is_due, tick, derivatives)
            return undo(drawn._replace(log_weights=derivatives.inherited(drawn.log_weights)))

        keep = functools.partial(Cloud.kept, cloud)
        if self.ess_threshold == 1 and isinstance(self.resampler, AbstractResampler):
            # Particles that pass through a branch are copied on the way in and out.
            parents = lax.cond(is_due, *map(_without_particles, (resample, keep)))
            parents = parents._replace(particles=trees.take(cloud.particles, parents.ancestors))
        else:
            parents = keep() if self.ess_threshold == 0 else lax.cond(is_due, resample, keep)
        return parents._replace(window=cloud.window)

    def _is_due(self, ess: Float[Array, ""], tick: Tick) -> Bool[Array, ""]:
        # A failed filter, whose ESS is 0 or NaN, keeps its weights, and so stays failed.
        limit = self.ess_threshold * self.num_particles if self.ess_threshold < 1 else jnp.inf
        is_due = (ess < limit) & (ess > 0)
        # Priorities change the total weight, which a step without an observation does not book.
        return (
            is_due & ~is_missing(tick.y)
            if isinstance(self.resampler, AbstractSelection)
            else is_due
        )

    def _draw(
        self,
        cloud: Cloud,
        states: State,
        is_due: Bool[Array, ""],
        tick: Tick,
        derivatives: Derivatives,
    ) -> Parents:
        resampler, key_data = self.resampler, tick.stream(RESAMPLING_STREAM)
        # Every device gets all the weights, so that all pick the ancestors that one would.
        log_weights = batching.replicated(cloud.relative_log_weights(), self.sharding)
        if isinstance(resampler, AbstractTransportResampler):
            return transported(resampler, key_data, cloud.particles, log_weights)
        if isinstance(resampler, AbstractSelection):
            states = columns.joined(states)
            return selected(resampler, key_data, cloud.particles, states, log_weights, derivatives)
        skip = ~is_due if self.ess_threshold < 1 and chunk_size(self) != 1 else None
        pick = functools.partial(
            pick_ancestors, resampler, key_data, log_weights, cloud.total, skip
        )
        return copied(resampler, cloud.particles, log_weights, derivatives.ancestors(pick))

    def _lineage(self, ancestors: Ancestors) -> Ancestors | None:
        return None if isinstance(self.resampler, AbstractTransportResampler) else ancestors

    def _check_functions(self) -> None:
        for name in ("log_potential", "rejuvenation"):
            if callable(getattr(type(self), name)) and getattr(self, name) is None:
                raise TypeError(f"`{name}` is an argument of ParticleFilter, and not a method.")
            if not (callable(value := getattr(self, name)) or value is None):
                raise TypeError(f"`{name}` must be a function, not {value!r}.")
        if self.rejuvenation and isinstance(self.resampler, AbstractTransportResampler):
            raise ValueError(
                "A `rejuvenation` needs each particle's parent, and this resampler makes new "
                "particles. Use a scheme that picks indices."
            )
        is_along_paths = isinstance(self.gradient, Marginal) and self.gradient.num_parents == 1
        if self.rejuvenation and self.gradient and not is_along_paths:
            raise ValueError("With a `rejuvenation` the gradient is Marginal(1). Leave it out.")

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
