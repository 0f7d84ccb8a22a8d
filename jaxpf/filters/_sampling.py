"""What the filters that carry particles share: their result, and its size limit."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxpf import _limits, _tree
from jaxpf._model import first_row
from jaxpf._weighted import WeightedSample
from jaxpf.filters import _probe
from jaxpf.filters._base import AbstractFilter, trace
from jaxpf.filters._cloud import Cloud
from jaxpf.filters._kernel import Kernel
from jaxpf.filters._state import FilterState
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
    max_bytes: float = eqx.field(static=True, default=_limits.DEFAULT_MAX_BYTES, kw_only=True)

    _belief_type = Cloud
    _result_type = ParticleResult

    def _result(self, model: Any, ys: Any, inputs: Any, key: Any, summary: Any) -> ParticleResult:
        if summary is None:
            remedy = "Use log_likelihood, or keep less with run(..., summary=lambda s: s.mean())."
            self._check_history(model, ys, inputs, remedy)

        def record(belief: Any, extra: Any) -> PyTree:
            return belief.ess, belief.filtered() if summary is None else summary(belief.filtered())

        state, increments, (ess, kept) = trace(self, model, ys, inputs, key, record)
        plan = self._plan(model, *first_row(model, ys, inputs), "forward")
        fields: dict[str, Any] = {
            "log_likelihood": state.log_likelihood,
            "log_likelihood_increments": increments,
            "ess": ess,
            "failed_at": state.failed_at,
            "summary": kept if summary else None,
            "state": state,
            "gradient": plan.estimator if plan.is_usable else None,
        }
        for name in {field.name for field in dataclasses.fields(self._result_type)} - set(fields):
            fields[name] = None if summary else getattr(kept, name)
        return self._result_type(**fields)

    def _check_state(self, state: Any) -> None:
        super()._check_state(state)
        if (size := state._belief.size) != self.num_particles:
            raise ValueError(
                f"This state holds {size} particles, but the filter has {self.num_particles}. "
                "Continue with the filter that made it."
            )

    def _check_history(self, model: Any, ys: PyTree, inputs: PyTree, remedy: str) -> None:
        particle = _probe.example_parent(Kernel(model, None, *first_row(model, ys, inputs)))
        each = _tree.num_bytes(particle) + jnp.result_type(float).itemsize
        size, length = self.num_particles, _tree.length(ys)
        what = f"Keeping {size:,} particles for {length:,} steps"
        _limits.check_size(what, each * size * length, self.max_bytes, remedy)
