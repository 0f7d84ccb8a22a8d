"""What `run` gives: the filtered law at every step, with the run's outcome beside it."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._model.conditionals import example_particle
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, first_step
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.filters._shared.state import FilterState, with_added
from jaxpf.gradients import AbstractGradient


class ParticleResult(WeightedSample):
    """The filtered law at every step, as a weighted sample with leaves `[T, N, ...]`.

    Attributes:
        log_likelihood: its exponential is an unbiased estimate of `p(ys)`. With `state=` it is
            given the earlier data, and `state.log_likelihood` is that of them all.
        log_likelihood_increments: `log p(ys[t] | ys[:t])`, and 0 for a missing observation.
        ess: the effective sample size after each observation.
        failed_at: the first step at which no particle survived or a weight was NaN, else -1.
        summary: what `summary=` kept. `particles` and `log_weights` are then `None`.
        state: the filter after the last observation, for `step` or `forecast`.
        gradient: the estimator that differentiating this result runs, or `None` if the model has
            no consistent one, or the filter's `update` is your own.
        ancestors: the index at `t-1` of each particle's parent, `[T, N]`. Row 0 means nothing,
            unless the run went on from a state. `None` with `summary=`, or if there are no parents.
    """

    log_likelihood: Float[Array, ""]
    log_likelihood_increments: Float[Array, " time"]
    ess: Float[Array, " time"]
    failed_at: Int[Array, ""]
    summary: PyTree
    state: FilterState
    gradient: AbstractGradient | None
    # A pickle may lack this.
    ancestors: Int[Array, "time particles"] | None = eqx.field(default=None, kw_only=True)


class KalmanResult(GaussianLaw):
    """The filtered law at every step. The other attributes are those of `ParticleResult`."""

    log_likelihood: Float[Array, ""]
    log_likelihood_increments: Float[Array, " time"]
    failed_at: Int[Array, ""]
    summary: PyTree
    state: FilterState


def result_of(law: type, fields: dict[str, Any]) -> Any:
    """A result that is also this kind of law, from as many of the fields as it has."""
    kind = _result_type(law)
    names = (field.name for field in dataclasses.fields(kind) if field.name != "_labels")
    return kind(**{name: fields.get(name) for name in names})


def ancestors_in(info: PyTree, law: object) -> Int[Array, " n"] | None:
    """What `update` gave besides, if that is an index for each of the law's particles."""
    is_index = eqx.is_array(info) and jnp.issubdtype(info.dtype, jnp.integer)
    fits = is_index and isinstance(law, WeightedSample) and info.shape == law.log_weights.shape
    return info if fits else None


def with_total(
    total: Float[Array, ""], state: FilterState, increments: Array, ess: Float[Array, " time"]
) -> tuple[FilterState, Float[Array, " time"]]:
    """A run, given a better estimate of its log-likelihood. Its noisiest steps change the most."""
    change = total - state.log_likelihood
    change = jnp.where(jnp.isfinite(change), change, 0)
    shares = lax.stop_gradient(jnp.where((increments != 0) & (ess > 0), 1 / ess, 0))
    shares /= jnp.where(shares.any(), shares.sum(), 1)
    return with_added(state, change), increments + change * shares


def max_bytes_of(pf: object) -> float:
    return getattr(pf, "max_bytes", _errors.DEFAULT_MAX_BYTES)


def check_history(pf: object, model: StateSpaceModel, series: Series, remedy: str) -> None:
    """Raises if the filter has too many particles to keep them for every step."""
    if size := getattr(pf, "num_particles", 0):
        particle, length = example_particle(model, first_step(model, series)), trees.length(series)
        each = trees.num_bytes(particle) + jnp.result_type(float).itemsize
        what = f"Keeping {size:,} particles for {length:,} steps"
        _errors.check_size(what, each * size * length, max_bytes_of(pf), remedy)


@functools.cache
def _result_type(law: type) -> type:
    """A subclass of a law keeps its own summaries."""
    base = ParticleResult if issubclass(law, WeightedSample) else KalmanResult
    written = (kind for kind in (base, *base.__subclasses__()) if issubclass(kind, law))
    return next(written, None) or type(base.__name__, (base, law), {})
