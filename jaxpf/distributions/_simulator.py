"""Transitions that can only be sampled."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxpf._jax.programs import declarations
from jaxpf._jax.random import marked_draws
from jaxpf.distributions._reading.kinds import Distribution, has_density, is_discrete, is_library


class Simulator(eqx.Module):
    """A law given by code: `fn(key)` returns a state, which may be any pytree.

    It has no density, so its gradient follows the path of each continuous draw. For a discrete
    draw, call `.sample(key)` on one of jaxpf's count distributions, or `draw(distribution, key)` on
    any other. Differentiating a bare `jax.random.bernoulli`, or the like, raises an error.
    """

    fn: Callable[[PRNGKeyArray], PyTree]

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Simulator takes a function from a key to a state, not {self.fn!r}.")

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.fn(key)


def draw(distribution: Distribution, key: PRNGKeyArray) -> Array:
    """`distribution.sample(key)` for use inside a `Simulator`, with a gradient if it is discrete.

    The filter finds the draw, inside loops and branches too, and adds its score to the gradient.
    """
    if is_library(distribution) and distribution.has_rsample and _is_continuous(distribution):
        return declarations.declare("smooth", distribution.sample(key), (distribution, key))
    if not is_discrete(distribution) or hasattr(distribution, "is_invalid_draw"):
        return distribution.sample(key)
    return marked_draws.scored_draw(distribution.sample, distribution, key)


def _is_continuous(distribution: Distribution) -> bool:
    return has_density(distribution) and not is_discrete(distribution)
