"""The Poisson distribution."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real, UInt32
from numpyro.distributions import constraints

from jaxpf._jax.programs import declarations
from jaxpf._jax.trees import computed_once
from jaxpf.distributions._counts.interface import ScalarCount, restrict
from jaxpf.distributions._counts.inversion import invert
from jaxpf.distributions._counts.precision import (
    Whole,
    align,
    as_count,
    as_floats,
    is_count,
    known_size,
)
from jaxpf.distributions._counts.saddle_point import log_or_minus_inf, poisson_log_mass
from jaxpf.distributions._tails.incomplete import gamma_tails
from jaxpf.distributions._tails.interface import Tails


class Poisson(ScalarCount):
    """The number of independent events that happen, when `rate >= 0` are expected.

    Its variance equals its mean. Reported counts usually vary more: see `NegativeBinomial`.
    Draws are approximate above a rate of 8.5, to within 1e-4 in total variation.
    """

    arg_constraints = {"rate": constraints.nonnegative}  # noqa: RUF012
    _support = constraints.nonnegative_integer

    def __init__(self, rate: ArrayLike, *, validate_args: bool = False):
        (self.rate,) = as_floats(rate)
        self._known_size = known_size(rate)
        super().__init__(self.rate.shape, validate_args=validate_args)

    def _sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Int[Array, "..."]:
        words = jax.random.bits(key, self.shape(sample_shape), jnp.uint32)
        return poisson_from_words(words, lax.stop_gradient(self.rate))

    @declarations.smooth
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        return _log_prob(as_count(value), self.rate)

    @declarations.smooth
    def _tails_before(self, count: Whole) -> Tails:
        """Fewer than `count` events have happened if the wait for that many is not yet over."""
        a, rate = align(count.rounded, self.rate)
        return gamma_tails(a, rate, count.excess_over(rate)).swapped(True).nan_unless(rate >= 0)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return self.rate

    @property
    def variance(self) -> Float[Array, "*batch"]:
        return self.rate


@jax.jit
def poisson_from_words(words: UInt32[Array, "*shape"], rate: Float[Array, "..."]) -> Array:
    """One draw for each random word."""
    words, rate = align(words, computed_once(rate))
    return jnp.where(rate >= 0, invert(words, rate, None), -1)


@jax.jit
def _log_prob(value: Real[Array, "..."], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    value, rate = align(value, rate)
    defined = (rate >= 0) & ~jnp.isnan(value)
    count = Whole.of(jnp.where(is_count(value), value, 0), rate.dtype)
    mean = jnp.where(jnp.isfinite(rate), rate, 1.0)
    log_mass = poisson_log_mass(count.rounded, count.excess_over(mean), log_or_minus_inf(mean))
    return restrict(log_mass, is_count(value) & jnp.isfinite(rate), defined)
