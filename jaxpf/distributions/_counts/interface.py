"""What the count distributions share."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real
from numpyro.distributions import Distribution

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff, primitives
from jaxpf._jax.programs import declarations
from jaxpf._jax.random import marked_draws
from jaxpf.distributions._counts.precision import Whole, align, as_total, check_fits, is_count
from jaxpf.distributions._tails.interface import HasTails, Tails


class CountDistribution(Distribution):
    """A distribution over whole numbers, whose draws have no exact path derivative."""

    _known_size: float = 0.0
    """The largest total or mean, if it was given as a plain number. It is no part of the pytree."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "..."]:
        """Draws of the default integer type.

        One that this type cannot hold raises `OverflowError`. Traced code cannot raise, so there it
        is -1, as is a draw with an invalid parameter. A filter that meets one reports a failure.
        """
        what = f"A draw from this {type(self).__name__}"
        check_fits(self._known_size, what)
        draws = marked_draws.scored_draw(
            lambda key: self._sample(key, tuple(sample_shape)), self, key
        )
        if not trees.is_traced((draws, self)) and jnp.any(draws < 0):
            # With valid parameters, the only way to fail is to overflow.
            is_valid = ~jnp.isnan(self.log_prob(jnp.zeros_like(draws)))
            has_failed = (draws < 0).reshape(*is_valid.shape, -1).any(axis=-1)
            check_fits(jnp.inf if jnp.any(is_valid & has_failed) else 0, what)
        return draws

    @declarations.smooth
    def rsample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """The counts of `sample` as floats, with the derivative of `mean + sd * z` at their `z`.

        For loosely observed counts in the hundreds and above, this gradient has far less variance
        than the score that `sample` gets, and a small **bias**.

        A draw is NaN if a parameter is invalid, or if a count is too large for its floating type to
        hold exactly.
        """
        counts = autodiff.stop_gradient(self._sample(key, tuple(sample_shape)))
        dtype = self.mean.dtype
        largest = 2 ** (jnp.finfo(dtype).nmant + 1)
        floats = jnp.where(
            (counts < 0) | (counts.astype(dtype) >= largest), jnp.nan, counts.astype(dtype)
        )
        return self._follow(key, floats, largest)

    def _follow(self, key: PRNGKeyArray, counts: Float[Array, "..."], largest: int) -> Array:
        return along_path(counts, self.mean, self.variance)

    def is_invalid_draw(self, value: Int[Array, "..."]) -> Bool[Array, "..."]:
        """An integer cannot be NaN, so this is how a filter learns that a draw failed."""
        return value < 0

    def _sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Int[Array, "..."]:
        raise NotImplementedError


class ScalarCount(HasTails, CountDistribution):
    """A single count, which has tails."""

    def log_tails(self, value: ArrayLike) -> Tails:
        count = jnp.floor(as_total(value))
        count, mean = align(count, self.mean)
        whole = Whole.of(lax.stop_gradient(jnp.where(is_count(count), count, 0)), mean.dtype)
        tails = self._tails_before(Whole(whole.high, whole.low + 1))
        is_defined = ~jnp.isnan(tails.below) & ~jnp.isnan(count)
        return tails.at_ends(count < 0, jnp.isinf(count)).nan_unless(is_defined)

    def _tails_before(self, count: Whole) -> Tails:
        """`log P(X < count)` and its complement, for `count >= 1`. NaN for bad parameters."""
        raise NotImplementedError


def along_path(counts: Array, mean: Array, variance: Array) -> Float[Array, "..."]:
    """`counts`, which move with their mean and variance so as to keep their standard score."""
    return _ALONG_PATH.bind(
        *align(counts, mean.astype(counts.dtype), variance.astype(counts.dtype))
    )


def _in_variance(dv: Array, out: Array, counts: Array, mean: Array, variance: Array) -> Array:
    is_spread = variance > _LEAST_VARIANCE
    return dv * jnp.where(is_spread, (out - mean) / (2 * jnp.where(is_spread, variance, 1)), 0)


_LEAST_VARIANCE = 1e-12
_ALONG_PATH = primitives.elementwise(
    "count_path",
    lambda counts, *_: counts,
    lambda dx, *_: dx,
    lambda dm, out, *_: jnp.broadcast_to(dm, out.shape),
    _in_variance,
)


def slope_in_total(
    total: Real[Array, "..."], leavers: Array, log_stay: Array
) -> Float[Array, "..."]:
    """Zero, with the derivative of a binomial log-mass in a total that `rsample` has moved."""
    if not jnp.issubdtype(total.dtype, jnp.floating):
        return jnp.zeros_like(log_stay)
    total, leavers, log_stay = align(
        total.astype(log_stay.dtype), leavers.astype(log_stay.dtype), log_stay
    )
    change = autodiff.derivative_of(total)
    is_possible = (leavers <= total) & (leavers >= 0) & jnp.isfinite(log_stay)
    # A difference of digamma functions, at the midpoint, which is right to second order.
    share = jnp.where(is_possible, leavers, 0) / jnp.maximum(total - change / 2 + 0.5, 0.5)
    return autodiff.derivative_of(change * jnp.where(is_possible, log_stay - jnp.log1p(-share), 0))


def restrict(
    log_prob: Float[Array, "*batch"],
    possible: Bool[Array, "*batch"],
    defined: Bool[Array, "*batch"],
) -> Float[Array, "*batch"]:
    """-inf where the value is not possible, and NaN where the question is not defined."""
    return jnp.where(defined, jnp.where(possible, log_prob, -jnp.inf), jnp.nan)


def as_integer(count: Real[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The count in the default integer type, or a negative number if it has no such form."""
    integer = count.astype(int)
    if jnp.issubdtype(count.dtype, jnp.integer):
        return jnp.where(integer.astype(count.dtype) == count, integer, -1)
    fits = (count == jnp.floor(count)) & (jnp.abs(count) < 2.0 ** (jnp.iinfo(integer).bits - 1))
    return jnp.where(fits, integer, -1)
