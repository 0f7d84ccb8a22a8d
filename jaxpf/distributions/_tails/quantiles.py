"""The quantiles of a law within an interval, which is how a truncated law is drawn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxpf._jax.derivatives import autodiff
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.distributions._tails import laws
from jaxpf.distributions._tails.interface import Tails
from jaxpf.distributions._tails.normal import AnchoredNormal


def quantile(d: Distribution, low: Array | None, high: Array | None, level: Tails) -> Array:
    """The point that parts the mass of `(low, high]` as `level` says. NaN, or -1, with no mass."""
    if laws.is_count(d):
        return _of_count(d, low, high, level)
    if isinstance(d, AnchoredNormal):
        x = _of_normal(d, low, high, level)
    elif type(d) in laws.SYMMETRIC:
        target = _target(d, low, high, level)
        z = laws.SYMMETRIC[type(d)][1](target.log_tail)
        x = d.loc + d.scale * jnp.where(target.is_above, z, -z)
    else:
        target = _target(d, low, high, level)
        x = _first_float(_has_passed(d, target), target.log_tail)
        x = _moving(d, target, jnp.where(jnp.isfinite(target.log_tail), x, jnp.nan))
    return _inside(lax.stop_gradient(x), low, high) + autodiff.derivative_of(x)


class _Target(NamedTuple):
    """The law's own smaller tail at the quantile, and whether that is the upper one."""

    log_tail: Array
    is_above: Bool[Array, "..."]

    def miss(self, d: Distribution, x: Array) -> tuple[Array, Array]:
        """A gap that rises through zero at the quantile, and the same tail at `x`."""
        tail = laws.log_tails(d, x).swapped(self.is_above).below
        return jnp.where(self.is_above, self.log_tail - tail, tail - self.log_tail), tail


def _of_count(d: Distribution, low: Array | None, high: Array | None, level: Tails) -> Array:
    target, largest = _target(d, low, high, level), jnp.iinfo(jnp.result_type(int)).max
    top = jnp.full(target.log_tail.shape, largest, int)
    x = _first(_has_passed(d, target), -top, top)
    x = x if low is None else jnp.maximum(x, (low + 1).astype(int))
    x = x if high is None else jnp.minimum(x, high.astype(int))
    return jnp.where(jnp.isfinite(target.log_tail) & (x < largest), x, -1)


def _of_normal(d: AnchoredNormal, low: Array | None, high: Array | None, level: Tails) -> Array:
    """As a distance from the anchor, which keeps its digits however small the scale."""
    certain, is_certain = jnp.clip(d.loc, low, high), d.scale == 0
    loc, low, high = jax.tree.map(lambda x: x - d.anchor, (d.loc, low, high))
    shifted = AnchoredNormal(loc, jnp.where(is_certain, 1, d.scale), jnp.zeros_like(d.anchor))
    target = _target(shifted, low, high, level)
    law, aim = autodiff.stop_gradient((shifted, target))
    x = law.rough_quantile(*aim)
    for _ in range(3 if x.dtype == jnp.float64 else 1):
        gap, tail = aim.miss(law, x)
        x -= gap * jnp.exp(tail - law.log_prob(x))
    return jnp.where(is_certain, certain, d.anchor + _moving(shifted, target, x))


def _moving(d: Distribution, target: _Target, x: Array) -> Array:
    """The quantile `x`, with its first three derivatives. Each Newton step doubles their number."""
    x = lax.stop_gradient(x)
    for _ in range(2):
        gap, tail = target.miss(d, x)
        step = autodiff.derivative_of(gap) * jnp.exp(tail - laws.log_density(d, x))
        x -= autodiff.derivative_of(step)
    return x


def _has_passed(d: Distribution, target: _Target) -> Callable[[Array], Bool[Array, "..."]]:
    d, target = autodiff.stop_gradient((d, target))

    def has_passed(x: Array) -> Bool[Array, "..."]:
        gap = target.miss(d, x)[0]
        # The search starts at the ends of the number line, where a standard score may overflow.
        return jnp.where(jnp.isnan(gap), x > 0, gap >= 0)

    return has_passed


def _target(d: Distribution, low: Array | None, high: Array | None, level: Tails) -> _Target:
    start, end = (
        laws.log_tails(d, jnp.asarray(infinity) if x is None else x)
        for x, infinity in ((low, -jnp.inf), (high, jnp.inf))
    )
    below, above = (
        jnp.logaddexp(level.above + at_start, level.below + at_end)
        for at_start, at_end in zip(start, end, strict=True)
    )
    return _Target(jnp.where(above < below, above, below), above < below)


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
