"""The mass that a law gives to an interval, and the quantiles within one."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpf._jax import autodiff, declarations
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.distributions._tails import laws
from jaxpf.distributions._tails.interface import Tails, log_complement
from jaxpf.distributions._tails.normal import AnchoredNormal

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


@declarations.smooth
def quantile(d: Distribution, low: Array | None, high: Array | None, level: Tails) -> Array:
    """The point that parts the interval's mass as `level` says. NaN, or -1, if there is no mass."""
    target, is_above = _target(d, low, high, level)
    target_now, d_now = autodiff.stop_gradient((target, d))

    def miss(d: Distribution, target: Array, x: Array) -> tuple[Array, Array]:
        """Rises through zero at the quantile. The second value is the tail."""
        tail = laws.log_tails(d, x).swapped(is_above).below
        return jnp.where(is_above, target - tail, tail - target), tail

    def newton_step(d: Distribution, target: Array, x: Array) -> Array:
        gap, tail = miss(d, target, x)
        return gap * jnp.exp(tail - laws.log_density(d, x))

    def has_passed(x: Array) -> Bool[Array, "..."]:
        gap = miss(d_now, target_now, x)[0]
        # The search starts at the ends of the number line, where a standard score may overflow.
        return jnp.where(jnp.isnan(gap), x > 0, gap >= 0)

    if laws.is_count(d):
        largest = jnp.iinfo(jnp.result_type(int)).max
        x = _first(has_passed, jnp.full(target.shape, -largest), jnp.full(target.shape, largest))
        x = x if low is None else jnp.maximum(x, jnp.asarray(low + 1).astype(int))
        x = x if high is None else jnp.minimum(x, high.astype(int))
        return jnp.where(jnp.isfinite(target) & (x < largest), x, -1)
    if isinstance(d_now, AnchoredNormal):
        x = d_now.rough_quantile(target_now, is_above)
        for _ in range(3 if x.dtype == jnp.float64 else 1):
            x -= newton_step(d_now, target_now, x)
    elif type(d) in laws.SYMMETRIC:
        z = laws.SYMMETRIC[type(d)][1](target_now)
        x = d_now.loc + d_now.scale * jnp.where(is_above, z, -z)
    else:
        x = _first_float(has_passed, target_now)
    x = jnp.where(jnp.isfinite(target_now), _inside(x, low, high), jnp.nan)
    # The value is found. Each step doubles the number of its derivatives that are right.
    for _ in range(2):
        x -= autodiff.derivative_of(newton_step(d, target, x))
    return x


def _target(
    d: Distribution, low: Array | None, high: Array | None, level: Tails
) -> tuple[Array, Bool[Array, "..."]]:
    """The law's own smaller tail at the quantile, and whether that is the upper one."""
    start, end = (
        laws.log_tails(d, jnp.asarray(infinity) if x is None else x)
        for x, infinity in ((low, -jnp.inf), (high, jnp.inf))
    )
    below, above = (
        jnp.logaddexp(level.above + at_start, level.below + at_end)
        for at_start, at_end in zip(start, end, strict=True)
    )
    return jnp.where(above < below, above, below), above < below


def _inside(x: Array, low: Array | None, high: Array | None) -> Array:
    """Off the bounds, where rounding may have put it, and where its logarithm may be infinite."""
    info = jnp.finfo(x.dtype)

    def inwards(bound: Array, sign: int) -> Array:
        size = jnp.clip(jnp.abs(bound) * info.eps, info.tiny, info.max)
        return lax.stop_gradient(bound + sign * size).astype(x.dtype)

    x = x if low is None else jnp.maximum(x, inwards(low, 1))
    return x if high is None else jnp.minimum(x, inwards(high, -1))


def _first(holds: Callable[[Array], Array], low: Int[Array, "..."], high: Array) -> Array:
    """By bisection, the least integer in `(low, high]` from which on a condition holds."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low | high) - ((low ^ high) >> 1)  # The mean, rounded up, with no overflow.
        is_enough = holds(middle)
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    return lax.fori_loop(0, jnp.iinfo(low.dtype).bits, halve, (low, high))[1]


def _first_float(holds: Callable[[Array], Array], like: Array) -> Array:
    """The same among all floats, which are in the order of their bits."""
    info = jnp.finfo(like.dtype)

    def as_float(rank: Array) -> Array:
        size = jnp.maximum(lax.bitcast_convert_type(jnp.abs(rank), like.dtype), info.tiny)
        return jnp.where(rank < 0, -size, size)

    top = lax.bitcast_convert_type(jnp.full_like(like, info.max), f"int{info.bits}")
    return as_float(_first(lambda rank: holds(as_float(rank)), -top, top))
