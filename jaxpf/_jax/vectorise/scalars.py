"""Holds a short vector as separate scalars.

Under `vmap` a vector of length 6 is an array `[N, 6]`, along whose short rows a CPU cannot use its
vector instructions. Six arrays `[N]` can, and indexing or stacking them costs nothing.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxpf._jax.programs.jaxprs import aval
from jaxpf._jax.speed import switch

_MAX_SIZE = 16
_ELEMENTWISE = frozenset(
    [
        "abs",
        "add",
        "add_any",
        "and",
        "atan2",
        "ceil",
        "clamp",
        "convert_element_type",
        "copy",
        "cos",
        "div",
        "eq",
        "erf",
        "erf_inv",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "floor",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rem",
        "round",
        "rsqrt",
        "select_n",
        "shift_left",
        "shift_right_logical",
        "sign",
        "sin",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
        "xor",
    ]
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# Each gives the positions that its output takes its entries from, given those of its operands.
_REARRANGEMENTS: dict[str, Callable[..., PyTree]] = {
    "broadcast_in_dim": lambda x, *, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "reshape": lambda x, *, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": lambda x, *, start_indices, limit_indices, strides: x[
        *map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...
    ],
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
}


class Scalars(eqx.Module):
    entries: tuple[Array, ...]
    shape: tuple[int, ...] = eqx.field(static=True)


Value: TypeAlias = Array | Scalars


def is_small(shape: tuple[int, ...]) -> bool:
    return is_short(shape) and switch.is_on("columns")


def is_short(shape: tuple[int, ...]) -> bool:
    return bool(shape) and 0 < math.prod(shape) <= _MAX_SIZE


def as_array(value: Value) -> Array:
    return jnp.stack(value.entries).reshape(value.shape) if isinstance(value, Scalars) else value


def as_scalars(value: Value) -> Value:
    """Splits a short vector, and leaves anything else."""
    if isinstance(value, Scalars) or not is_small(jnp.shape(value)) or is_key(value):
        return value
    return Scalars(tuple(_entries(value)), value.shape)


def each(fn: Callable[..., Array], values: np.ndarray) -> Scalars:
    return Scalars(tuple(map(fn, values.ravel())), values.shape)


def apply(
    eqn: JaxprEqn, operands: list[Value], bind: Callable[[list[Array]], list[Array]]
) -> Sequence[Value]:
    """The equation's outputs, as scalars if it stacks or reads some and has a rule here."""
    name, shapes = eqn.primitive.name, [aval(v).shape for v in (*eqn.invars, *eqn.outvars)]
    is_split = name in ("broadcast_in_dim", "concatenate", "stack") or any(
        isinstance(x, Scalars) for x in operands
    )
    if is_split and switch.is_on("columns") and name == "dot_general" and _is_short_product(eqn):
        return [_product(eqn, *operands)]
    if is_split and all(is_small(shape) or not shape for shape in shapes):
        if name in _REARRANGEMENTS:
            return _rearranged(functools.partial(_REARRANGEMENTS[name], **eqn.params), operands)
        if name in _REDUCTIONS:
            return [_reduced(_REDUCTIONS[name], operands[0], eqn.params["axes"])]
        if name in _ELEMENTWISE or (name == "bitcast_convert_type" and shapes[0] == shapes[-1]):
            spread = _rearranged(lambda *xs: [np.broadcast_to(x, shapes[-1]) for x in xs], operands)
            columns = zip(*map(_entries, spread), strict=True)
            return [_joined([bind(list(column))[0] for column in columns], shapes[-1])]
    return bind(list(map(as_array, operands)))


def _is_short_product(eqn: JaxprEqn) -> bool:
    """Whether this multiplies a short vector by another, or by a small matrix."""
    (contracted, _), (batched, _) = eqn.params["dimension_numbers"]
    avals = [aval(v) for v in (*eqn.invars, *eqn.outvars)]
    is_plain = len(contracted) == 1 and not batched and len({a.dtype for a in avals}) == 1
    return (
        is_plain
        and avals[2].ndim <= 1
        and all(0 < n <= _MAX_SIZE for a in avals for n in a.shape)
        and avals[0].dtype != bool
    )


def _product(eqn: JaxprEqn, *operands: Value) -> Value:
    (axes, _), shape = eqn.params["dimension_numbers"], aval(eqn.outvars[0]).shape

    def factors(*positions: np.ndarray) -> list[np.ndarray]:
        pairs = zip(positions, axes, strict=True)
        return list(np.broadcast_arrays(*(np.moveaxis(x, axis, -1) for x, (axis,) in pairs)))

    return _reduced(
        lax.add, jax.tree.map(lax.mul, *_rearranged(factors, list(operands))), [len(shape)]
    )


def is_key(value: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key)


def _entries(value: Value) -> Sequence[Array]:
    if isinstance(value, Scalars):
        return value.entries
    return jnp.unstack(jnp.ravel(value)) if jnp.ndim(value) else [value]


def _joined(entries: Sequence[Array], shape: tuple[int, ...]) -> Value:
    return Scalars(tuple(entries), shape) if shape else entries[0]


def _rearranged(move: Callable[..., PyTree], operands: list[Value]) -> list[Value]:
    entries, positions = [], []
    for value in operands:
        own = _entries(value)
        positions.append(
            np.arange(len(entries), len(entries) + len(own)).reshape(getattr(value, "shape", ()))
        )
        entries += own
    moved = jax.tree.leaves(move(*positions))
    return [_joined([entries[i] for i in x.ravel()], x.shape) for x in moved]


def _reduced(combine: Callable[[Array, Array], Array], value: Value, axes: Sequence[int]) -> Value:
    def terms(x: np.ndarray) -> list[np.ndarray]:
        return list(np.moveaxis(x, axes, range(len(axes))).reshape(-1, *np.delete(x.shape, axes)))

    parts = _rearranged(terms, [value])
    return functools.reduce(lambda a, b: jax.tree.map(combine, a, b), parts)
