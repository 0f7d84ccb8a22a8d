"""The negative binomial distribution."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real
from numpyro.distributions import constraints

from jaxpf._jax.programs import declarations
from jaxpf.distributions._counts.gamma_draw import standard_gamma
from jaxpf.distributions._counts.interface import ScalarCount, along_path, restrict
from jaxpf.distributions._counts.poisson import poisson_from_words
from jaxpf.distributions._counts.precision import (
    Whole,
    align,
    as_count,
    as_floats,
    is_count,
    known_size,
)
from jaxpf.distributions._counts.saddle_point import (
    deviance,
    log_or_minus_inf,
    poisson_log_mass,
    stirling_error,
)
from jaxpf.distributions._tails.incomplete import beta_tails
from jaxpf.distributions._tails.interface import Tails

# Indistinguishable from infinity, but with a square that float32 can hold.
_MAX_CONCENTRATION = 1e18


class NegativeBinomial(ScalarCount):
    """A count with this `mean`, and variance `mean + mean² / concentration`.

    The usual model for reported cases. It is a Poisson count whose rate is gamma distributed, and
    becomes `Poisson(mean)` as the concentration goes to infinity. Draws share `Poisson`'s error.

    **This is NumPyro's `NegativeBinomial2`.** NumPyro's `NegativeBinomial(total_count, probs)` is
    `NegativeBinomialProbs` here, or `NegativeBinomialLogits`.
    """

    arg_constraints = {  # noqa: RUF012
        "mean": constraints.nonnegative,
        "concentration": constraints.positive,
    }
    pytree_data_fields = ("_mean", "concentration")
    _support = constraints.nonnegative_integer

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        if cls is NegativeBinomial and kwargs.keys() & {"total_count", "probs", "logits"}:
            raise TypeError(
                "jaxpf's NegativeBinomial takes (mean, concentration), unlike NumPyro's. Use "
                "NegativeBinomialProbs(total_count, probs) or NegativeBinomialLogits(total_count, "
                "logits) for NumPyro's arguments."
            )
        return super().__new__(cls)

    def __init__(self, mean: ArrayLike, concentration: ArrayLike, *, validate_args: bool = False):
        self._mean, self.concentration = align(*as_floats(mean, concentration))
        self._known_size = known_size(mean)
        shape = jnp.broadcast_shapes(self._mean.shape, self.concentration.shape)
        super().__init__(shape, validate_args=validate_args)

    def _sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Int[Array, "..."]:
        shape = self.shape(sample_shape)
        words = jax.random.bits(jax.random.split(jax.random.clone(key))[1], shape, jnp.uint32)
        return poisson_from_words(
            words, _rate(key, shape, *lax.stop_gradient((self._mean, self.concentration)))
        )

    @declarations.smooth
    def _follow(self, key: PRNGKeyArray, counts: Float[Array, "..."], largest: int) -> Array:
        """Exactly through the gamma draw, whose skew does not fade as the count grows."""
        rate = _rate(key, counts.shape, self._mean, self.concentration)
        return along_path(counts, rate, rate)

    @declarations.smooth
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        return _log_prob(*align(as_count(value), self._mean, self.concentration))

    @declarations.smooth
    def _tails_before(self, count: Whole) -> Tails:
        a, mean, r = align(count.rounded, self._mean, self.concentration)
        r = jnp.minimum(r, _MAX_CONCENTRATION)
        excess = count.excess_over(mean) / (1 + mean / r)
        tails = beta_tails(a, r, log_or_minus_inf(mean) - jnp.log(r), excess)
        return tails.swapped(True).nan_unless((mean >= 0) & (r > 0))

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return jnp.broadcast_arrays(self._mean, self.concentration)[0]

    @property
    def variance(self) -> Float[Array, "*batch"]:
        return self._mean * (1 + self._mean / self.concentration)


def _rate(key: PRNGKeyArray, shape: tuple[int, ...], mean: Array, r: Array) -> Float[Array, "..."]:
    mean, r = (
        lax.broadcast_to_rank(x, len(shape)) for x in (mean, jnp.minimum(r, _MAX_CONCENTRATION))
    )
    rate = mean * (standard_gamma(jax.random.split(jax.random.clone(key))[0], r, shape) / r)
    return jnp.where(mean >= 0, rate, jnp.nan)


@jax.jit
def _log_prob(value: Real[Array, "..."], mean: Array, r: Array) -> Float[Array, "..."]:
    """A binomial mass in disguise: `value` successes and `r` failures, at odds `mean / r`."""
    defined = (mean >= 0) & (r > 0) & ~jnp.isnan(value)
    possible = is_count(value) & jnp.isfinite(mean)
    count = Whole.of(jnp.where(is_count(value), value, 0), mean.dtype)
    k, r = count.rounded, jnp.minimum(r, _MAX_CONCENTRATION)
    mean = jnp.where(jnp.isfinite(mean), mean, 1.0)

    excess = count.excess_over(mean) / (1 + mean / r)
    log_growth = jnp.log1p(k / r)
    log_ratio = jnp.log1p(mean / r) - log_growth
    log_mass = (
        poisson_log_mass(k, excess, log_or_minus_inf(mean) - log_ratio)
        - deviance(r, -excess, log_ratio)
        + (stirling_error(r + k) - stirling_error(r) - log_growth / 2)
    )
    return restrict(log_mass, possible, defined)
