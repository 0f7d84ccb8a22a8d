"""The normal law, measured from a point that may lie far out in its tail."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float

from jaxpf._jax.numerics.special import polynomial
from jaxpf._jax.programs import declarations
from jaxpf.distributions._counts.saddle_point import LOG_TWO_PI
from jaxpf.distributions._tails.interface import Tails

# In standard deviations. Within this, float32 can hold the tail of any draw.
_NEAR = 8.0


class AnchoredNormal(NamedTuple):
    """A normal law, times the constant that lifts its density at `anchor` to that of its peak.

    A truncated density is a ratio, in which the constant cancels. A thousand standard deviations
    out, the ratio's own terms would each be near `exp(-500000)`, and leave it no digits.
    """

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]
    anchor: Float[Array, "..."]

    def log_prob(self, x: Array) -> Array:
        return self._log_height(x) - jnp.log(self.scale)

    @declarations.smooth
    def log_tails(self, x: Array) -> Tails:
        is_before, is_after = x == -jnp.inf, x == jnp.inf
        x = jnp.where(is_before | is_after, self.anchor, x)
        z = (x - self.loc) / self.scale
        smaller = self._log_height(x) + _log_mills_ratio(jnp.where(z > 0, z, -z))
        smaller = jnp.where(is_before | is_after, -jnp.inf, smaller)
        lift = jnp.square(self._anchor_score()) / 2
        larger = lift + jnp.log1p(-jnp.exp(smaller - lift))
        is_above = is_after | ((z > 0) & ~is_before)
        return Tails(smaller, larger).swapped(is_above).nan_unless(self.scale > 0)

    def rough_quantile(self, log_tail: Array, is_above: Bool[Array, "..."]) -> Array:
        """The point with this smaller tail. Its distance from the anchor is right to 2%."""
        z = jnp.abs(self._anchor_score())
        near = -ndtri(jnp.exp(log_tail - z * z / 2)) - z
        fall = -jnp.log(z + 1 / z) - LOG_TWO_PI / 2 - log_tail
        distance = jnp.where(z < _NEAR, near, 2 * fall / (z + jnp.sqrt(z * z + 2 * fall)))
        return self.anchor + self.scale * jnp.where(is_above, distance, -distance)

    def _anchor_score(self) -> Array:
        return (self.anchor - self.loc) / self.scale

    def _log_height(self, x: Array) -> Array:
        distance = (x - self.anchor) / self.scale
        return -distance * (distance / 2 + self._anchor_score()) - LOG_TWO_PI / 2


def _log_mills_ratio(z: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The standard normal's upper tail over its density, for `z >= 0`."""
    switch, terms = (12.0, 18) if z.dtype == jnp.float64 else (6.0, 10)
    is_far = z > switch
    near, far = jnp.where(is_far, 0, z), jnp.where(is_far, z, switch)
    odd_factorials = [float(math.prod(range(1, 2 * j, 2))) for j in range(terms)]
    series = polynomial(odd_factorials, -jnp.square(1 / far)) / far
    direct = erfc(near * 0.5**0.5) * jnp.exp(near * near / 2) * (math.pi / 2) ** 0.5
    return jnp.log(jnp.where(is_far, series, direct))
