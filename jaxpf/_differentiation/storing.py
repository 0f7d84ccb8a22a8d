"""When a backward pass stores the whole run, and does not replay each step.

That serves a network with few particles. A batch then shares the weights and their gradient, where
the replay would give each member a copy.
"""

import contextlib
import math
from collections.abc import Callable, Generator

import jax
from jaxtyping import PyTree

from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.speed import switch

# Numbers computed, by one run and by a batch. Something like half of them are stored.
_MOST_IN_RUN, _MOST_IN_BATCH = 2**25, 2**29
_FOR_MANY_PARTICLES = "simplifying", "columns", "factoring", "serial", "sums"

_batch_size = jax.make_user_context(1)


@contextlib.contextmanager
def called_on(*args: PyTree) -> Generator[None]:
    """Round a call of a filter. A derivative rule cannot see the `vmap`s that its caller does."""
    if not (trees.has_weights(args) and trees.is_traced(args)):
        yield
        return
    with jaxprs.tracing(), _batch_size(max(map(_members, jax.tree.leaves(args)))):
        yield


def judge(program: jaxprs.Program) -> Callable[[PyTree], bool]:
    """For the program of a run's value: whether to store it, given what is differentiated."""
    is_on, most = switch.is_on("storing"), min(_MOST_IN_RUN, _MOST_IN_BATCH // _batch_size.value)
    return lambda moving: (
        is_on and trees.has_weights(moving) and jaxprs.numbers_computed(program) <= most
    )


def settings() -> contextlib.AbstractContextManager[None]:
    return switch.also_without(*_FOR_MANY_PARTICLES)


def _members(leaf: object) -> int:
    """How many values a tracer of `vmap` stands for. A `jit` between hides that."""
    whole = leaf
    while trees.is_traced(whole) and hasattr(whole, "batch_dim"):
        whole = getattr(whole, "val", None)
    sizes = (max(math.prod(getattr(x, "shape", ())), 1) for x in (whole, leaf))
    return max(next(sizes) // next(sizes), 1)
