"""Holds a batch of short vectors as one array for each entry: its columns.

A filter keeps its particles so from step to step, and joins them only for those who look.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxpf._jax.vectorise.scalars import Scalars, as_scalars

T = TypeVar("T")


class Whole(NamedTuple):
    """Arrays that `split` leaves alone, since a loop will take them row by row."""

    arrays: PyTree


def split(batch: T) -> T:
    def is_whole(node: object) -> bool:
        return isinstance(node, Whole)

    return jax.tree.map(
        lambda x: x if is_whole(x) else jax.vmap(as_scalars)(x), batch, is_leaf=is_whole
    )


def joined(tree: T) -> T:
    """Undoes `split`, wherever in the tree, and under any number of leading axes."""

    def join(node: object) -> object:
        if not isinstance(node, Scalars):
            return node
        return jnp.stack(node.entries, axis=-1).reshape(*node.entries[0].shape, *node.shape)

    return jax.tree.map(join, tree, is_leaf=_is_split)


def has_any(tree: object) -> bool:
    return any(map(_is_split, jax.tree.leaves(tree, is_leaf=_is_split)))


def _is_split(node: object) -> bool:
    return isinstance(node, Scalars)
