"""What the count distributions share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Real
from numpyro.distributions import Distribution

from jaxpf._jax import marked_draws


class CountDistribution(Distribution):
    """A distribution over whole numbers, whose draws have no path derivative."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "..."]:
        """Draws of the default integer type: -1 if a parameter is invalid or the draw overflows."""
        return marked_draws.scored_draw(
            lambda key: self._sample(key, tuple(sample_shape)), self, key
        )

    def is_invalid_draw(self, value: Int[Array, "..."]) -> Bool[Array, "..."]:
        """An integer cannot be NaN, so this is how a filter learns that a draw failed."""
        return value < 0

    def _sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Int[Array, "..."]:
        raise NotImplementedError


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
