"""Resampling that looks at the particles themselves."""

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._model.particles import LogWeights
from jaxpf.resampling._interface import AbstractResampler, AbstractTransportResampler
from jaxpf.resampling._systematic import Systematic


class AbstractSelection(eqx.Module):
    """A scheme that sees the particles, and may hold a network. Override either method, or both.

    The filter divides each offspring's weight by its ancestor's priority, so the likelihood is
    unbiased whatever the priorities. `particles` are the states, with leaves `[N, ...]`.
    """

    @property
    def has_own_derivative(self) -> bool:
        """Whether the priorities are differentiated, as training them needs.

        The gradient in the model is then plain autodiff, as for `Soft`, and is not consistent.
        Otherwise it is, and the gradient in the scheme's own arrays is the likelihood's, 0.
        """
        return False

    def log_priorities(self, log_weights: LogWeights, particles: PyTree) -> Float[Array, " n"]:
        """What to resample by, up to a constant. It must be finite wherever `log_weights` is."""
        return log_weights

    def ancestors(
        self, key: PRNGKeyArray, log_priorities: Float[Array, " n"], particles: PyTree
    ) -> Int[Array, " n"]:
        """N indices, among which `i` appears `N p[i]` times on average. `p` is normalised."""
        return Systematic().ancestors(key, log_priorities)


Resampler = AbstractResampler | AbstractSelection | AbstractTransportResampler


def has_own_derivative(resampler: Resampler) -> bool:
    return isinstance(resampler, AbstractTransportResampler) or resampler.has_own_derivative
