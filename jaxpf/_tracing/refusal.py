"""An error that is raised only if somebody differentiates."""

from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax

from jaxpf import _primitive

T = TypeVar("T")


def refuse_derivative(tree: T, message: str) -> T:
    """Returns `tree`. Differentiating through it raises `ValueError(message)`."""
    return jax.tree.map(
        lambda x: _REFUSE.bind(x, message=message) if eqx.is_inexact_array(x) else x, tree
    )


def _raise(*arrays: Any, message: str) -> NoReturn:
    raise ValueError(message)


_REFUSE = _primitive.elementwise("refuse_derivative", lambda x, message: x, _raise)
