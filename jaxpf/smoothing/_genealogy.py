import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf.smoothing._interface import AbstractSmoother, History


class Genealogy(AbstractSmoother):
    """Whole paths, traced from the last particles back through their ancestors.

    It works for any model, and costs O(N) a step. But the paths merge: early times may rest on one
    particle. Check `distinct_ancestors`.
    """

    def select(
        self, key: PRNGKeyArray, history: History
    ) -> tuple[Int[Array, "time paths"], Float[Array, "time paths"]]:
        ancestors = history.lineage()
        last = lax.iota(ancestors.dtype, ancestors.shape[1])
        _, indices = lax.scan(lambda i, a: (trees.take(a, i), i), last, ancestors, reverse=True)
        return indices, jnp.broadcast_to(history.log_weights[-1], indices.shape)
