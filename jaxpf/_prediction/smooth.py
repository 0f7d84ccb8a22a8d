"""The verb `smooth`."""

import dataclasses
import math
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import key_reuse, prng
from jaxpf._model import parameters
from jaxpf._model.particles import Ancestors, Cloud
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, Step, all_steps
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import failures
from jaxpf.filters._shared.interface import AbstractFilter, check_filter, prepare
from jaxpf.filters._shared.sampling import AbstractSamplingFilter, check_history
from jaxpf.filters._shared.scan import trace
from jaxpf.filters._shared.state import Belief, FilterState
from jaxpf.filters.gaussian import _ensemble_smoother, _kalman_smoother
from jaxpf.filters.gaussian._ensemble import EnsembleKalmanFilter
from jaxpf.filters.gaussian._kalman import AbstractKalmanFilter
from jaxpf.filters.particle import _mixture_smoother
from jaxpf.filters.particle._halves import Sampled
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.filters.particle._quasi_monte_carlo import OrderedFilter, QuasiMonteCarloFilter, ordered
from jaxpf.filters.particle._rao_blackwellised import RaoBlackwellisedFilter
from jaxpf.resampling import AbstractTransportResampler
from jaxpf.resampling._interface import has_own_derivative
from jaxpf.smoothing import _densities
from jaxpf.smoothing._backward import BackwardSampling
from jaxpf.smoothing._genealogy import Genealogy
from jaxpf.smoothing._interface import AbstractSmoother, History, SmoothingResult

_NUM_GAUSSIAN_PATHS = 1000
Method = AbstractSmoother | None
Resampling = ParticleFilter | RaoBlackwellisedFilter
# The filters that take only some of the methods.
_METHODS = (
    (
        AbstractKalmanFilter,
        BackwardSampling,
        "leave `method` out for the exact laws, or use BackwardSampling() for paths",
    ),
    (RaoBlackwellisedFilter, BackwardSampling | Genealogy, "use BackwardSampling() or Genealogy()"),
    (EnsembleKalmanFilter, Genealogy, "leave `method` out for each member's own path"),
)


class _PathFilter(ParticleFilter):
    """The same filter, with weights whose derivatives are right for each particle's ancestry."""

    _needs_whole_paths = True


class _OrderedPathFilter(_PathFilter, OrderedFilter):
    pass


@key_reuse.exempt
def smooth(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    method: AbstractSmoother | None = None,
) -> Any:
    """The law of every state given all the data.

    Args:
        pf: any filter. One with particles gives a `SmoothingResult`. A Kalman filter gives a
            `GaussianLaw`, or exact paths with `BackwardSampling`.
        method: from `jaxpf.smoothing`. For particles the default is `BackwardSampling()` if the
            transition has a density, and else `Genealogy()`. `RaoBlackwellisedFilter` takes those
            two, and `EnsembleKalmanFilter` needs none.
    """
    check_smoother(pf, method)
    key, series = prepare(pf, model, ys, prng.as_key(key) if method else key, inputs)
    result = checked_smooth(pf, model, series, key, method)
    failures.report(model, series, result.log_likelihood, result.failed_at)
    _report_lost_paths(result)
    return result


def _report_lost_paths(result: PyTree) -> None:
    if not isinstance(result, SmoothingResult) or trees.is_traced(result):
        return
    has_no_weights = result.failed_at < 0 and np.isnan(result.log_weights[0, 0])
    if has_no_weights and isinstance(result.method, BackwardSampling):
        _errors.warn(
            "The smoother's weights are NaN: a step's noise is singular, so it has no density, and "
            "this resampler leaves no ancestors to trace. Use one that picks indices."
        )


def check_smoother(pf: AbstractFilter, method: AbstractSmoother | None) -> None:
    check_filter(pf)
    if not isinstance(method, AbstractSmoother | None):
        raise TypeError(f"`method` must be like jaxpf.smoothing.Genealogy(), not {method!r}.")
    for kind, methods, remedy in _METHODS:
        if isinstance(pf, kind) and not isinstance(method, methods | None):
            raise ValueError(
                f"{type(method).__name__} needs a ParticleFilter. With {type(pf).__name__}, "
                f"{remedy}."
            )
    if isinstance(pf, RaoBlackwellisedFilter) and not _has_ancestors(pf):
        raise ValueError("RaoBlackwellisedFilter's smoother needs a resampler that picks indices.")


@eqx.filter_jit
def checked_smooth(
    pf: AbstractFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray, method: Method
) -> PyTree:
    if isinstance(pf, AbstractSamplingFilter):
        check_history(pf, model, series, "Use fewer particles, or smooth a part of the series.")
    if isinstance(pf, QuasiMonteCarloFilter):
        pf = ordered(pf)
    if isinstance(pf, ParticleFilter):
        return _with_particles(pf, model, series, key, method)
    if isinstance(pf, RaoBlackwellisedFilter):
        return _with_mixture(pf, model, series, key, method)
    if isinstance(pf, EnsembleKalmanFilter):
        state, paths = _ensemble_smoother.paths(pf, model, series, key)
        return _equally_weighted(paths, state, Genealogy())
    state, _, (beliefs, steps) = trace(pf, model, series, key, lambda *both: both)
    if isinstance(method, BackwardSampling):
        size = method.num_paths or _NUM_GAUSSIAN_PATHS
        paths = _kalman_smoother.paths(beliefs, steps, series.ys, _own_key(key), size)
        return _equally_weighted(paths, state, method)
    law = trees.nan_unless(
        state.failed_at < 0, _kalman_smoother.marginals(beliefs, steps, series.ys)
    )
    outcome = state.log_likelihood, state.failed_at
    return _kalman_smoother.KalmanSmoothingResult(law.location, law.covariance, *outcome)


def _with_particles(
    pf: ParticleFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray, method: Method
) -> SmoothingResult:
    step = Tick.first(model, series).step
    lacks_density = None if method else _densities.part_without_density(model, step)
    method = _checked_method(pf, series, method, lacks_density)
    settings = {field.name: getattr(pf, field.name) for field in dataclasses.fields(pf)}
    if not has_own_derivative(pf.resampler):
        settings["gradient"] = method.gradient_for(pf.gradient)
    kind = _OrderedPathFilter if isinstance(pf, OrderedFilter) else _PathFilter
    state, history = _history(kind(**settings), model, series, key)
    indices, log_weights = method.select(_own_key(key), history)
    fault = f"{type(method).__name__}.select must return two arrays of one shape, [time, paths]"
    shape = (trees.length(series), indices.shape[-1])
    chex.assert_shape([indices, log_weights], shape, custom_message=fault)
    particles = lax.map(lambda row: trees.take(*row), (history.particles, indices))
    return SmoothingResult(particles, **_outcome(pf, state, method, indices, log_weights))


def _with_mixture(
    pf: RaoBlackwellisedFilter,
    model: StateSpaceModel,
    series: Series,
    key: PRNGKeyArray,
    method: Method,
) -> SmoothingResult:
    state, history = _history(pf, model, series, key)
    linear = tuple(history.particles.linear.location)
    step = Tick.first(model, series).step
    lacks_density = _densities.part_without_density(Sampled(model, linear), Step(step.t, step))
    if lacks_density and isinstance(method, BackwardSampling):
        raise ValueError(
            f"BackwardSampling needs a density, and {lacks_density} has none. Use Genealogy()."
        )
    method = _checked_method(pf, series, method, lacks_density)
    indices, sample = _mixture_smoother.mixture(_own_key(key), history, linear, method)
    outcome = _outcome(pf, state, method, indices, sample.log_weights)
    return _mixture_smoother.MixtureSmoothingResult(**vars(sample) | outcome)


def _checked_method(
    pf: Resampling, series: Series, method: Method, lacks_density: str | None
) -> AbstractSmoother:
    if method is None:
        method = Genealogy() if lacks_density else BackwardSampling(exact=not _has_ancestors(pf))
    if not isinstance(method, BackwardSampling):
        return method
    size = method.num_paths or pf.num_particles
    what = f"Drawing {size:,} paths" + " by the exact O(N²) method" * method.exact
    num_bytes = 4 * size * max(trees.length(series), pf.num_particles * method.exact)
    remedy = "Use fewer paths, or BackwardSampling(exact=False), which is O(N)."
    _errors.check_size(what, num_bytes, pf.max_bytes, remedy)
    return method


def _history(
    pf: Resampling, model: StateSpaceModel, series: Series, key: PRNGKeyArray
) -> tuple[FilterState, History]:
    def record(belief: Belief, ancestors: Ancestors) -> PyTree:
        cloud = belief if isinstance(belief, Cloud) else belief.cloud
        return cloud.particles, cloud.filtered().log_weights, ancestors

    state, _, (particles, log_weights, ancestors) = trace(pf, model, series, key, record)
    given = parameters.without_frozen_derivatives(model), series
    model, series = autodiff.differentiate_if(state.failed_at < 0, given)
    return state, History(
        model=model,
        ys=series.ys,
        steps=all_steps(model, series),
        particles=particles.state,
        past_states=particles.past,
        log_weights=log_weights,
        ancestors=ancestors if _has_ancestors(pf) else None,
    )


def _has_ancestors(pf: Resampling) -> bool:
    return not isinstance(pf.resampler, AbstractTransportResampler)


def _outcome(
    pf: Resampling,
    state: FilterState,
    method: AbstractSmoother,
    indices: Int[Array, "time paths"],
    log_weights: Float[Array, "time paths"],
) -> dict[str, Any]:
    """All of a result but its particles."""
    return {
        "log_weights": trees.nan_unless(state.failed_at < 0, log_weights),
        "distinct_ancestors": lax.map(
            lambda row: _count_distinct(row[0], row[1], pf.num_particles), (indices, log_weights)
        ),
        "log_likelihood": state.log_likelihood,
        "failed_at": state.failed_at,
        "method": method,
    }


def _equally_weighted(
    paths: PyTree, state: FilterState, method: AbstractSmoother
) -> SmoothingResult:
    length, size = jax.tree.leaves(paths)[0].shape[:2]
    return SmoothingResult(
        particles=trees.nan_unless(state.failed_at < 0, paths),
        log_weights=jnp.full((length, size), -math.log(size), float),
        distinct_ancestors=jnp.full(length, size),
        log_likelihood=state.log_likelihood,
        failed_at=state.failed_at,
        method=method,
    )


def _own_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The filter gets the key itself, so that it runs as `pf.run` would."""
    return jax.random.fold_in(prng.derived_key(key), 1)


def _count_distinct(indices: Int[Array, " m"], log_weights: Float[Array, " m"], size: int) -> Array:
    indices = jnp.where(log_weights > -jnp.inf, indices, size)
    used = jnp.zeros(size, np.int32).at[indices].set(1, mode="drop", wrap_negative_indices=False)
    return jnp.sum(used, dtype=int)
