import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._model.particles import LogWeights
from jaxpf.resampling._interface import AbstractResampler
from jaxpf.resampling._systematic import Systematic


class Soft(AbstractResampler):
    """Draws from `alpha w + (1 - alpha) / N`, and keeps the ratio as the new weight.

    The likelihood stays unbiased. The gradient is plain autodiff through that ratio, as Karkus, Hsu
    and Lee (2018) define it, and is **not consistent**: it is here for comparison. Costs O(N).
    """

    alpha: float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        if not 0 < self.alpha <= 1:
            raise ValueError(f"Soft's `alpha` must lie in (0, 1], but is {self.alpha}.")

    @property
    def has_own_derivative(self) -> bool:
        return True

    def ancestors(self, key: PRNGKeyArray, log_weights: LogWeights) -> Int[Array, " n"]:
        """Indices from the mixture, not from the weights: `reweight` corrects for that."""
        return Systematic().ancestors(key, self._mixture(jax.nn.log_softmax(log_weights)))

    def reweight(self, log_weights: LogWeights, ancestors: Int[Array, " n"]) -> Float[Array, " n"]:
        drawn = trees.take(jax.nn.log_softmax(log_weights), ancestors)
        return drawn - self._mixture(drawn)

    def _mixture(self, log_weights: LogWeights) -> Float[Array, " n"]:
        if self.alpha == 1:
            return log_weights
        uniform = (1 - self.alpha) / len(log_weights)
        return jnp.logaddexp(log_weights + math.log(self.alpha), math.log(uniform))
