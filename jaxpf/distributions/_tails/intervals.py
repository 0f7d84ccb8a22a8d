"""The mass that a law gives to an interval."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpf._jax.programs import declarations
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.distributions._tails import laws
from jaxpf.distributions._tails.interface import Tails, log_complement

# An interval with less than this share of its tail would lose digits as a difference of two tails.
_NARROW = {4: 0.03, 8: 1e-4}
# Three nodes integrate a density that changes by no more than this share.
_FLAT = 0.1


@declarations.smooth
def log_mass(d: Distribution, low: Array | None, high: Array | None) -> Float[Array, "..."]:
    """`log P(low < X <= high)`. An end that is `None` is open, and costs nothing."""
    if low is None or high is None:
        return laws.log_tails(d, high).below if low is None else laws.log_tails(d, low).above  # pyright: ignore[reportArgumentType]
    return log_mass_between(d, low, high, laws.log_tails(d, low), laws.log_tails(d, high))


@declarations.smooth
def log_mass_between(d: Distribution, low: Array, high: Array, start: Tails, end: Tails) -> Array:
    """The same, given the tails at both ends."""
    is_above = start.above < end.below
    whole = jnp.where(is_above, start.above, end.below)
    beyond = jnp.where(is_above, end.above, start.below)
    log_share = beyond - jnp.where(whole == -jnp.inf, 0, whole)
    difference = jnp.where(high <= low, -jnp.inf, whole + log_complement(log_share))
    if laws.is_count(d):
        return difference
    is_narrow = (log_share > -_NARROW[whole.dtype.itemsize]) & (low < high)
    is_narrow &= jnp.isfinite(high - low)
    origin = jnp.where(is_narrow, low, laws.inner_point(d, low))
    integral, is_flat = _integrated(d, origin, jnp.where(is_narrow, high - low, 0))
    return jnp.where(is_narrow & is_flat, integral, difference)


def _integrated(d: Distribution, start: Array, width: Array) -> tuple[Array, Bool[Array, "..."]]:
    """The log-mass by Gauss's rule of three nodes, and whether that is to be trusted."""
    left, middle, right = (
        laws.log_density(d, start + width * (0.5 + side * 0.15**0.5)) for side in (-1, 0, 1)
    )
    is_flat = jnp.maximum(jnp.abs(left - middle), jnp.abs(right - middle)) < _FLAT
    sides = sum(jnp.exp(jnp.where(is_flat, side - middle, 0)) for side in (left, right))
    return middle + jnp.log(jnp.where(width > 0, width, 1) * (8 + 5 * sides) / 18), is_flat
