"""What a gradient estimator must provide."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._model.particles import LogWeights


class Move(NamedTuple):
    """How N particles came from their parents in one step.

    Attributes:
        parents: a pytree with leaves `[N, ...]`. Particle `i` came from parent `i`.
        log_weights: the parents', after the decision to resample.
        log_density: that of each particle's held parts and discrete draws, given its own parent.
        log_density_from: the same, given any rearrangement of `parents`.
    """

    parents: PyTree
    log_weights: LogWeights
    log_density: Float[Array, " n"]
    log_density_from: Callable[[PyTree], Float[Array, " n"]]


class AbstractGradient(eqx.Module):
    """Decides the derivatives of the log-weights. It cannot change a value.

    Attributes:
        check: whether to refuse a gradient that the model's code appears to make inconsistent,
            such as one through `uniform < p`. Turn it off only for code that you know to be
            continuous.
    """

    check: bool = eqx.field(static=True, default=True, kw_only=True)

    @property
    def holds_states(self) -> bool:
        """Whether a continuous state with a density is held fixed, or else reparameterised."""
        return False

    @property
    def num_other_parents(self) -> int:
        """How often a step calls `Move.log_density_from`, which needs a Markov density."""
        return 0

    def inherited(self, log_weights: LogWeights) -> Float[Array, " n"]:
        """An array whose derivatives become those of the log-weights after resampling."""
        return log_weights

    @abc.abstractmethod
    def moved(self, key: PRNGKeyArray, move: Move) -> Float[Array, " n"]:
        """An array whose derivatives become those of the log-weights before the observation."""
