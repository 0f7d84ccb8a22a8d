"""What a resampling scheme must provide."""

import abc

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model.particles import LogWeights


class AbstractResampler(eqx.Module):
    """A scheme that picks indices. A new one needs only `ancestors`."""

    @property
    def has_own_derivative(self) -> bool:
        """Whether `reweight` is differentiated as it stands, which rules out holding the states."""
        return False

    @abc.abstractmethod
    def ancestors(self, key: PRNGKeyArray, log_weights: LogWeights) -> Int[Array, " n"]:
        """N indices, among which `i` appears `N w[i]` times on average.

        The weights need not be normalised.
        """

    def reweight(self, log_weights: LogWeights, ancestors: Int[Array, " n"]) -> Float[Array, " n"]:
        """The log-weights of the offspring. The weights average 1 in expectation.

        Here each is exactly 1, and has the derivative of its ancestor's, which is how the gradient
        learns that resampling depends on the parameters.
        """
        return autodiff.derivative_of(trees.take(log_weights, ancestors))

    def ancestors_given_total(
        self, key: PRNGKeyArray, log_weights: LogWeights, total: Float[Array, ""]
    ) -> Int[Array, " n"]:
        """What the filter calls. It knows the sum of the weights, which can save three passes."""
        return self.ancestors(key, log_weights)


class AbstractTransportResampler(eqx.Module):
    """A scheme that makes new particles, and so has no ancestors to trace."""

    @abc.abstractmethod
    def transport(
        self, key: PRNGKeyArray, points: Float[Array, "n d"], log_weights: LogWeights
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """New points, and their log-weights, which are 0 in value. The old ones are normalised."""
