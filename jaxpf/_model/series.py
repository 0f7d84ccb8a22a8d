"""Observations and inputs as the filters see them: arrays with time first, and NaN for a gap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxpf._jax import trees


class Series(NamedTuple):
    """Observations and inputs with time first, or one row of each."""

    ys: PyTree
    inputs: PyTree


def is_missing(y: PyTree) -> Bool[Array, ""]:
    """Whether one observation is missing altogether."""
    return jnp.all(jnp.array([jnp.isnan(leaf).all() for leaf in jax.tree.leaves(y)], bool))


def last_observed(ys: PyTree) -> Int[Array, ""]:
    """The time of the last observation, or -1. What follows it is padding."""
    return jnp.max(jnp.where(jax.vmap(is_missing)(ys), -1, jnp.arange(trees.length(ys))))
