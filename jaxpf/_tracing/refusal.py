"""An error that is raised only if somebody differentiates."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxpf import _primitive
from jaxpf._tracing.flow import RANDOM, Flow, follow

T = TypeVar("T")


def refuse_derivative(tree: T, message: str) -> T:
    """Returns `tree`. Differentiating through it raises `ValueError(message)`."""
    return jax.tree.map(
        lambda x: _REFUSE.bind(x, message=message) if eqx.is_inexact_array(x) else x, tree
    )


def refusing_jumps(fn: Callable[[Any], T], random: PyTree, what: str) -> T:
    """`fn(random)`, with no derivative if it sets a value that it closes over against that one."""
    flows = follow(
        fn,
        (random,),
        [Flow.of(RANDOM)] * len(jax.tree.leaves(random)),
        closed_over=Flow.of("closure"),
    )
    jumps = Flow.join(jax.tree.leaves(flows)).jumps
    if not jumps:
        return fn(random)
    message = (
        f"{what} has no consistent gradient: a random value meets another in {min(jumps)[1]}, "
        "which makes it jump, and autodiff cannot see a jump."
    )
    return refuse_derivative(fn(random), message)


def _raise(*arrays: Any, message: str) -> NoReturn:
    raise ValueError(message)


_REFUSE = _primitive.elementwise("refuse_derivative", lambda x, message: x, _raise)
