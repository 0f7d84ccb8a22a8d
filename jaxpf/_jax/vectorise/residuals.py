"""Keeps unusable particles out of a backward pass, while a whole batch shares a network's weights.

A gate on the weights would give each member of a `vmap` its own copy of them, and of their
gradient. So the gates go on the residuals, which are what the backward pass multiplies by. Where
those are finite, a zero cotangent gives zero. No value changes, so one pass is enough.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.programs.jaxprs import Atom, Program
from jaxpf._jax.speed.batching import split_tangents
from jaxpf._jax.vectorise import columns

T = TypeVar("T")


class Gated(NamedTuple, Generic[T]):
    """What one particle's code gives."""

    out: T
    is_usable: Bool[Array, ""]
    sides: tuple[PyTree, ...] = ()
    """What it has selected between. No other work may read what went into them."""
    is_taken: tuple[Bool[Array, ""], ...] = ()


def vmap(fn: Callable[..., Gated[T]], weights: PyTree, *given: PyTree) -> T:
    """The `out` of `jax.vmap(fn)(*given)`. The caller must cut the unusable ones' derivatives.

    Args:
        weights: arrays that `fn` closes over, and that are never gated.
    """
    given = columns.joined(given)
    program, consts, shapes = jaxprs.traced(fn, *trees.index(given, 0))
    program = jaxprs.live(program)
    is_weight = [any(x is w for w in jax.tree.leaves(weights)) for x in consts]

    def whole(operands: list[Array]) -> Gated[T]:
        return jax.tree.structure(shapes).unflatten(jax.core.eval_jaxpr(program, [], *operands))

    def plain(operands: list[Array]) -> Gated[T]:
        return Gated(*whole(operands)[:2])

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Gated[T], Gated[T]]:
        moving, fixed, directions = split_tangents(primals[0], tangents[0])
        found, linear = jax.linearize(lambda moving: whole(eqx.combine(moving, fixed)), moving)
        kept = [x for x, flag in zip(primals[0], is_weight, strict=False) if flag]
        return Gated(*found[:2]), _slopes(linear, directions, found, kept)

    call = jax.custom_jvp(plain)
    call.defjvp(rule, symbolic_zeros=True)
    return jax.vmap(lambda own: call([*consts, *own]))(jax.tree.leaves(given)).out


def for_any_sharer(mask: Bool[Array, ""], tree: PyTree) -> PyTree:
    """For each leaf, whether the mask holds in any member of a `vmap` that shares that leaf."""
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(_ANY_SHARER.bind(mask, *leaves) if leaves else [])


def _slopes(
    linear: Callable[[PyTree], Gated[T]], directions: PyTree, found: Gated[T], kept: list[Array]
) -> Gated[T]:
    """`linear(directions)`, with ones for the residuals that nobody uses: they may be divisors."""
    closed, shapes = jax.make_jaxpr(linear, return_shape=True)(directions)
    program: Program = closed.jaxpr
    outputs = jax.tree.structure(shapes).unflatten(program.outvars)
    values = jaxprs.bound(closed, jax.tree.leaves(directions))
    residuals = {
        v
        for v, x in zip(program.constvars, closed.consts, strict=True)
        if trees.is_traced(x) and eqx.is_inexact_array(x) and not any(x is w for w in kept)
    }
    sides = [
        set(map(id, jaxprs.upstream(program.eqns, jax.tree.leaves(side)))) for side in outputs.sides
    ]

    @functools.cache
    def is_used(readers: tuple[int, ...]) -> Bool[Array, ""]:
        flags = [found.is_taken[i] for i in readers] or [True]
        return found.is_usable & functools.reduce(jnp.logical_or, flags)

    @functools.cache
    def gated(v: Atom, readers: tuple[int, ...]) -> Array:
        x = values[v]
        return lax.select(for_any_sharer(is_used(readers), x), x, lax.full_like(x, 1))

    wanted = Gated(*outputs[:2])
    for eqn in jaxprs.upstream(program.eqns, jax.tree.leaves(wanted)):
        readers = tuple(i for i, side in enumerate(sides) if id(eqn) in side)
        operands = [
            gated(v, readers) if jaxprs.is_among(v, residuals) else x
            for v, x in zip(eqn.invars, jaxprs.read(values, eqn.invars), strict=True)
        ]
        values.update(zip(eqn.outvars, jaxprs.bind(eqn, operands), strict=True))
    return jax.tree.structure(wanted).unflatten(jaxprs.read(values, jax.tree.leaves(wanted)))


def _batch(_: Any, arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple[list, list]:
    (mask, *leaves), (axis, *own) = arrays, axes
    masks = _ANY_SHARER.bind(mask, *leaves)
    if axis is None:
        return masks, [None] * len(masks)
    pooled = _ANY_SHARER.bind(mask.any(axis), *leaves) if None in own else masks
    chosen = [b if at is None else a for a, b, at in zip(masks, pooled, own, strict=True)]
    return chosen, [None if at is None else axis for at in own]


def _jvp(primals: Sequence[Array], _: Any) -> tuple[list[Array], list[ad.Zero]]:
    masks = _ANY_SHARER.bind(*primals)
    return masks, [ad.Zero(jax.typeof(mask).to_tangent_aval()) for mask in masks]


def _copies(mask: T, *leaves: Any) -> list[T]:
    return [mask] * len(leaves)


_ANY_SHARER = Primitive("jaxpf_any_sharer")
_ANY_SHARER.multiple_results = True
_ANY_SHARER.def_impl(_copies)
_ANY_SHARER.def_abstract_eval(_copies)
mlir.register_lowering(_ANY_SHARER, mlir.lower_fun(_copies, multiple_results=True))
ad.primitive_jvps[_ANY_SHARER] = _jvp
batching.fancy_primitive_batchers[_ANY_SHARER] = _batch
