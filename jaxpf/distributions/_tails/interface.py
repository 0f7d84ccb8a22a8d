"""Both tails of a law at a point. Neither can be had from the other once that has rounded to 1."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float


class Tails(NamedTuple):
    """`log P(X <= x)` and `log P(X > x)`."""

    below: Float[Array, "*batch"]
    above: Float[Array, "*batch"]

    @classmethod
    def of(cls, log_tail: Array, is_above: Bool[ArrayLike, "..."]) -> "Tails":
        """From one of them, which should be the smaller."""
        return cls(log_tail, log_complement(log_tail)).swapped(is_above)

    def swapped(self, where: Bool[ArrayLike, "..."]) -> "Tails":
        below, above = self
        return Tails(jnp.where(where, above, below), jnp.where(where, below, above))

    def at_ends(self, is_before: Bool[Array, "..."], is_after: Bool[Array, "..."]) -> "Tails":
        """Overwritten where the point lies before all the mass, or else after it."""
        return Tails(
            jnp.where(is_before, -jnp.inf, jnp.where(is_after, 0, self.below)),
            jnp.where(is_before, 0, jnp.where(is_after, -jnp.inf, self.above)),
        )

    def nan_unless(self, is_defined: Bool[Array, "..."]) -> "Tails":
        return Tails(*(jnp.where(is_defined, tail, jnp.nan) for tail in self))


class HasTails:
    """A distribution function, and its two tails as logarithms that never underflow."""

    def log_tails(self, value: ArrayLike) -> Tails:
        """`log_cdf` and `log_sf`, at the cost of one."""
        raise NotImplementedError

    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        """`P(X <= value)`."""
        return jnp.exp(self.log_cdf(value))

    def log_cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        """`log P(X <= value)`."""
        return self.log_tails(value).below

    def log_sf(self, value: ArrayLike) -> Float[Array, "..."]:
        """`log P(X > value)`."""
        return self.log_tails(value).above


def log_complement(log_p: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`log(1 - p)`."""
    is_large, is_all = log_p > -math.log(2), log_p >= 0
    large = jnp.log(-jnp.expm1(jnp.where(is_large & ~is_all, log_p, -1)))
    small = jnp.log1p(-jnp.exp(jnp.where(is_large, -1, log_p)))
    return jnp.where(is_all, -jnp.inf, jnp.where(is_large, large, small))
