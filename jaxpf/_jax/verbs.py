"""The settings of JAX under which every verb, and every method of a filter, does its work."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxpf._jax import meshes
from jaxpf._jax.random import key_reuse

P = ParamSpec("P")
T = TypeVar("T")


def verb(fn: Callable[P, T]) -> Callable[P, T]:
    inner = meshes.on_automatic_axes(key_reuse.exempt(fn))

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with full_precision():
            return inner(*args, **kwargs)

    return wrapper


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Unless the user has chosen another. By default an accelerator's products keep 3 digits."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
