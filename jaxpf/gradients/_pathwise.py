import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpf._model.particles import LogWeights
from jaxpf.gradients._interface import AbstractGradient, Move


class Pathwise(AbstractGradient):
    """Differentiates through each continuous draw, and scores each discrete one.

    It needs no transition density, and is the better choice when the transition noise is tiny.
    Costs O(N) a step.

    With `discount=1` it is consistent, with a variance that grows like T² (Ścibior and Wood, 2021).
    A smaller discount forgets that share of the weights' derivative at each resampling, and trades
    variance for a **bias that no N removes** (Tan, Hooker and Ionides, 2024). 0 is plain autodiff.
    """

    discount: float = eqx.field(static=True, default=1.0)

    def __check_init__(self) -> None:
        if not 0 <= self.discount <= 1:
            raise ValueError(f"Pathwise's `discount` must lie in [0, 1], but is {self.discount}.")

    def inherited(self, log_weights: LogWeights) -> Float[Array, " n"]:
        return self.discount * log_weights

    def moved(self, key: PRNGKeyArray, move: Move) -> Float[Array, " n"]:
        return move.log_weights + move.log_density
