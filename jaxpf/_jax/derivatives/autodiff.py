"""Cutting, borrowing and refusing derivatives, with no change to any value."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import primitives

T = TypeVar("T")


def stop_gradient(tree: T) -> T:
    return _map_floats(lax.stop_gradient, tree)


def differentiate_if(mask: Bool[ArrayLike, "..."], tree: T) -> T:
    """Keeps every value, and cuts the derivative where the mask is false, even a NaN one."""
    return _map_floats(lambda x: trees.where(mask, x, lax.stop_gradient(x)), tree)


def derivative_of(value: Array) -> Array:
    """Zero in value, with every derivative of `value`.

    Unlike `value - stop_gradient(value)`, it is never NaN, and when nobody differentiates the
    compiler drops all that went into `value`.
    """
    return _DERIVATIVE_OF.bind(value)


def with_derivatives_of(source: T, tree: T) -> T:
    """The values of `tree`, which has no derivatives, with those of `source`."""
    return jax.tree.map(
        lambda x, t: x + derivative_of(t) if eqx.is_inexact_array(x) else x, tree, source
    )


def refuse_derivative(tree: T, message: str) -> T:
    """Returns `tree`. Differentiating through it raises `ValueError(message)`."""
    return _map_floats(lambda x: _REFUSE.bind(x, message=message), tree)


def _map_floats(fn: Callable[[Array], Array], tree: T) -> T:
    return jax.tree.map(lambda x: fn(x) if eqx.is_inexact_array(x) else x, tree)


def _raise(*arrays: Array, message: str) -> NoReturn:
    raise _errors.Refusal(message)


_DERIVATIVE_OF = primitives.elementwise("derivative_of", jnp.zeros_like, lambda dx, *_: dx)
_REFUSE = primitives.elementwise("refuse_derivative", lambda x, message: x, _raise)
