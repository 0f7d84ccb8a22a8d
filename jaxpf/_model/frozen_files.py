"""Makes `Frozen` a pytree, and one whose value Equinox saves and loads.

Equinox's files hold only leaves, and it rebuilds a tree from them just as an optimiser does. The
first must change the value and the second must not, so these functions look at who is calling.

| saved by             | the file's leaf                                           |
| -------------------- | --------------------------------------------------------- |
| the first release    | the unconstrained value                                   |
| the second           | the natural value, as far as an optimiser has left it so  |
| any later one        | the unconstrained value, in a float64 that no other has   |
| any, if it is traced | the bits                                                  |
"""

import inspect
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints

from jaxpf import _errors
from jaxpf._model.frozen import Frozen, Static

_SAVE, _LOAD = (
    inspect.unwrap(f).__code__ for f in (eqx.tree_serialise_leaves, eqx.tree_deserialise_leaves)
)
# Equinox checks that a leaf keeps its shape and dtype. While it loads, it is shown only this one.
_PLACEHOLDER = np.zeros(())


class _Template:
    """Equal to any other, since a load may change the value."""

    def __init__(self, node: Frozen) -> None:
        self.node = node

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Template)

    def __hash__(self) -> int:
        return 0


def _flatten(node: Frozen) -> tuple[Sequence[Any], Static | _Template]:
    frames = traceback.walk_stack(sys._getframe())  # noqa: SLF001
    caller = next((f.f_code for f, _ in frames if f.f_code is _SAVE or f.f_code is _LOAD), None)
    is_array = eqx.is_array(node.leaf) or isinstance(node.leaf, jax.ShapeDtypeStruct)
    if caller is _LOAD:
        return [_PLACEHOLDER if is_array else node.leaf], _Template(node)
    if caller is _SAVE and is_array and node.static.data is not None:
        value = _in_float64(biject_to(node.static.constraint).inv, node.natural())
        return [value.astype(_own_dtype(node))], node.static
    return [node.leaf], node.static


def _flatten_with_keys(node: Frozen) -> tuple[Sequence[Any], Static | _Template]:
    (leaf,), static = _flatten(node)
    return [(jax.tree_util.GetAttrKey("leaf"), leaf)], static


def _unflatten(static: Static | _Template, leaves: Any) -> Frozen:
    (leaf,) = leaves
    if isinstance(static, Static):
        return Frozen(leaf, static)
    is_loaded = eqx.is_array(leaf) and leaf is not _PLACEHOLDER
    return _loaded(static.node, np.asarray(leaf)) if is_loaded else static.node


def _loaded(like: Frozen, saved: np.ndarray) -> Frozen:
    dtype, constraint = like.static.dtype, like.static.constraint
    is_known, transform = like.static.data is not None, biject_to(constraint)
    shape = np.shape(like.leaf)[: None if is_known else -1]
    is_blank = eqx.is_array(like.leaf) and bool(like.is_blank())
    is_ours = saved.dtype == _own_dtype(like)
    if saved.shape == (*shape, 8 * dtype.itemsize) and not is_ours:
        bits = Frozen(jnp.asarray(saved, dtype), Static(dtype, constraint=constraint))
        if not is_known:
            return bits
        value = like.natural() if bits.is_blank() else bits.natural()
    elif saved.shape not in (shape, transform.inverse_shape(shape)):
        raise ValueError(
            f"A frozen parameter has the shape {shape} in the template, and {saved.shape} on disk."
        )
    elif is_blank and not is_ours:
        return like
    elif is_known and _is_the_templates(like, saved, is_ours):
        value = like.natural()
    elif saved.shape == transform.inverse_shape(shape):
        value = jnp.asarray(_in_float64(transform, saved), dtype)
        if not is_ours and constraint is not constraints.real:
            _errors.warn(
                f"An earlier jaxpf saved this tree, and a frozen parameter is taken to be {value}. "
                f"If that release wrapped frozen parameters, it is {saved}: load into a template "
                "that has the right value."
            )
    else:
        value = jnp.asarray(saved, dtype)
    return _with_value(like, value, is_blank)


def _is_the_templates(like: Frozen, saved: np.ndarray, is_ours: bool) -> bool:
    natural = np.asarray(like.natural())
    free = _in_float64(biject_to(like.static.constraint).inv, natural)
    rounding = 0 if is_ours else 4 * float(jnp.finfo(natural.dtype).eps)
    if saved.shape == free.shape and np.allclose(saved, free, rounding, rounding, equal_nan=True):
        return True
    if is_ours or saved.shape != natural.shape:
        return False
    if np.array_equal(saved, natural):
        return True
    if not np.all((np.sign(saved) == np.sign(natural)) & (abs(saved) <= abs(natural))):
        return False
    # The second release saved this after weight decay, or the first saved another value. Nothing
    # in the file says which, but only a person gives a number so few digits.
    other = (
        _in_float64(biject_to(like.static.constraint), saved)
        if saved.shape == free.shape
        else saved
    )
    is_round = np.allclose([float(f"{x:.4g}") for x in other.flat], other.ravel(), rounding, 0)
    _errors.warn(
        f"An earlier jaxpf saved this tree. A frozen parameter in it is either {other}, or the "
        f"template's {natural} after weight decay, and is taken to be the "
        f"{'former' if is_round else 'latter'}. If that is wrong, set it with equinox.tree_at."
    )
    return not is_round


def _with_value(like: Frozen, value: jax.Array, is_blank: bool) -> Frozen:
    """In the template's form, if the value can be static."""
    constraint, rank = like.static.constraint, value.ndim - len(like.static.shape)
    first = value[(0,) * rank] if value.size else value
    if like.static.data is None or not np.array_equal(
        value, jnp.broadcast_to(first, value.shape), True
    ):
        new = Frozen.in_bits(value, constraint)
    else:
        new = Frozen(value, Frozen.of(first, constraint).static)
    return Frozen(jnp.zeros_like(new.leaf), new.static) if is_blank else new


def _own_dtype(node: Frozen) -> np.dtype:
    """JAX reads a float64 into any template. Where that is no mark, its byte order is."""
    wide = np.dtype(np.float64)
    return wide.newbyteorder() if node.static.dtype == wide else wide


def _in_float64(transform: Callable[[Any], Any], value: Any) -> np.ndarray:
    """So that the way to the unconstrained space and back loses no digit of a float32."""
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"):
        return np.asarray(transform(jnp.asarray(np.asarray(value, np.float64))))


jax.tree_util.register_pytree_with_keys(Frozen, _flatten_with_keys, _unflatten, _flatten)
