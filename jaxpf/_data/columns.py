"""Matches the columns of labelled data by name, since a model reads them by position."""

import itertools
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxpf import _errors
from jaxpf._data import tables
from jaxpf._data.tables import Axis, Raw

Header: TypeAlias = tuple[tuple[str, tuple[Axis, ...]], ...]
"""For each labelled leaf, its path and the axes of one row. It can be hashed."""


class Headers(NamedTuple):
    ys: Header = ()
    inputs: Header = ()


def header_of(tree: Raw, axes: int) -> Header:
    """That of data with `axes` leading axes."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        leading = 1 if axes == 0 and tables.is_one_row(leaf) else axes
        if own := tables.axes_of(leaf)[leading:]:
            row = tuple(Axis(axis.name, _names(axis.labels)) for axis in own)
            found.append((jax.tree_util.keystr(path), row))
    return tuple(found)


def matched(arrays: PyTree, own: Header, earlier: Header, name: str) -> PyTree:
    """The arrays, whose header is `own`, with their columns in the order of `earlier`."""
    if own == earlier or not own or not earlier:
        return arrays
    found, wanted = dict(own), dict(earlier)

    def match(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
        at = jax.tree_util.keystr(path)
        is_comparable = at in found and len(found[at]) == len(wanted.get(at, ()))
        return _reordered(leaf, found[at], wanted[at], name + at) if is_comparable else leaf

    return jax.tree.map_with_path(match, arrays)


def check_same_order(headers: Headers) -> None:
    """Warns if two parts of the data have the same columns in different orders."""
    columns = [
        (name + path, axis.labels)
        for name, header in headers._asdict().items()
        for path, row in header
        for axis in row
        if axis.labels is not None
    ]
    for (first, ours), (second, theirs) in itertools.combinations(columns, 2):
        if ours != theirs and set(ours) == set(theirs):
            _errors.warn(
                f"`{first}` has the columns {list(ours)}, and `{second}` has {list(theirs)}. The "
                "model reads them by position: put them in one order, or pass dict(frame) and "
                "read them by name."
            )
            return


def _reordered(leaf: Array, found: tuple[Axis, ...], wanted: tuple[Axis, ...], name: str) -> Array:
    first = leaf.ndim - len(found)
    dimensions, order = [axis.name for axis in found], [axis.name for axis in wanted]
    if None not in order and set(dimensions) == set(order):
        moves = list(map(dimensions.index, order))
        leaf = leaf.transpose(*range(first), *(first + i for i in moves))
        found = tuple(found[i] for i in moves)
    for axis, ((_, have), (_, want)) in enumerate(zip(found, wanted, strict=True), first):
        if have is None or want is None or have == want:
            continue
        if set(want) <= set(have) and len(set(have)) == len(have):
            leaf = leaf.take(np.array(list(map(have.index, want))), axis)
        else:
            _errors.warn(
                f"`{name}` has the columns {list(have)}, but the data before it had {list(want)}, "
                "so they are matched by position. Rename them, or pass .to_numpy() if that is "
                "meant."
            )
    return leaf


def _names(labels: Any) -> tuple[Any, ...] | None:
    """The labels, unless they only count the columns."""
    names = None if labels is None else tuple(labels)
    return None if names is None or names == tuple(range(len(names))) else names
