"""One step of a twisted model: steered draws, and weights that look ahead."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import even_points
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.particles import Cloud, LogWeights, Moved, Parents, Particle
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import SPARE_STREAM, Tick
from jaxpf._smc.core import FeynmanKac
from jaxpf.filters.particle._move import Observed, draw_noise, predict
from jaxpf.filters.twisted._layout import Layout
from jaxpf.filters.twisted._twist import Along, Guide, Look, Normals, Rows, Twist, times

# A guide that leaves less than this share of a normal's spread has its mean corrected.
_NARROW = 0.5


class Steered(NamedTuple):
    noise: list[PyTree]
    normals: Normals
    log_ratio: LogWeights
    """Of the standard law to the guide. It has no derivatives."""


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
        rows = layout.each(lambda own: (own.at(t), own.at(jnp.maximum(t - 1, 0))))
        now, before = trees.stored(t, lambda: rows(twist))
        return cls(model, tick, derivatives, layout, now, before)

    def cloud(self, parents: Parents) -> Cloud:
        before = self.features(parents)
        (noise, _, log_ratio), left = self.steered(parents, before), self.left(before)

        def weighted(model: StateSpaceModel, parents: Parents, noise: PyTree, tick: Tick) -> Moved:
            observed = Observed(model, tick, self.derivatives, lambda *_: noise)
            particles, log_weights = observed.weighted(parents)
            return particles, log_weights + (log_ratio + (self.look_ahead(particles) - left))

        moved, window = self.derivatives.through(weighted, self.model, parents, noise, self.tick)
        if self.derivatives.mode != "value":
            slopes = autodiff.derivative_of(self.look_ahead(moved[0]) - left)
            moved = moved[0], moved[1] + jnp.where(moved[1] > -jnp.inf, slopes, 0)
        return self.derivatives.cloud(moved, window)

    def features(self, parents: Parents) -> Rows | None:
        """The parents, in the coordinates of the last step."""
        if parents.particles is None:
            return None
        rows = self._entries(self.layout.kept, parents.particles)
        return self.layout.each(Twist.standard)(self.before, rows)

    def steered(self, parents: Parents, features: Rows | None, num_groups: int = 1) -> Steered:
        """The noise is spread evenly within each of so many groups of particles."""
        layout, size, t = self.layout, len(parents.log_weights) // num_groups, self.tick.step.t

        def draw(guide: Guide, mean: Along, key_data: KeyData) -> tuple[Normals, LogWeights]:
            words = even_points.latin_words(key_data, layout.num_normals + 1, size, num_groups, t)
            normals, log_ratio = guide.draw(lax.stop_gradient(mean), words, t)
            if self.derivatives.plan.has_feedback:
                normals += autodiff.derivative_of(self._movable(parents, times(guide.basis, mean)))
            return normals, log_ratio

        mean, streams = (
            self._mean(parents, features),
            layout.streams(self.tick.stream(SPARE_STREAM)),
        )
        normals, log_ratio = layout.each(draw)(self.now.guide, mean, streams)
        return Steered(self._noise(parents, normals), normals, log_ratio)

    def look_ahead(self, particles: Particle) -> LogWeights:
        if self.now.look is None:
            return jnp.zeros((), float)
        rows = self._entries(self.layout.entries, particles)
        return self.layout.each(Twist.look_ahead)(self.now, rows)

    def left(self, features: Rows | None) -> LogWeights:
        """What `look_ahead` gave each parent at the last step."""
        if features is None or self.before.look is None:
            return jnp.zeros((), float)
        looked = self.layout.each(Look.__call__)(self.before.look, features)
        return jnp.where(self.tick.step.t > 0, looked, 0)

    def predicts(self, parents: Parents) -> bool:
        is_first = parents.particles is None
        return self.layout.predicts and (self.layout.initial.is_explicit or not is_first)

    def predicted(self, parents: Parents, normals: Float[Array, "*blocks normals #n"]) -> Rows:
        """The entries of each parent's child, if these were its normals."""
        normals = jnp.broadcast_to(normals, (*normals.shape[:-1], len(parents.log_weights)))
        is_alive = parents.log_weights > -jnp.inf
        parents = parents._replace(particles=autodiff.differentiate_if(is_alive, parents.particles))
        children = predict(self.model, parents, self._noise(parents, normals), self.tick)[0]
        return self._entries(self.layout.entries, children)

    def _mean(self, parents: Parents, before: Rows | None) -> Along:
        guide, usual, each = self.now.guide, self.now.usual, self.layout.each
        if not self.predicts(parents):
            if before is None:
                return jnp.repeat(guide.shift[..., None], len(parents.log_weights), axis=-1)
            return each(Guide.mean)(guide, before)

        def features(normals: Normals) -> Rows:
            return each(Twist.standard)(self.now, self.predicted(parents, normals))

        def corrected() -> Along:
            aimed = each(Guide.aimed)(guide, mean, usual)
            return each(Guide.corrected)(guide, mean, usual, features(aimed))

        mean = each(Guide.mean)(guide, features(usual[..., None]))
        return lax.cond(guide.scale.min() < _NARROW, corrected, lambda: mean)

    def _movable(self, parents: Parents, shifts: Normals) -> Normals:
        """A block pays for every normal that moves, so only those may that move a path."""
        if self.layout.partition is None:
            return shifts
        paths = self.derivatives.plan.paths(is_first=parents.particles is None)
        flags = self.layout.sources(parents).are_smooth(paths)
        return jnp.where(np.pad(flags, (0, len(shifts) - len(flags)))[:, None], shifts, 0)

    def _noise(self, parents: Parents, normals: Normals) -> list[PyTree]:
        usual = draw_noise(self.model, parents, self.tick)
        return self.layout.sources(parents).noise(normals, usual)

    def _entries(self, rows_of: Callable[[Particle], Rows], particles: Particle) -> Rows:
        """A kernel that joins many rows as it reads them is slow."""
        rows = functools.partial(rows_of, particles)
        return rows() if self.layout.num_entries == 1 else trees.stored(self.tick.step.t, rows)
