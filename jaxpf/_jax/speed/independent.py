"""Calls that do not depend on each other, such as a filter's runs with several keys."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxpf._jax import trees
from jaxpf._jax.speed import switch, threads

_BYTES_OF_PIECE, _ROWS_OF_PIECE = 2**20, 1024


def mapping(
    fn: Callable[[PyTree], PyTree], most: int, *, is_traced: bool
) -> Callable[[PyTree], PyTree]:
    """`fn` of each row, stacked. Outside `jit` it gives NumPy's arrays.

    A CPU shares the rows among threads, and compiles nothing but what `fn` calls.

    Args:
        most: how many rows an accelerator may take as one batch. Over 1, `fn` must suit `vmap`.
        is_traced: whether `fn` closes over a traced value.
    """
    each = threads.Each(fn)

    def mapped(rows: PyTree) -> PyTree:
        count = trees.length(rows)
        num_batches = -(-count // most) if switch.is_accelerator() else count
        size = -(-count // num_batches)
        if is_traced or trees.is_staged() or trees.is_traced(rows):
            return lax.map(fn, rows, batch_size=size if size > 1 else None)
        if size > 1:
            return _in_pieces(jax.vmap(fn), rows, size)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each(rows))

    return mapped


def of_each(fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`vmap` of a cheap pytree `fn`. Outside `jit`, another number of rows compiles nothing."""
    if trees.is_staged() or trees.is_traced((fn, rows)) or not trees.length(rows):
        return _vmapped(fn, rows)
    each = trees.num_bytes(rows) // trees.length(rows)
    size = min(max(_BYTES_OF_PIECE // max(each, 1), 1), _ROWS_OF_PIECE)
    return _in_pieces(lambda piece: _vmapped(fn, piece), rows, size)


@eqx.filter_jit
def _vmapped(fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    return jax.vmap(fn)(rows)


def _in_pieces(fn: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """All are of one size, since the last is filled up with repeats."""
    rows, count = jax.device_get(rows), trees.length(rows)
    pieces = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    found = [jax.device_get(fn(trees.index(rows, piece))) for piece in pieces]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *found)
