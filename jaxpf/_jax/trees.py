"""Small operations on pytrees of arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpf._jax.speed import switch

T = TypeVar("T")
_MAX_UNROLLED = 16


class Aside(Generic[T]):
    """A value that a pytree holds as neither a leaf nor static data.

    It cannot cause a compilation, keep two trees from being stacked, or move a saved leaf. Copies
    and pickles keep it. A tree that JAX rebuilds has `None`, and so never another tree's value.
    """

    def __init__(self, value: T | None = None) -> None:
        self.value = value

    def __repr__(self) -> str:
        return "..."


jax.tree_util.register_pytree_node(Aside, lambda _: ((), None), lambda *_: Aside())


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is abstract, so that Python cannot look at its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether this code is being traced, as under `jit` or in a `scan`, and not run."""
    return is_traced(lax.iota(jnp.int32, 1))


def namespace(tree: PyTree) -> Any:
    """NumPy for bookkeeping on known values, since it compiles nothing, and otherwise JAX's."""
    return jnp if is_traced(tree) or is_staged() else np


def on_host(tree: T) -> T:
    """With NumPy's arrays, if that is the `namespace`."""
    if namespace(tree) is jnp:
        return tree

    def is_plain(x: object) -> bool:
        return isinstance(x, jax.Array) and not is_key(x)

    return jax.tree.map(lambda x: np.asarray(x) if is_plain(x) else x, tree)


def on_device(tree: T) -> T:
    """With JAX's arrays again. Leaf by leaf, since `vmap` fails on a `device_put` of several."""
    return jax.tree.map(lambda x: x if is_traced(x) else jax.device_put(x), tree)


def copied(tree: T) -> T:
    """The same arrays in new containers, for a user's code that may edit a dict in place."""
    return jax.tree.map(lambda leaf: leaf, tree)


def replaced(module: T, **changes: object) -> T:
    """Like `dataclasses.replace`, for a user's subclass that may have an `__init__` of its own."""
    # Not `copy.copy`: Equinox keeps a module alive from its own `__new__` until its `__init__`.
    new = object.__new__(type(module))
    vars(new).update(vars(module) | changes)
    return new


def length(tree: PyTree) -> int:
    """The size of the leading axis."""
    return jax.tree.leaves(tree)[0].shape[0]


def index(tree: T, where: PyTree) -> T:
    return jax.tree.map(lambda leaf: leaf[where], tree)


def row(tree: T, at: Int[Array, ""]) -> T:
    """One row, at an index that is known to be in range."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, at, keepdims=False, allow_negative_indices=False),
        tree,
    )


def take(tree: T, indices: Int[Array, " n"]) -> T:
    """Gathers along the leading axis, at indices that are known to be in range."""
    return jax.tree.map(
        lambda leaf: leaf.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False),
        tree,
    )


def as_rows(batch: PyTree) -> Float[Array, "entries n"]:
    """One row of floats for each entry of a member, keys aside."""
    numbers = [
        x for x in jax.tree.leaves(batch) if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
    ]
    # Joined as flat arrays, since XLA would unroll a short join of rows into one long kernel.
    rows = [x.reshape(len(x), x[0].size).T.real.astype(float).ravel() for x in numbers]
    return jnp.concatenate(rows).reshape(-1, len(numbers[0]))


def prepend(first: T, rest: T) -> T:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def append(rest: T, last: T) -> T:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head, tail[None]]), rest, last)


def align(values: Array, leaf: Array) -> Array:
    """Appends axes to `values`, so that it lines up with the leading axes of `leaf`."""
    return values.reshape(values.shape + (1,) * (jnp.ndim(leaf) - values.ndim))


def where(mask: Bool[ArrayLike, "..."], on_true: T, on_false: T) -> T:
    """Selects leaf by leaf. The mask lines up with the leading axes."""
    mask = jnp.asarray(mask)

    def leaf(a: PyTree, b: PyTree) -> PyTree:
        if not eqx.is_array(a):
            return a
        # `jnp.where` is a call, which takes several times as long to differentiate and to lower.
        is_alike = eqx.is_array(b) and (a.dtype, a.shape) == (b.dtype, b.shape)
        if is_alike and a.shape[: mask.ndim] == mask.shape:
            return lax.select(lax.broadcast_in_dim(mask, a.shape, range(mask.ndim)), a, b)
        return jnp.where(align(mask, a), a, b)

    return jax.tree.map(leaf, on_true, on_false)


def nan_unless(mask: Bool[ArrayLike, "..."], tree: T) -> T:
    """Replaces every float by NaN where the mask is false."""
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(where(mask, floats, jax.tree.map(lambda _: jnp.nan, floats)), rest)


def stored(t: Int[Array, ""], fn: Callable[[], T]) -> T:
    """`fn()`, computed once and kept, behind a branch that no kernel can reach across.

    XLA's CPU compiler would copy cheap operations into each consumer, even one that cannot be
    vectorised. `t` is a time index: XLA cannot see that it is positive, and `vmap` leaves it alone.
    """
    if not switch.is_on("barriers"):
        return fn()
    blank = jax.eval_shape(fn)
    return lax.cond(t >= 0, fn, lambda: jax.tree.map(jnp.zeros_like, blank))


def computed_once(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`x`, kept from being recomputed by everything that uses it.

    XLA's CPU compiler copies a chain of cheap operations into each consumer, however long. In JAX
    0.10 it ignores the barrier, but does stop at a division that it cannot remove.
    """
    if not switch.is_on("barriers"):
        return x
    return lax.optimization_barrier(x / jnp.where(jnp.isnan(x), x, 1.0))


def before_sum(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`x`, worked out by XLA. A CPU hands a long sum, with its terms, to a slower library."""
    return jnp.where(jnp.isnan(x), jnp.nan, x) if switch.is_on("barriers") else x


def put(tree: T, where: PyTree, values: T) -> T:
    """Sets one row, at an index that is known to be in range."""
    update = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x, new: update(x, new, where, 0), tree, values)


def scan_in_place(
    body: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, first: PyTree, rows: PyTree
) -> tuple[T, PyTree]:
    """Scans over all rows but the first, whose output is `first`, with no copy of either."""

    def step(loop: tuple[Array, T, PyTree], _: None) -> tuple[PyTree, None]:
        t, carry, outs = loop
        carry, out = body(carry, row(rows, t))
        return (t + 1, carry, put(outs, t, out)), None

    # Not copies of `first`, which XLA would work out again for each row.
    blank = repeat(jax.tree.map(jnp.zeros_like, first), length(rows))
    start = jnp.ones((), jnp.int32), carry, put(blank, 0, first)
    return lax.scan(step, start, length=length(rows) - 1)[0][1:]


def repeat(tree: T, size: int) -> T:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), tree)


def fold(
    combine: Callable[[Array, Array], Array], reduce: Callable[[Array], Array], x: Array
) -> Array:
    """`reduce(x)`. Under `vmap`, a few operations fuse, and a reduction does not."""
    return (
        functools.reduce(combine, jnp.unstack(x.ravel()))
        if 1 < x.size <= _MAX_UNROLLED
        else reduce(x)
    )


def any_nan(tree: PyTree) -> Bool[Array, ""]:
    floats = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    flags = [fold(jnp.logical_or, jnp.any, jnp.isnan(x)) for x in floats]
    return functools.reduce(jnp.logical_or, flags, jnp.array(False))


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    flags = [jnp.isfinite(x).all() for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
    return jnp.all(jnp.array(flags, bool))


def is_key(leaf: PyTree) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_float(value: PyTree) -> Array:
    """Casts integers and Booleans to the default floating type, and leaves floats alone."""
    value = jnp.asarray(value)
    return value if eqx.is_inexact_array(value) else value.astype(float)


def has_weights(tree: PyTree) -> bool:
    """Whether it holds a matrix of floats as large as a small network's."""
    floats = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return any(x.ndim > 1 and x.size > _MAX_UNROLLED**2 for x in floats)


def num_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def describe(tree: PyTree) -> str:
    """The structure, dtypes and shapes of a pytree, for an error message."""

    def show(leaf: Array) -> str:
        return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"

    return repr(jax.tree.map(show, tree)).replace("'", "")


def unpickle(module: eqx.Module, state: dict[str, PyTree]) -> None:
    """A `__setstate__` that gives their defaults to the fields which an older release lacked."""
    fields = dataclasses.fields(module)
    defaults = {own.name: own.default for own in fields if own.default is not dataclasses.MISSING}
    vars(module).update(defaults | state)
