"""One step of a twisted model: steered draws, and weights that look ahead."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import even_points
from jaxpf._model.particles import Cloud, LogWeights, Moved, Parents, Particle
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import SPARE_STREAM, Tick
from jaxpf._smc.core import FeynmanKac
from jaxpf.filters.particle._move import Observed, draw_noise, predict
from jaxpf.filters.twisted._layout import Layout
from jaxpf.filters.twisted._twist import Along, Normals, Rows, Twist, times

# A guide that leaves less than this share of a normal's spread has its mean corrected.
_NARROW = 0.5


class Steered(NamedTuple):
    noise: list[PyTree]
    normals: Normals
    log_ratio: LogWeights
    """Of the standard law to the guide. It has no derivatives."""
    left: LogWeights
    """What `look_ahead` gave each parent at the last step."""


class Twisted(FeynmanKac):
    """It weights by the observation's density, and the child's look-ahead over its parent's."""

    model: StateSpaceModel
    tick: Tick
    derivatives: Derivatives
    layout: Layout
    now: Twist
    before: Twist
    """The rows of this step and of the last."""

    @classmethod
    def by(
        cls,
        model: StateSpaceModel,
        tick: Tick,
        derivatives: Derivatives,
        layout: Layout,
        twist: Twist,
    ) -> "Twisted":
        t = tick.step.t
        now, before = trees.stored(t, lambda: (twist.at(t), twist.at(jnp.maximum(t - 1, 0))))
        return cls(model, tick, derivatives, layout, now, before)

    def cloud(self, parents: Parents) -> Cloud:
        noise, _, log_ratio, left = self.steered(parents)

        def weighted(model: StateSpaceModel, parents: Parents, noise: PyTree, tick: Tick) -> Moved:
            observed = Observed(model, tick, self.derivatives, lambda *_: noise)
            particles, log_weights = observed.weighted(parents)
            return particles, log_weights + (log_ratio + (self.look_ahead(particles) - left))

        moved, window = self.derivatives.through(weighted, self.model, parents, noise, self.tick)
        if self.derivatives.mode != "value":
            slopes = autodiff.derivative_of(self.look_ahead(moved[0]) - left)
            moved = moved[0], moved[1] + jnp.where(moved[1] > -jnp.inf, slopes, 0)
        return self.derivatives.cloud(moved, window)

    def steered(self, parents: Parents, num_groups: int = 1) -> Steered:
        """The noise is spread evenly within each of so many groups of particles."""
        size, t = len(parents.log_weights), self.tick.step.t
        before = self._before(parents)
        guide, mean = self.now.guide, self._mean(parents, before)
        key_data, num = self.tick.stream(SPARE_STREAM), self.layout.num_normals + 1
        words = even_points.latin_words(key_data, num, size // num_groups, num_groups, t)
        normals, log_ratio = guide.draw(lax.stop_gradient(mean), words, t)
        if self.derivatives.plan.has_feedback:
            normals += autodiff.derivative_of(times(guide.basis, mean))
        left = jnp.zeros_like(parents.log_weights)
        if before is not None and self.before.look is not None:
            left = jnp.where(t > 0, self.before.look(before), 0)
        return Steered(self._noise(parents, normals), normals, log_ratio, left)

    def look_ahead(self, particles: Particle) -> LogWeights:
        if self.now.look is None:
            return jnp.zeros(trees.length(particles), float)
        return self.now.look_ahead(self._entries(self.layout.entries, particles))

    def predicts(self, parents: Parents) -> bool:
        is_first = parents.particles is None
        return self.layout.predicts and (self.layout.initial.is_explicit or not is_first)

    def predicted(self, parents: Parents, normals: Float[Array, "normals #n"]) -> Rows:
        """The entries of each parent's child, if these were its normals."""
        normals = jnp.broadcast_to(normals, (len(normals), len(parents.log_weights)))
        is_alive = parents.log_weights > -jnp.inf
        parents = parents._replace(particles=autodiff.differentiate_if(is_alive, parents.particles))
        children = predict(self.model, parents, self._noise(parents, normals), self.tick)[0]
        return self._entries(self.layout.entries, children)

    def _mean(self, parents: Parents, before: Rows | None) -> Along:
        guide, usual = self.now.guide, self.now.usual
        if not self.predicts(parents):
            if before is None:
                return jnp.repeat(guide.shift[:, None], len(parents.log_weights), axis=1)
            return guide.mean(before)

        def features(normals: Normals) -> Rows:
            return self.now.standard(self.predicted(parents, normals))

        mean = guide.mean(features(usual[:, None]))
        is_narrow = guide.scale.min() < _NARROW
        return lax.cond(is_narrow, lambda: guide.corrected(mean, usual, features), lambda: mean)

    def _before(self, parents: Parents) -> Rows | None:
        """The parents, in the coordinates of the last step."""
        if parents.particles is None:
            return None
        return self.before.standard(self._entries(self.layout.kept, parents.particles))

    def _noise(self, parents: Parents, normals: Normals) -> list[PyTree]:
        sources = self.layout.initial if parents.particles is None else self.layout.transition
        return sources.noise(normals, draw_noise(self.model, parents, self.tick))

    def _entries(self, rows_of: Callable[[Particle], Rows], particles: Particle) -> Rows:
        """A kernel that joins many rows as it reads them is slow."""
        rows = functools.partial(rows_of, particles)
        return rows() if self.layout.num_entries == 1 else trees.stored(self.tick.step.t, rows)
