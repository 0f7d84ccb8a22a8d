"""Applies a function to each particle, with a derivative that sees the function's jumps.

A particle that moves across a threshold changes an indicator's mean, but no path shows it. So the
slope is that of the function blurred by a little noise, which shrinks as the sample grows.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf import _errors
from jaxpf._jax import continuity, trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.derivatives.watching import History

# The noise, in standard deviations of the sample, times the fifth root of its size.
_BLUR = 0.5
_PARTICLES = "the particles"  # It sorts after the names of what a function closes over.


def mapped(
    fn: Callable[[PyTree], PyTree], particles: PyTree, log_weights: Float[Array, "*time particles"]
) -> PyTree:
    rank, batched = log_weights.ndim, fn
    for _ in range(rank):
        batched = jax.vmap(batched)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[rank:], x.dtype), particles)
    analysis = continuity.read_sample(fn, one, _PARTICLES)
    if not trees.is_traced(particles) and not analysis.closed_over:
        return batched(particles)
    is_blurred = any(_PARTICLES in found.sources for found in analysis.jumps)
    out = _blurred(batched, particles, jnp.exp(log_weights)) if is_blurred else batched(particles)
    has_floats_alone = all(map(eqx.is_inexact_array, jax.tree.leaves(out)))

    def judge(history: History) -> tuple[()]:
        # A filter's own particles mostly stand still, and then all is well. So those only warn.
        for found, source in continuity.crossed(analysis, history):
            fault = continuity.explained("This summary", found, "in its argument", len(history))
            if source != _PARTICLES and found.is_certain:
                raise ValueError(f"{fault} Smooth it, as with jax.nn.sigmoid.")
            if source != _PARTICLES or len(history) > 1:
                _errors.warn(fault)
            elif not has_floats_alone:
                _errors.warn(f"{fault} Use expectation(), or return floats, to have it counted.")
        return ()

    return continuity.under_watch(out, analysis.closed_over | {_PARTICLES: particles}, judge)


def _blurred(batched: Callable[[PyTree], PyTree], particles: PyTree, weights: Array) -> PyTree:
    floats, rest = eqx.partition(particles, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(floats)
    shifts, slope, is_at_edge, moving = (
        [],
        jnp.zeros_like(weights),
        jnp.zeros_like(weights, bool),
        [],
    )
    for i, x in enumerate(leaves):
        shift, share, overshoots = _noise(*autodiff.stop_gradient((x, weights)), i)
        entries = tuple(range(weights.ndim, x.ndim))
        slope += jnp.sum(jnp.nan_to_num(share) * autodiff.derivative_of(x), entries).astype(
            slope.dtype
        )
        is_at_edge |= overshoots.any(entries)
        shifts.append(shift)
        moving.append(autodiff.differentiate_if(jnp.isnan(share), x))

    def at(values: list[Array]) -> PyTree:
        return batched(eqx.combine(jax.tree.unflatten(structure, values), rest))

    def with_slope(value: Array, above: Array, below: Array) -> Array:
        if not eqx.is_inexact_array(value):
            return value
        # A jump at the edge of the sample is seen from one side only.
        change = (above - below) * trees.align(jnp.where(is_at_edge, 1, 0.5), value).astype(
            value.dtype
        )
        change = autodiff.stop_gradient(jnp.where(jnp.isfinite(change), change, 0))
        return value + change * trees.align(slope, value).astype(value.dtype)

    sides = (
        at([autodiff.stop_gradient(x) + sign * d for x, d in zip(leaves, shifts, strict=True)])
        for sign in (1, -1)
    )
    return jax.tree.map(with_slope, at(moving), *sides)


def _noise(x: Array, weights: Array, number: int) -> tuple[Array, Array, Bool[Array, "..."]]:
    """A shift for each entry, the same over its variance, and whether it leaves the sample's range.

    Whole numbers stay whole. An entry that sits on the edge, as a clipped one does, is not shifted,
    and has NaN for the second.
    """
    axis, size = weights.ndim - 1, weights.shape[-1]
    w = jnp.broadcast_to(trees.align(weights, x), x.shape).astype(x.dtype)
    over = {"axis": axis, "keepdims": True, "where": w > 0}
    spread = jnp.sqrt(jnp.sum(w * (x - jnp.sum(w * x, **over)) ** 2, **over))
    shift = (
        _BLUR * size**-0.2 * spread * jax.random.normal(jax.random.key(number), x.shape, x.dtype)
    )
    shift = jnp.where(jnp.all(x == jnp.round(x), **over), jnp.round(shift), shift)
    room = jnp.minimum(
        x - jnp.min(x, initial=jnp.inf, **over), jnp.max(x, initial=-jnp.inf, **over) - x
    )
    share = jnp.where(room > 0, shift / jnp.mean(shift**2, axis, keepdims=True), jnp.nan)
    return jnp.where(room > 0, shift, 0), share, (room > 0) & (jnp.abs(shift) > room)
