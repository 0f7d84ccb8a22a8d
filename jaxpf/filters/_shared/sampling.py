"""What the filters that carry particles share: their result, and its size limit."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._model.conditionals import example_particle
from jaxpf._model.particles import Cloud
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.filters._shared.state import FilterState, belief_of
from jaxpf.gradients import AbstractGradient


class ParticleResult(WeightedSample):
    """The filtered law at every step, as a weighted sample with leaves `[T, N, ...]`.

    Attributes:
        log_likelihood: its exponential is an unbiased estimate of `p(ys)`.
        log_likelihood_increments: `log p(ys[t] | ys[:t])`, and 0 for a missing observation.
        ess: the effective sample size after each observation.
        failed_at: the first step at which no particle survived or a weight was NaN, else -1.
        summary: what `summary=` kept. `particles` and `log_weights` are then `None`.
        state: the filter after the last observation, for `step` or `forecast`.
        gradient: the estimator that differentiating this result runs, or `None` if the model has
            no consistent one.
    """

    log_likelihood: Float[Array, ""]
    log_likelihood_increments: Float[Array, " time"]
    ess: Float[Array, " time"]
    failed_at: Int[Array, ""]
    summary: PyTree
    state: FilterState
    gradient: AbstractGradient | None


class AbstractSamplingFilter(AbstractFilter):
    num_particles: int = eqx.field(static=True)
    max_bytes: float = eqx.field(static=True, default=_errors.DEFAULT_MAX_BYTES, kw_only=True)

    _belief_type = Cloud
    _result_type = ParticleResult

    def _check_run(self, model: StateSpaceModel, series: Series) -> None:
        remedy = "Use log_likelihood, or keep less with run(..., summary=lambda s: s.mean())."
        check_history(self, model, series, remedy)

    def check_state(self, state: FilterState) -> None:
        super().check_state(state)
        if (size := belief_of(state).size) != self.num_particles:
            raise ValueError(
                f"This state holds {size} particles, but the filter has {self.num_particles}. "
                "Continue with the filter that made it."
            )


def check_history(
    pf: AbstractSamplingFilter, model: StateSpaceModel, series: Series, remedy: str
) -> None:
    particle = example_particle(model, Tick.first(model, series).step)
    each = trees.num_bytes(particle) + jnp.result_type(float).itemsize
    size, length = pf.num_particles, trees.length(series)
    what = f"Keeping {size:,} particles for {length:,} steps"
    _errors.check_size(what, each * size * length, pf.max_bytes, remedy)
