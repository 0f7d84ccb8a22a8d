"""Learns a target's scales and correlations from its gradient.

A move changes the point and the gradient. In coordinates where a normal target is standard, the two
changes are equal and opposite. So warm-up stretches the coordinates along the one, and shrinks them
along the other, until they balance. A rejected move teaches as much as an accepted one, and a
normal target leaves no noise at the balance, so this needs far fewer steps than a covariance does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.unconstrained_space import Point

Rows = Float[Array, "chains parameters"]

# Below 1, so that no update can make the factor singular.
_MAX_RATE = 0.5
# What was learned at a step fades as the age to this power, so a bad start is soon forgotten.
_FORGETTING = 4
# A gradient may be blind to a parameter, so no scale may pass this many of the chains' own.
_MAX_SPREADS = 3.0
# That spread rests on ten steps at least, so that a few rejections do not shrink it to nothing.
_MAX_RATE_OF_SPREAD = 0.1
# In standard deviations beyond √parameters, which is the gradient's usual length.
_MAX_SURPLUS_OF_DRIFT = 3.0


class Metric(NamedTuple):
    factor: Float[Array, "parameters parameters"]
    """Turns a step in the standard coordinates into a step of the point."""
    mean: Point
    variance: Point

    @classmethod
    def first(cls, point: Point, scale: Point) -> "Metric":
        return cls(factor=jnp.diag(scale), mean=point, variance=scale**2)

    def learned(self, steps: Rows, changes: Rows, points: Rows, age: Int[Array, ""]) -> "Metric":
        """After each chain has proposed a step, which changed its gradient, and is now at a point.

        `steps` and `changes` are in the standard coordinates.
        """
        num_chains, size = points.shape
        pace = _FORGETTING / (age + 1).astype(points.dtype)
        # Each pair has a bounded say, and a short one, which is mostly noise, has little.
        lengths = jnp.sqrt(size + jnp.sum(steps**2 + changes**2, axis=1, keepdims=True))
        steps, changes = (
            trees.where(jnp.isfinite(lengths), x / lengths, jnp.zeros_like(x))
            for x in (steps, changes)
        )
        imbalance = (product(steps.T, steps) - product(changes.T, changes)) / num_chains
        factor = self.factor + jnp.minimum(_MAX_RATE, size * pace) * product(self.factor, imbalance)

        rate, offsets = rate_of_averages(age, points), points - self.mean[None]
        variance = self.variance + rate * (jnp.mean(offsets**2, axis=0) - self.variance)
        excess = jnp.sqrt(jnp.sum(factor**2, axis=1) / variance) / _MAX_SPREADS
        return self._replace(
            factor=factor / jnp.maximum(excess, 1)[:, None],
            mean=self.mean + rate * offsets.mean(axis=0),
            variance=variance,
        )


def rate_of_averages(age: Int[Array, ""], points: Rows) -> Float[Array, ""]:
    return jnp.minimum(_MAX_RATE_OF_SPREAD, _FORGETTING / (age + 1).astype(points.dtype))


def limited(slope: Point) -> Point:
    """A steep tail would throw every proposal far past the mode."""
    limit = len(slope) ** 0.5 + _MAX_SURPLUS_OF_DRIFT
    return slope / jnp.maximum(1, jnp.linalg.norm(slope) / limit)
