"""Forgets the old terms of the gradient, but for what the state remembers of them.

Each log-weight carries the derivatives of its ancestors'. The future depends on a particle only
through its state, so an old term matters only through its mean given that state. From time to time,
all that the weights had gathered by the time before is replaced by its regression on the state.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpf._differentiation import noise_statistics
from jaxpf._differentiation.plan import Plan
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices
from jaxpf._model.linear_gaussian import product
from jaxpf._model.particles import Cloud, LogWeights, Moved, Parents, Particle
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick

# Times the cube root of N: the sum of log(N / ESS) between truncations. A Gaussian filter forgets
# by a factor e for each unit of it. A term is kept whole for between one and two such stretches.
_DEGENERACY_IN_WINDOW = 0.25
# One outlier must not count for many steps.
_MOST_DEGENERACY = 1.0
# A larger state, or one with too few particles for each entry, is not regressed on or forgotten.
_MOST_ENTRIES, _PARTICLES_FOR_AN_ENTRY = 256, 4
_MOST_ENTRIES_TO_PAIR = 6
# Entries may repeat one another, and a particle of no weight may lie any number of deviations out.
_RIDGE, _FAR = 1e-4, 100.0


class Window(NamedTuple):
    """What `Windowed` carries from step to step. Saved states fix the order and `mark`."""

    mark: LogWeights | None
    """Zeros, with the derivatives that each particle's ancestor had at the last truncation."""
    degeneracy: Float[Array, ""]
    """The sum of `log(N / ESS)` since the score was last truncated."""
    noises: dict[int, noise_statistics.Noise]
    """For each part of the transition that may be followed."""
    steps_held: Int[Array, ""]
    """For how long no state has been given a derivative."""

    @classmethod
    def first(cls, plan: Plan, particles: Particle, *, is_held: bool) -> "Window":
        """`is_held` says that the particles are known to have no derivatives."""
        size = trees.length(particles)
        entries = sum(x.size for x in jax.tree.leaves(particles)) // size
        fits = entries <= min(_MOST_ENTRIES, size // _PARTICLES_FOR_AN_ENTRY)
        forgets = fits and (entries > 1 or not plan.mixes_parents)
        zero = jnp.zeros((), float)
        noises = {i: noise_statistics.Noise.blank(shape) for i, shape in plan.followable.items()}
        mark = jnp.zeros(size, float) if forgets else None
        return cls(mark, zero, noises, jnp.int32(2**30 if is_held else 0))

    @property
    def followed(self) -> dict[int, Bool[Array, "..."]]:
        return {i: found.is_followed for i, found in self.noises.items()}

    def read(
        self, plan: Plan, model: StateSpaceModel, parents: Parents, moved: Moved, tick: Tick
    ) -> "Window":
        """With the statistics of one more step."""
        sample = noise_statistics.Sample.of(parents, moved)
        noises = self.noises and noise_statistics.read_noise(
            self.noises, model, tick, sample, plan.flags.may_follow, tick.step.t - plan.start
        )
        follows = _any([noise.is_followed for noise in noises.values()])
        new = self._replace(noises=noises, steps_held=jnp.where(follows, 0, self.steps_held + 1))
        if self.mark is None:
            return new
        new = new.after(jnp.where(sample.has_constant(), 0, sample.degeneracy()))
        return new._replace(degeneracy=jnp.where(new.has_one_parent(plan), new.degeneracy, 0))

    def after(self, degeneracy: Float[Array, "..."]) -> "Window":
        return self._replace(degeneracy=self.degeneracy + jnp.minimum(degeneracy, _MOST_DEGENERACY))

    def marked(self, plan: Plan, parents: Parents) -> "Window":
        """With the marks that the children inherit."""
        if self.mark is None:
            return self
        mark = trees.take(parents.window.mark, parents.ancestors)
        return self._replace(
            mark=jnp.where(self.has_one_parent(plan), autodiff.derivative_of(mark), 0)
        )

    def has_one_parent(self, plan: Plan) -> Bool[ArrayLike, ""]:
        """Averaging over parents forgets by itself, and leaves no one ancestor to mark."""
        if not plan.mixes_parents:
            return True
        return (self.steps_held == 0) | _any([noise.is_zero for noise in self.noises.values()])


def forgetting(cloud: Cloud, lag: float) -> Cloud:
    """For a cloud whose weights are normalised, in their derivatives too."""
    window: Window = cloud.window
    is_due = window.degeneracy >= lag * _DEGENERACY_IN_WINDOW * cloud.size ** (1 / 3)
    fixed = autodiff.stop_gradient(
        (cloud.particles, cloud.relative_log_weights() - cloud.log_total)
    )
    carried = autodiff.derivative_of(cloud.raw_log_weights), window.mark
    forget = jax.checkpoint(_forget)  # pyright: ignore[reportPrivateImportUsage]
    slopes, mark = lax.cond(is_due, forget, lambda *args: args[:2], *carried, *fixed)
    return dataclasses.replace(
        cloud,
        raw_log_weights=lax.stop_gradient(cloud.raw_log_weights) + autodiff.derivative_of(slopes),
        window=window._replace(
            mark=autodiff.derivative_of(mark), degeneracy=jnp.where(is_due, 0, window.degeneracy)
        ),
    )


def _forget(
    slopes: LogWeights, mark: LogWeights, particles: Particle, log_weights: LogWeights
) -> tuple[LogWeights, LogWeights]:
    weights = jnp.exp(log_weights)
    kept = autodiff.derivative_of(slopes - mark + _regression(mark, particles, weights))
    kept -= jnp.log1p(autodiff.derivative_of(jnp.sum(weights * jnp.exp(kept))))
    return kept, kept


def _regression(
    target: Float[Array, " n"], particles: Particle, weights: Array
) -> Float[Array, " n"]:
    """The fitted values of a quadratic in the entries of the particles."""
    rows = jnp.where(weights[None] > 0, trees.as_rows(particles), 0)
    rows -= product(rows, weights)[:, None]
    rows /= jnp.sqrt(product(rows * rows, weights))[:, None]
    rows = jnp.where(jnp.isfinite(rows) & (weights[None] > 0), jnp.clip(rows, -_FAR, _FAR), 0)
    first, second = np.triu_indices(len(rows))
    products = rows[first] * rows[second] if len(rows) <= _MOST_ENTRIES_TO_PAIR else rows * rows
    rows = jnp.concatenate([jnp.ones_like(rows[:1]), rows, products])
    gram = product(trees.before_sum(rows * weights[None]), rows.T)
    gram += np.eye(len(gram), dtype=gram.dtype) * _RIDGE * (1 + gram)
    return product(small_matrices.solve_definite(gram, product(rows, weights * target)), rows)


def _any(flags: list[PyTree]) -> Bool[Array, ""]:
    return jnp.any(jnp.array([jnp.any(flag) for flag in flags], bool))
