"""All that exists only because somebody differentiates. None of it changes a value.

A filter runs inside `differentiable`, says how by a `Plan`, and calls `Derivatives` at the few
places where a step has a rule of its own.
"""

from jaxpf._differentiation.by_blocks import (
    before_move,
    blocks_with_derivatives,
    first_window,
    window_after,
)
from jaxpf._differentiation.custom_jvp import Mode, differentiable
from jaxpf._differentiation.derivatives import Derivatives
from jaxpf._differentiation.gradient_checks import lenient
from jaxpf._differentiation.paths import path_scores
from jaxpf._differentiation.plan import (
    Plan,
    behind_stairs,
    choose_plan,
    exact_plan,
    plain_plan,
    plan_after_moves,
    steered_plan,
)
from jaxpf._differentiation.storing import called_on
from jaxpf._jax.continuity import refusing_jumps

__all__ = [
    "Derivatives",
    "Mode",
    "Plan",
    "before_move",
    "behind_stairs",
    "blocks_with_derivatives",
    "called_on",
    "choose_plan",
    "differentiable",
    "exact_plan",
    "first_window",
    "lenient",
    "path_scores",
    "plain_plan",
    "plan_after_moves",
    "refusing_jumps",
    "steered_plan",
    "window_after",
]
