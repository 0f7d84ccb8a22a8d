"""Reading a user's traced code: what depends on what, and which discrete draws it makes."""

from jaxpf._tracing.flow import RANDOM, Flow, follow, held_continuous, held_discrete
from jaxpf._tracing.refusal import refuse_derivative, refusing_jumps
from jaxpf._tracing.scores import scored_draw, with_score

__all__ = [
    "RANDOM",
    "Flow",
    "follow",
    "held_continuous",
    "held_discrete",
    "refuse_derivative",
    "refusing_jumps",
    "scored_draw",
    "with_score",
]
