"""The filters of a twisted model, one of which is what a `TwistedFilter` prepares."""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives, Plan, steered_plan
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model.particles import Cloud, Parents, Particle
from jaxpf._model.series import Series, is_missing
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf._model.weighted_sample import normalise
from jaxpf._smc import core
from jaxpf.filters._shared import particle_smoother
from jaxpf.filters._shared.beliefs import Belief
from jaxpf.filters._shared.recursion import Recursion, Smoother, Update
from jaxpf.filters.block._filter import BlockFilter, Tilt
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.filters.twisted._layout import Layout
from jaxpf.filters.twisted._move import Twisted
from jaxpf.filters.twisted._twist import Twist
from jaxpf.gradients import AbstractGradient
from jaxpf.smoothing import BackwardSampling, Genealogy


class Steering(Recursion):
    """Its weights, and so its increments, take in the look-ahead. After the last step that is 1."""

    gradient: AbstractGradient | None = eqx.field(default=None, kw_only=True)
    layout: Layout = eqx.field(kw_only=True)
    twist: Twist = eqx.field(kw_only=True)
    local: Twist | None = eqx.field(kw_only=True)
    """What `run` steers by. Without it, `run` gives the weights that look ahead."""

    def early_belief(
        self, model: StateSpaceModel, tick: Tick, derivatives: Derivatives
    ) -> tuple[Belief, PyTree] | None:
        return super().early_belief(model, tick, derivatives) if self.layout.starts_early else None

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        estimator = self.gradient if smoother is None else smoother.gradient_for(self.gradient)
        tick = tick._replace(partition=self.layout.partition)
        return steered_plan(model, tick, estimator, whole_paths=smoother is not None)

    def one_pass(self, is_local: bool) -> Self:
        """A filter whose `run` gives its own weights, which look ahead unless it is local."""
        return trees.replaced(self, twist=self.local if is_local else self.twist, local=None)

    def _filtering(self) -> Any:
        return self if self.local is None else self.one_pass(is_local=True)


class SteeredFilter(Steering, ParticleFilter):
    def advance(
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> Update:
        twisted = Twisted.by(model, tick, derivatives, self.layout, self.twist)
        select = functools.partial(self._select, model, tick, derivatives)
        cloud, increment, ancestors = core.step(twisted, belief, select)[:3]
        is_blank = tick.is_padding if self.twist.look else is_missing(tick.y)
        return cloud, jnp.where(is_blank & ~jnp.isnan(increment), 0, increment), ancestors

    def _filter_log_weights(
        self, particles: Particle, log_weights: Float[Array, "time n"]
    ) -> Array:
        def one(t: Array, particles: Particle, log_weights: Array) -> Array:
            now = self.twist.at(t)
            look = now.look_ahead(self.layout.entries(particles)) if now.look else 0
            return normalise(log_weights - look)

        return jax.vmap(one)(jnp.arange(len(log_weights)), particles, log_weights)

    def _smoothed(
        self,
        model: StateSpaceModel,
        series: Series,
        key: PRNGKeyArray,
        method: Smoother,
        method_key: PRNGKeyArray,
    ) -> PyTree:
        """Any other method may take the particles for a sample of the filtered law."""
        method = method or Genealogy()
        pf = self if type(method) in (Genealogy, BackwardSampling) else self._filtering()
        return particle_smoother.smoothed(pf, model, series, key, method, method_key)


class SteeredBlockFilter(Steering, BlockFilter):
    """Each block has its own twist. Its neighbours read particles that have looked ahead."""

    def _draws(
        self, model: StateSpaceModel, parents: Parents, tick: Tick, derivatives: Derivatives
    ) -> tuple[list[PyTree], Tilt]:
        tick = tick._replace(partition=None)
        twisted = Twisted.by(model, tick, derivatives, self.layout, self.twist)
        features = twisted.features(parents)
        with self.layout.settings():
            noise, normals, log_ratio = twisted.steered(parents, features)
        if derivatives.plan.has_feedback:
            log_ratio -= autodiff.derivative_of(jnp.sum(normals**2, axis=1) / 2)
        left = twisted.left(features)
        return noise, lambda children: log_ratio + (twisted.look_ahead(children) - left)

    def _smoothed(
        self,
        model: StateSpaceModel,
        series: Series,
        key: PRNGKeyArray,
        method: Smoother,
        method_key: PRNGKeyArray,
    ) -> PyTree:
        method = method or Genealogy()
        pf = self if type(method) is Genealogy else self._filtering()
        return BlockFilter._smoothed(pf, model, series, key, method, method_key)  # noqa: SLF001
