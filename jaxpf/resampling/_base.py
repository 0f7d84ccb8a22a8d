"""What a resampling scheme must provide."""

import abc

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _tree


class AbstractResampler(eqx.Module):
    """A scheme that picks indices. A new one needs only `ancestors`."""

    @abc.abstractmethod
    def ancestors(self, key: PRNGKeyArray, log_weights: Float[Array, " n"]) -> Int[Array, " n"]:
        """N indices, among which `i` appears `N w[i]` times on average.

        The weights need not be normalised.
        """

    def reweight(
        self, log_weights: Float[Array, " n"], ancestors: Int[Array, " n"]
    ) -> Float[Array, " n"]:
        """The log-weights of the offspring. The weights average 1 in expectation.

        Here each is exactly 1, and has the derivative of its ancestor's, which is how the gradient
        learns that resampling depends on the parameters.
        """
        return _tree.derivative_of(_tree.take(log_weights, ancestors))

    def _ancestors_given_total(
        self, key: PRNGKeyArray, log_weights: Float[Array, " n"], total: Float[Array, ""]
    ) -> Int[Array, " n"]:
        """The filter already knows the sum of the weights, which can save three passes."""
        return self.ancestors(key, log_weights)


class AbstractTransportResampler(eqx.Module):
    """A scheme that makes new particles, and so has no ancestors to trace."""

    @abc.abstractmethod
    def transport(
        self, key: PRNGKeyArray, points: Float[Array, "n d"], log_weights: Float[Array, " n"]
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """New points, and their log-weights, which are 0 in value. The old ones are normalised."""

    def _resample(
        self, key: PRNGKeyArray, particles: PyTree, log_weights: Float[Array, " n"]
    ) -> tuple[PyTree, Float[Array, " n"]]:
        """Calls `transport` on the flattened particles."""
        if not all(map(eqx.is_inexact_array, jax.tree.leaves(particles))):
            raise ValueError(
                f"{type(self).__name__} blends particles, and this state has discrete parts. Use "
                "a scheme that picks indices, such as Systematic()."
            )
        flatten = jax.flatten_util.ravel_pytree
        points = jax.vmap(lambda x: flatten(x)[0])(particles)
        points = _tree.where(log_weights > -jnp.inf, points, points[jnp.argmax(log_weights)][None])
        points, log_weights = self.transport(key, points, jax.nn.log_softmax(log_weights))
        return jax.vmap(flatten(_tree.index(particles, 0))[1])(points), log_weights
