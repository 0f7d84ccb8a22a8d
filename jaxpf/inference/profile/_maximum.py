"""What a profile needs of a search, whether `fit` or `iterated_filtering` made it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf._model import parameters
from jaxpf.inference.fit._result import FitResult, was_interrupted
from jaxpf.inference.iterated_filtering._if2 import IteratedFilteringResult

# In log-likelihood, besides noise. That of the passes rises as the walk cools, even at a maximum.
_TOLERANCE = 1.0
_UNSURE = (
    "The swarm was still on its way, or ended below its start. Use more iterations or particles."
)


class Maximum(NamedTuple):
    model: PyTree
    log_likelihood: Float[Array, ""]
    standard_errors: PyTree
    shortfall: Float[Array, ""]
    converged: Bool[Array, ""]
    verdict: Callable[[], str]
    was_interrupted: Callable[[], bool]

    @classmethod
    def of(cls, result: FitResult | IteratedFilteringResult) -> "Maximum":
        if isinstance(result, FitResult):
            return cls(
                *(result.model, result.log_likelihood, result.standard_errors, result.shortfall),
                converged=result.converged,
                verdict=lambda: result.verdict,
                was_interrupted=lambda: any(map(was_interrupted, (result, *result.starts))),
            )
        return cls(
            result.model,
            result.log_likelihood,
            parameters.map_declared(lambda _, x: jnp.full_like(x, jnp.nan), result.model),
            shortfall=jnp.full((), jnp.nan, float),
            converged=_has_settled(result),
            verdict=lambda: _UNSURE,
            was_interrupted=lambda: result._is_interrupted,  # noqa: SLF001
        )


def _has_settled(result: IteratedFilteringResult) -> Bool[Array, ""]:
    """Whether the last quarter of the passes is level, and the estimate as good as its start."""
    last = result.history[len(result.history) * 3 // 4 :]
    half = len(last) // 2
    if not half or result.start_log_likelihood is None:
        return jnp.array(False)
    noise = jnp.std(jnp.diff(last)) / 2**0.5
    is_level = (
        jnp.mean(last[-half:]) - jnp.mean(last[:half]) < _TOLERANCE + 3 * noise * (2 / half) ** 0.5
    )
    floor = jnp.fmax(result.start_log_likelihood, jnp.mean(last)) - _TOLERANCE - 2 * noise
    return is_level & (result.log_likelihood > floor)
