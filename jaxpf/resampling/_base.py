"""What a resampling scheme must provide."""

import abc

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _tree


class AbstractResampler(eqx.Module):
    """A scheme that picks indices. A new one needs only `ancestors`."""

    @abc.abstractmethod
    def ancestors(self, key: PRNGKeyArray, log_weights: Float[Array, " n"]) -> Int[Array, " n"]:
        """N indices, among which `i` appears `N w[i]` times on average.

        The weights need not be normalised.
        """

    def resample(
        self, key: PRNGKeyArray, particles: PyTree, log_weights: Float[Array, " n"]
    ) -> tuple[PyTree, Float[Array, " n"], Int[Array, " n"]]:
        """The new particles, their log-weights, and their ancestors.

        The new weights average 1 in expectation. Here each is exactly 1, and has the derivative of
        its ancestor's, which is how the gradient learns that resampling depends on the parameters.
        """
        ancestors = self.ancestors(key, lax.stop_gradient(log_weights))
        particles, inherited = _tree.take((particles, _tree.derivative_of(log_weights)), ancestors)
        return particles, inherited, ancestors


class AbstractTransportResampler(eqx.Module):
    """A scheme that makes new particles, and so has no ancestors to trace."""

    @abc.abstractmethod
    def transport(
        self, key: PRNGKeyArray, points: Float[Array, "n d"], log_weights: Float[Array, " n"]
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """New points, and their log-weights, which are 0 in value. The old ones are normalised."""

    def resample(
        self, key: PRNGKeyArray, particles: PyTree, log_weights: Float[Array, " n"]
    ) -> tuple[PyTree, Float[Array, " n"], None]:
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
        return jax.vmap(flatten(_tree.index(particles, 0))[1])(points), log_weights, None
