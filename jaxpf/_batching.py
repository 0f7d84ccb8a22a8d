"""How a batch runs on a CPU.

Plain `vmap` suits an accelerator. On a CPU it turns `lax.cond` into both of its branches, and
makes arrays that outgrow the cache. There it is faster to run the members of a batch one after
another, in one independent loop for each core.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxpf import _tree

T = TypeVar("T")

# Each loop is compiled separately, so their number is bounded.
_MAX_LOOPS = 4


def is_local() -> bool:
    """Whether no array can be spread over devices, so that a serial loop costs no traffic."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)


def on_cpu(special: Callable[..., T], general: Callable[..., T], *args: Any) -> T:
    """Calls `special` when compiled for a single CPU device, and `general` anywhere else."""
    if not is_local():
        return general(*args)
    return lax.platform_dependent(*args, cpu=special, default=general)


def stage(fn: Callable[..., T], *args: Any) -> Callable[..., T] | None:
    """Traces `fn` once, for reuse on like arguments. `None` if it closes over a traced value.

    Custom batching and derivative rules see only explicit arguments.
    """
    jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    if _tree.is_traced(jaxpr.consts):
        return None
    flat = jax.extend.core.jaxpr_as_fun(jaxpr)
    return lambda *args: jax.tree.unflatten(
        jax.tree.structure(shapes), flat(*jax.tree.leaves(args))
    )


def one_by_one(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, with a `vmap` that loops on a CPU. Every leaf of `args` is an array."""
    if not is_local():
        return fn(*args)
    staged = stage(fn, *args)
    if staged is None:
        return fn(*args)

    @jax.custom_jvp
    def call(*args: Any) -> T:
        return _looping(staged, _num_loops())(*args)

    # A custom batching rule cannot be transposed, so derivatives go around it.
    call.defjvp(functools.partial(_jvp, staged), symbolic_zeros=True)
    return call(*args)


def serial(fn: Callable[..., T]) -> Callable[..., T]:
    """Gives a scalar loop, which nobody differentiates, a `vmap` that keeps it scalar."""
    return _looping(fn, 1)


def split_tangents(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """In a custom JVP rule: the perturbed primals, the others, and the former's tangents."""
    perturbed = jax.tree.map(
        lambda p, t: (
            eqx.is_inexact_array(p) and not isinstance(t, jax.custom_derivatives.SymbolicZero)
        ),
        primals,
        tangents,
    )
    return *eqx.partition(primals, perturbed), eqx.filter(tangents, perturbed)


def _jvp(fn: Callable[..., T], primals: PyTree, tangents: PyTree) -> tuple[T, T]:
    moving, fixed, directions = split_tangents(primals, tangents)
    return jax.jvp(lambda moving: fn(*eqx.combine(moving, fixed)), (moving,), (directions,))


def _num_loops() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_LOOPS)


def _looping(fn: Callable[..., T], num_loops: int) -> Callable[..., T]:
    call = jax.custom_batching.custom_vmap(fn)

    @call.def_vmap
    def rule(size: int, is_batched: list[PyTree], *args: Any) -> tuple[T, PyTree]:
        used = min(num_loops, size)

        def batch(batched: PyTree, shared: PyTree) -> T:
            def member(own: PyTree) -> T:
                return fn(*eqx.combine(own, shared))

            vectorised = jax.vmap(member, axis_size=size)
            if size == 0 or not jax.tree.leaves(batched):
                return vectorised(batched)
            return on_cpu(functools.partial(_in_loops, member, used), vectorised, batched)

        # An outer `vmap` loops too, on the cores that this one leaves idle.
        out = _looping(batch, num_loops // max(used, 1))(*eqx.partition(args, tuple(is_batched)))
        return out, jax.tree.map(lambda _: True, out)

    return call


def _in_loops(fn: Callable[[PyTree], T], num_loops: int, batch: PyTree) -> T:
    size = _tree.length(batch)
    # Equal shares, the last overlapping its neighbour, so that every loop is the same program.
    share = -(-size // num_loops)
    starts = range(0, size, share)
    pieces = []
    for start in starts:
        overlap = max(start + share - size, 0)
        members = _tree.index(batch, slice(start - overlap, start - overlap + share))
        pieces.append(_tree.index(lax.map(fn, members), slice(overlap, None)))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *pieces)
