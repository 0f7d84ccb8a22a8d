"""Measures the slope and the curvature at a point, with their Monte Carlo errors.

The curvature comes from differences of gradients to either side of each axis, under common random
numbers. That needs no second derivative, which is far noisier and slow to compile.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import REFINE, Objective, tickets
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.fit._information import Matrix, Vector

# Enough runs at the centre to know their spread to 15%, and at the sides to match them.
_CENTRAL_RUNS, _PAIRS = 24, 16
# With minibatches a pass over all the data is dear, and its noise is small.
_FEW_CENTRAL_RUNS = 6
_NEARLY_EXACT, _NARROWING = 1e3, 0.3


class Measurement(NamedTuple):
    value: Float[Array, ""]
    value_error: Float[Array, ""]
    slope: Vector
    slope_covariance: Matrix
    curvature: Matrix
    curvature_variance: Matrix
    is_measured: Bool[Array, " parameters"]
    """Whether both ends of each axis gave a finite gradient."""
    discord: Vector
    """How far the values' own slope is from the gradient's, beyond what errors explain."""


class Stencil(eqx.Module):
    num_central: int = eqx.field(static=True)
    num_repeats: int = eqx.field(static=True)
    spacing: float | Float[Array, ""]
    """The differences' step, in axes. Wide against noise, but short of where curvature changes."""

    @classmethod
    def of(cls, objective: Objective, size: int) -> "Stencil":
        if not objective.is_noisy:
            return cls(num_central=1, num_repeats=1, spacing=0.05)
        if objective.batch_size is not None:
            return cls(_FEW_CENTRAL_RUNS, num_repeats=2 if size <= _PAIRS else 1, spacing=0.5)
        num_repeats = max(round(_PAIRS / size), 1)
        return cls(max(_CENTRAL_RUNS, size), num_repeats, spacing=0.5 if num_repeats > 2 else 1.0)

    def for_gain(self, gain: Float[Array, ""] | None) -> "Stencil":
        """A twist that is nearly exact leaves little noise, and suits only nearby parameters."""
        if gain is None:
            return self
        factor = jnp.where(gain > _NEARLY_EXACT, _NARROWING, 1)
        return Stencil(self.num_central, self.num_repeats, self.spacing * factor)

    @property
    def is_noisy(self) -> bool:
        return self.num_central > 1

    def sees_covariance(self, size: int) -> bool:
        """Whether it has runs enough to tell in which direction the slopes are quietest."""
        return self.num_central >= 2 * size

    @property
    def max_averaged(self) -> int:
        """How many rounds are worth averaging. With many parameters, each is dear."""
        return {1: 3, 2: 5}.get(self.num_repeats, 8)

    @eqx.filter_jit
    def points(
        self, centre: Point, axes: Matrix, number: Int[Array, ""]
    ) -> tuple[Float[Array, "runs parameters"], Int[Array, "runs 2"]]:
        """The points and their tickets: the centre, then all on one side, then all on the other."""
        sides = jnp.tile(self.spacing * axes.T, (self.num_repeats, 1))
        central = jnp.zeros_like(sides, shape=(self.num_central, len(centre)))
        paired = self.num_central + np.arange(len(sides))
        numbers = np.r_[np.arange(self.num_central), paired, paired].astype(np.int32)
        offsets = jnp.concatenate([central, sides, -sides])
        return centre[None] + offsets, tickets(REFINE, number * len(numbers) + numbers)

    def measure(
        self,
        axes: Matrix,
        values: Float[Array, " runs"],
        gradients: Float[Array, "runs parameters"],
    ) -> Measurement:
        size, count, width = len(axes), self.num_central, 2 * self.spacing
        is_sound = jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1)
        slopes = jnp.where(is_sound[:, None], product(gradients, axes), jnp.nan)
        values = jnp.where(is_sound, values, jnp.nan).astype(axes.dtype)
        slope, covariance = mean_and_covariance(slopes[:count])
        high, low = jnp.nanmean(slopes[count:].reshape(2, -1, size, size), axis=1)
        change = (low - high) / width
        noise = jnp.diagonal(covariance) * count * 2 / (self.num_repeats * width**2)
        # Entry (i, j) is measured twice, by each of the two slopes. Lean on the quieter.
        total = noise[:, None] + noise[None]
        weight = jnp.where(total > 0, noise[:, None] / total, 0.5)
        halves = weight * jnp.nan_to_num(change)

        ends = jnp.nanmean(values[count:].reshape(2, -1, size), axis=1)
        outer = (jnp.diagonal(high) + jnp.diagonal(low)) / 2
        by_values, by_simpson = (ends[0] - ends[1]) / width, (outer + 2 * slope) / 3
        spread = jnp.nanstd(values[:count]) + jnp.finfo(axes.dtype).eps * 8 * jnp.abs(values[0])
        error = jnp.sqrt(2 / self.num_repeats) * spread / width + jnp.sqrt(noise) * width / 6
        allowed = 3 * error + jnp.abs(outer - slope)
        return Measurement(
            value=jnp.nanmean(values[:count]),
            value_error=jnp.nanstd(values[:count]) / count**0.5,
            slope=slope,
            slope_covariance=covariance,
            curvature=halves + halves.T,
            curvature_variance=weight * noise[None] * (1 + jnp.eye(size, dtype=axes.dtype)),
            is_measured=jnp.isfinite(change).all(axis=1),
            discord=jnp.nan_to_num(jnp.maximum(jnp.abs(by_values - by_simpson) - allowed, 0)),
        )


def mean_and_covariance(slopes: Float[Array, "runs parameters"]) -> tuple[Vector, Matrix]:
    """The mean of the rows that are not NaN, and the covariance of that mean."""
    mean, count = jnp.nanmean(slopes, axis=0), len(slopes)
    errors = jnp.nan_to_num(slopes - mean[None])
    return mean, product(errors.T, errors) / (count * max(count - 1, 1))
