import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf.smoothing._genealogy import Genealogy
from jaxpf.smoothing._interface import AbstractSmoother, History


class FixedLag(AbstractSmoother):
    """The law of each `xs[t]` given the data up to `t + lag` (Kitagawa, 1996).

    It works for any model, and avoids `Genealogy`'s merging at the price of ignoring later data.
    Each time has its own weights, so the sample is not one of whole paths, and its `draw` warns
    that the times are not drawn jointly. A lag of 0 is the filter, and one of T or more is the
    genealogy. Costs O(N × lag) a step.
    """

    lag: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        _errors.check_count("lag", self.lag, 0)

    def select(
        self, key: PRNGKeyArray, history: History
    ) -> tuple[Int[Array, "time paths"], Float[Array, "time paths"]]:
        ancestors = history.lineage()
        length, size = ancestors.shape
        if self._gives_paths(length):
            return Genealogy().select(key, history)

        def trace_back(t: Array, end: Array) -> Array:
            def up(k: Array, indices: Array) -> Array:
                return trees.take(ancestors[end - k], indices)

            return lax.fori_loop(0, end - t, up, lax.iota(ancestors.dtype, size))

        times = jnp.arange(length)
        ends = jnp.minimum(times + self.lag, length - 1)
        return lax.map(lambda row: trace_back(*row), (times, ends)), history.log_weights[ends]

    def _gives_paths(self, length: int) -> bool:
        return self.lag >= length - 1
