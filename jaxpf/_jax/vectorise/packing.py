"""Carries like arrays through a loop as the rows of one.

XLA copies each carried array at each turn of a loop. With many small kernels ready at once it wakes
another thread, which costs more than they do. Rows that are written in place, one after another,
need one copy and one thread. `stack` would not do: it is one kernel, which does not vectorise.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxpf._jax import trees


def pack(arrays: Sequence[Array]) -> list[Array]:
    """One array for each shape and dtype."""
    packed = []
    for group in _groups(arrays):
        rows = jnp.zeros_like(arrays[group[0]], shape=(len(group), *arrays[group[0]].shape))
        for row, i in enumerate(group):
            rows = trees.put(rows, row, arrays[i])
        packed.append(rows)
    return packed


def unpack(packed: Sequence[Array], like: Sequence[Array]) -> list[Array]:
    pairs = zip(_groups(like), packed, strict=True)
    found = {i: rows[row] for group, rows in pairs for row, i in enumerate(group)}
    return [found[i] for i in range(len(like))]


def _groups(arrays: Sequence[Array]) -> list[list[int]]:
    kinds = [(x.shape, x.dtype) for x in arrays]
    return [[i for i, k in enumerate(kinds) if k == kind] for kind in dict.fromkeys(kinds)]
