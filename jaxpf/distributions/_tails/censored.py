"""Censored readings, with NumPyro's names, arguments and leaves, that hold far from the limit.

A draw from any of these is the base's own, which nothing has censored.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpf.distributions._counts.precision import as_total
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.distributions._reading.masked import detached_where
from jaxpf.distributions._tails import intervals, laws


class Censored:
    """A law whose values are limits, which need not lie in its support."""

    base_dist: Any
    log_prob: Any


class LeftCensoredDistribution(Censored, nd.LeftCensoredDistribution):
    """A reading of `base_dist`. Where `censored`, it says only that `X <= value`."""

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        x = _as_reading(self.base_dist, value)
        tails = laws.log_tails(self.base_dist, x)
        return _unless_exact(~self.censored, self.base_dist, x, tails.below)


class RightCensoredDistribution(Censored, nd.RightCensoredDistribution):
    """A reading of `base_dist`. Where `censored`, it says only that `X > value`.

    So a count of "10 or more" is censored at 9.
    """

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        x = _as_reading(self.base_dist, value)
        tails = laws.log_tails(self.base_dist, x)
        return _unless_exact(~self.censored, self.base_dist, x, tails.above)


class IntervalCensoredDistribution(Censored, nd.IntervalCensoredDistribution):
    """A pair `(low, high)`, which says that `low < X <= high`. Equal ends are an exact reading.

    Where `left_censored`, `low` is not read, and where `right_censored`, `high` is not. Where both
    are true, the pair says that `X` lies outside the interval.
    """

    def ends(self, value: ArrayLike) -> Float[Array, "... 2"]:
        """The pair, with a copy of the other end in place of one that is not read."""
        value = jnp.asarray(value)
        if value.shape[-1:] != (2,):
            raise ValueError(
                f"An interval is a pair (low, high), but the value has shape {value.shape}."
            )
        low, high = value[..., 0], value[..., 1]
        only_high, only_low = self._one_sided()
        return jnp.stack([jnp.where(only_high, high, low), jnp.where(only_low, low, high)], -1)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        base, is_outside = self.base_dist, self.left_censored & self.right_censored
        low, high = jnp.unstack(_as_reading(base, self.ends(value)), axis=-1)
        is_exact = (low == high) & ~self.left_censored & ~self.right_censored
        start, end = (jnp.floor(x) if laws.is_count(base) else x for x in (low, high))
        before, after = laws.log_tails(base, start), laws.log_tails(base, end)
        inside = intervals.log_mass_between(base, start, end, before, after)
        log_mass = jnp.select(
            [*self._one_sided(), is_outside],
            [after.below, before.above, jnp.logaddexp(before.below, after.above)],
            inside,
        )
        return _unless_exact(is_exact, base, low, jnp.where(high < low, jnp.nan, log_mass))

    def _one_sided(self) -> tuple[Array, Array]:
        left, right = self.left_censored, self.right_censored
        return left & ~right, right & ~left


def _as_reading(d: Distribution, value: ArrayLike) -> Array:
    value = as_total(value)
    return value if laws.is_count(d) or value.dtype.kind == "f" else value.astype(float)


def _unless_exact(
    is_exact: Bool[Array, "..."], d: Distribution, x: Array, log_mass: Array
) -> Float[Array, "..."]:
    # The density at a limit is not used, but if infinite it would still spoil the derivative.
    is_exact, log_mass = jnp.broadcast_arrays(is_exact, log_mass)
    d = detached_where(~is_exact, d, shared=True)
    log_density = laws.log_density(d, jnp.where(jnp.isinf(x), laws.inner_point(d, x), x))
    return jnp.where(is_exact, jnp.where(jnp.isinf(x), -jnp.inf, log_density), log_mass)
