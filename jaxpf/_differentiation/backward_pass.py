"""A scan for reverse mode, whose backward pass differentiates no filtering.

The plain filter runs first, and keeps each step's outcome. The steps are then replayed with those
outcomes given, so that the replay has only derivatives to pass on: for a particle filter, those of
each step's densities and draws. A long series is taken in blocks of about √T steps, each filtered
again on the way back, so that memory grows like √T.
"""

import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.speed import batching, switch

T = TypeVar("T")
Outcome = tuple[T, PyTree]
"""A step's carry, and whatever else it gives. If that is an array of integers, it is ancestors."""

# Up to this size, keeping every step costs less than a second forward pass.
_BYTES_FOR_EVERY_STEP = 2**26
# And all the members of a batch that run at once may keep this much.
_BYTES_FOR_A_BATCH = 2**30


@dataclasses.dataclass
class _Storage:
    """What a trace may keep, and then what it has kept."""

    allowed: int
    kept: int = 0


_storage: contextvars.ContextVar[_Storage | None] = contextvars.ContextVar("storage", default=None)


def sparing(gradient: Callable[..., T], *args: PyTree) -> T:
    """`gradient(*args)`, traced again in blocks for a `vmap` that would otherwise keep too much."""

    def within(storage: _Storage, *args: PyTree) -> T:
        token = _storage.set(storage)
        try:
            return gradient(*args)
        finally:
            _storage.reset(token)

    if not switch.is_on("chunks"):
        return gradient(*args)
    usual = _Storage(_BYTES_FOR_EVERY_STEP)
    in_blocks = functools.partial(within, _Storage(allowed=0))
    staged = batching.stage(functools.partial(within, usual), *args)
    if staged is None or not usual.kept:
        return (staged or gradient)(*args)
    return batching.by_size(staged, in_blocks, _BYTES_FOR_A_BATCH // usual.kept)(*args)


def replayed_scan(
    plain: Callable[[T, PyTree], Outcome[T]],
    replay: Callable[[T, PyTree, Outcome[T]], Outcome[T]],
    record: Callable[[T, PyTree], PyTree],
    first: Outcome[T],
    rows: PyTree,
) -> tuple[T, PyTree]:
    """The last carry, and `record` of each outcome, for the rows that follow `first`."""
    checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    length, storage = trees.length(rows), _storage.get() or _Storage(_BYTES_FOR_EVERY_STEP)
    is_short = length * trees.num_bytes(first) <= storage.allowed or length < 4
    storage.kept += is_short * length * trees.num_bytes(first)
    size = length if is_short else _block_size(length)
    num_blocks = -(-length // size)
    # The last block is filled up with repeats of the last step, whose results are dropped.
    is_full = num_blocks * size == length

    def block(carry: T, start: Int[Array, ""]) -> tuple[T, PyTree]:
        def row_at(i: Int[Array, ""]) -> tuple[PyTree, Bool[ArrayLike, ""]]:
            if is_full:
                return trees.row(rows, start + i), True
            return trees.row(rows, jnp.minimum(start + i, length - 1)), start + i < length

        def forward(loop: tuple[Array, T], _: None) -> tuple[tuple[Array, T], Outcome[T]]:
            i, carry = loop
            row, is_real = autodiff.stop_gradient(row_at(i))
            new, extra = autodiff.stop_gradient(plain(carry, row))
            new = new if is_full else trees.where(is_real, new, carry)
            return (i + 1, new), (new, _narrowed(extra))

        before = autodiff.stop_gradient(carry)
        (_, last), known = lax.scan(forward, (jnp.zeros((), int), before), length=size)

        def backward(slopes: T, i: Int[Array, ""]) -> tuple[T, PyTree]:
            (row, is_real), outcome = row_at(i), jax.tree.map(_widened, trees.row(known, i), first)
            values = trees.where(i > 0, trees.row(known[0], jnp.maximum(i - 1, 0)), before)
            carry = autodiff.with_derivatives_of(slopes, values)
            given = carry if is_full else autodiff.differentiate_if(is_real, carry)
            new, extra = autodiff.with_derivatives_of(replay(given, row, outcome), outcome)
            return new if is_full else trees.where(is_real, new, carry), record(new, extra)

        # No value of this carry is ever read, so the compiler neither computes nor saves it.
        slopes, kept = lax.scan(checkpoint(backward), carry, jnp.arange(size))
        return autodiff.with_derivatives_of(slopes, last), kept

    if is_short:
        return block(first[0], jnp.zeros((), int))
    carry, kept = lax.scan(checkpoint(block), first[0], jnp.arange(num_blocks) * size)
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], kept)


def _narrowed(extra: PyTree) -> PyTree:
    """Fresh memory is slow to come by, so ancestors are kept in 16 bits if they fit."""
    fits = eqx.is_array(extra) and extra.dtype == jnp.int32 and extra.size <= 2**16
    return extra.astype(jnp.uint16) if fits else extra


def _widened(x: Array, like: Array) -> Array:
    return x if x.dtype == like.dtype else x.astype(like.dtype)


def _block_size(length: int) -> int:
    """Near √length, and with as few steps to fill up as may be."""
    root = math.isqrt(length - 1) + 1
    return min(range(root // 2 + 1, root + 1), key=lambda size: (-length % size, -size))
