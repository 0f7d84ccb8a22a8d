"""A twist: for each step, a law for the normals and a look-ahead. Any values leave it unbiased."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxpf._jax import trees
from jaxpf._jax.numerics.square_roots import product
from jaxpf._jax.random import even_points
from jaxpf._model.series import Series, is_missing, last_observed
from jaxpf.filters.twisted._layout import Layout

Rows = Float[Array, "entries n"]
Normals = Float[Array, "normals n"]
Along = Float[Array, "rank n"]
"""Normals in the directions of a guide."""
Knees = Float[Array, " entries"] | None
"""An entry is taken in logarithms above its knee. 0 leaves it as it is."""

# Resampling adds little noise once the weights look ahead, so it comes early.
ESS_THRESHOLD = 0.8
# In standard deviations. It keeps a lost particle's squares finite.
_FAR = 1e4
# A product over this few terms is quicker written out.
_MOST_WRITTEN_OUT = 4
# Rounding leaves a basis far nearer to orthonormal than this.
_SKEW = 1e-4
# A secant step allows for a response from a fifth to five times the pilot's.
_RATIOS, _TINY = (-4.0, 0.8), 1e-8


class Frame(NamedTuple):
    """The coordinates of one step, in which the pilot's particles were standard."""

    centre: Float[Array, " entries"]
    gauge: Float[Array, " entries"]
    """One over the standard deviation, or 0 for an entry that did not vary."""

    def standard(self, rows: Rows) -> Rows:
        """For all the entries, or the first of them."""
        centre, gauge = trees.index(self, np.s_[: len(rows), None])
        rows = jnp.where(jnp.isfinite(rows), rows, centre)
        return trees.computed_once(jnp.clip((rows - centre) * gauge, -_FAR, _FAR))


class Guide(NamedTuple):
    """Independent normal laws along a few orthonormal directions. The rest stay standard."""

    basis: Float[Array, "normals rank"]
    shift: Float[Array, " rank"]
    gain: Float[Array, "rank features"]
    """How the means move with a particle's features."""
    scale: Float[Array, " rank"]
    share: Float[Array, ""]
    """Of the particles that ignore the guide. It bounds the weights."""

    @classmethod
    def neutral(cls, layout: Layout) -> "Guide":
        size, rank = layout.num_normals, min(layout.num_normals, layout.num_entries)
        num_features = layout.num_entries if layout.predicts else layout.num_kept
        zeros = functools.partial(jnp.zeros, dtype=float)
        basis, gain = jnp.eye(size, rank, dtype=float), zeros((rank, num_features))
        return cls(basis, zeros(rank), gain, zeros(rank) + 1, zeros(()))

    def is_sound(self) -> Bool[Array, ""]:
        """Whether this is a law, whose density is the one that `draw` takes it for."""
        skew = product(self.basis.T, self.basis) - np.eye(len(self.shift), dtype=self.basis.dtype)
        is_law = (self.scale > 0).all() & (self.share >= 0) & (self.share < 1)
        return trees.all_finite(self) & (jnp.abs(skew) < _SKEW).all() & is_law

    def mean(self, features: Rows) -> Along:
        return self.shift[:, None] + times(self.gain, features)

    def aimed(self, mean: Along, usual: Float[Array, " normals"]) -> Normals:
        """The usual normals, moved to this mean."""
        return usual[:, None] + times(self.basis, mean - product(usual, self.basis)[:, None])

    def corrected(self, mean: Along, usual: Float[Array, " normals"], features: Rows) -> Along:
        """The mean after one secant step, given the predictions at the normals that it `aimed`.

        A narrow guide misses if the state responds to the normals otherwise than in the pilot, as
        it does once their scale has changed.
        """
        first = mean - product(usual, self.basis)[:, None]
        second = self.mean(features) + (1 - self.scale**2)[:, None] * first - mean
        ratio = lax.stop_gradient(total(first * second) / (total(first**2) + _TINY))
        return mean + second / (1 - jnp.clip(ratio, *_RATIOS))[None]

    def draw(
        self, mean: Along, words: UInt32[Array, "rows n"], t: Int[Array, ""]
    ) -> tuple[Normals, Float[Array, " n"]]:
        """The normals, and the log-ratio of the standard law to this one.

        Args:
            words: a row for each normal, and one that picks the particles that are not steered.
        """
        stored, (size, rank) = functools.partial(trees.stored, t), self.basis.shape
        white, axes = stored(lambda: (even_points.normals_of(words[1:]), self.basis.T))
        along = times(axes, white) if rank < size else white
        scale = self.scale[:, None]
        limit = (self.share * 2.0**32).astype(np.uint32)
        log_share, log_peak = jnp.log(self.share), jnp.log1p(-self.share) - jnp.log(scale).sum()
        limit, log_share, log_peak, mean = stored(lambda: (limit, log_share, log_peak, mean))
        is_plain = words[:1] < limit
        new = jnp.where(is_plain, along, mean + scale * along)
        standard = jnp.where(is_plain, (along - mean) / scale, along)
        own = total(new**2 - standard**2) / 2 + log_peak
        log_ratio = jnp.maximum(own, log_share) + jnp.log(1 + jnp.exp(-jnp.abs(own - log_share)))
        normals = white + times(self.basis, new - along) if rank < size else times(self.basis, new)
        return stored(lambda: (normals, -log_ratio))


class Look(NamedTuple):
    """The log-likelihood of the later data, up to a constant, as a quadratic in a state."""

    curvature: Float[Array, "kept kept"]
    slope: Float[Array, " kept"]

    @classmethod
    def neutral(cls, layout: Layout) -> "Look":
        size = layout.num_kept
        return cls(jnp.zeros((size, size), float), jnp.zeros(size, float))

    def __call__(self, rows: Rows) -> Float[Array, " n"]:
        rows = rows[: len(self.slope)]
        return total(rows * (self.slope[:, None] - times(self.curvature, rows) / 2))


class Twist(NamedTuple):
    """All but the knees have a leading axis of time. Saved filters fix the order of the fields."""

    knees: Knees
    frame: Frame
    look: Look | None
    guide: Guide
    usual: Float[Array, "time normals"]
    """The normals at which a state is predicted."""

    @classmethod
    def neutral(cls, layout: Layout, length: int) -> "Twist":
        zeros = jnp.zeros(layout.num_entries, float)
        usual = jnp.zeros(layout.num_normals, float)
        step = Frame(zeros, zeros), Look.neutral(layout), Guide.neutral(layout), usual
        return cls(zeros if layout.may_warp else None, *trees.repeat(step, length))

    def at(self, t: Int[Array, ""]) -> "Twist":
        """One step's row."""
        return Twist(self.knees, *trees.row(self[1:], t))

    def standard(self, rows: Rows) -> Rows:
        """The entries in the coordinates of one row."""
        return self.frame.standard(warped(rows, self.knees))

    def look_ahead(self, rows: Rows) -> Float[Array, " n"]:
        """By one row, which has a look."""
        assert self.look is not None
        return self.look(self.standard(rows))

    def on(self, layout: Layout, series: Series) -> "Twist":
        """Neutral where there is nothing to steer by, and wherever it is not sound."""
        times, last = jnp.arange(len(self.usual)), last_observed(series.ys)
        neutral, look = Twist.neutral(layout, len(times)), self.look
        steers = times <= last if look else ~jax.vmap(is_missing)(series.ys)
        guide = trees.where(
            steers & jax.vmap(Guide.is_sound)(self.guide), self.guide, neutral.guide
        )
        if look:
            look = trees.where(
                (times < last) & jax.vmap(trees.all_finite)(look), look, neutral.look
            )
        knees, frame, usual = jax.tree.map(
            lambda x: jnp.where(jnp.isfinite(x), x, 0), (self.knees, self.frame, self.usual)
        )
        return Twist(knees, frame, look, guide, usual)


def warped(rows: Rows, knees: Knees) -> Rows:
    if knees is None:
        return rows
    knees = knees[: len(rows), None]
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    ratio = rows * lax.optimization_barrier(1 / jnp.where(knees > 0, knees, 1))
    return jnp.where(knees > 0, jnp.log(1 + jnp.maximum(ratio, 0)) + lax.min(ratio, 0.0), rows)


def times(matrix: Float[Array, "a b"], rows: Float[Array, "b n"]) -> Float[Array, "a n"]:
    if len(rows) > _MOST_WRITTEN_OUT:
        return product(matrix, rows)
    terms = (matrix[:, i, None] * rows[None, i] for i in range(len(rows)))
    return functools.reduce(operator.add, terms)


def total(rows: Rows) -> Float[Array, " n"]:
    return functools.reduce(operator.add, rows) if len(rows) <= 16 else rows.sum(axis=0)
