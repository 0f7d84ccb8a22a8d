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
from jaxpf._jax import autodiff, key_reuse, prng, trees
from jaxpf._model import parameters
from jaxpf._model.data import Series
from jaxpf._model.state_space import StateSpaceModel, all_steps
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import failures
from jaxpf.filters._shared.interface import AbstractFilter, check_filter, prepare
from jaxpf.filters._shared.sampling import check_history
from jaxpf.filters._shared.scan import trace
from jaxpf.filters.gaussian._kalman import AbstractKalmanFilter
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.resampling import AbstractTransportResampler
from jaxpf.resampling._interface import has_own_derivative
from jaxpf.smoothing import _densities, _kalman
from jaxpf.smoothing._backward import BackwardSampling
from jaxpf.smoothing._genealogy import Genealogy
from jaxpf.smoothing._interface import AbstractSmoother, History, SmoothingResult

_NUM_GAUSSIAN_PATHS = 1000
Method = AbstractSmoother | None


class _PathFilter(ParticleFilter):
    """The same filter, with weights whose derivatives are right for each particle's ancestry."""

    _needs_whole_paths = True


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
        pf: a `ParticleFilter`, which gives a `SmoothingResult`, or a Kalman filter, which gives a
            `GaussianLaw`, or exact paths with `BackwardSampling`.
        method: from `jaxpf.smoothing`. For particles the default is `BackwardSampling()` if the
            transition has a density, and else `Genealogy()`.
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
    if not isinstance(pf, ParticleFilter | AbstractKalmanFilter):
        raise ValueError(
            f"{type(pf).__name__} has no smoother. ParticleFilter takes the same model."
        )
    if isinstance(pf, AbstractKalmanFilter) and not isinstance(method, BackwardSampling | None):
        raise ValueError(
            f"{type(method).__name__} needs a ParticleFilter. With {type(pf).__name__}, leave "
            "`method` out for the exact laws, or use BackwardSampling() for paths."
        )


@eqx.filter_jit
def checked_smooth(
    pf: AbstractFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray, method: Method
) -> PyTree:
    if isinstance(pf, ParticleFilter):
        return _with_particles(pf, model, series, key, method)
    state, _, (beliefs, steps) = trace(pf, model, series, key, lambda *both: both)
    outcome, is_sound = (state.log_likelihood, state.failed_at), state.failed_at < 0
    if not isinstance(method, BackwardSampling):
        law = trees.nan_unless(is_sound, _kalman.marginals(beliefs, steps, series.ys))
        return _kalman.KalmanSmoothingResult(law.location, law.covariance, *outcome)
    shape = (trees.length(series), method.num_paths or _NUM_GAUSSIAN_PATHS)
    paths = _kalman.paths(beliefs, steps, series.ys, _own_key(key), shape[1])
    paths = trees.nan_unless(is_sound, paths)
    log_weights = jnp.full(shape, -math.log(shape[1]), float)
    return SmoothingResult(paths, log_weights, jnp.full(shape[0], shape[1]), *outcome, method)


def _with_particles(
    pf: ParticleFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray, method: Method
) -> SmoothingResult:
    check_history(pf, model, series, "Use fewer particles, or smooth a part of the series.")
    has_ancestors = not isinstance(pf.resampler, AbstractTransportResampler)
    if method is None:
        lacks_density = _densities.part_without_density(model, Tick.first(model, series).step)
        method = Genealogy() if lacks_density else BackwardSampling(exact=not has_ancestors)
    if isinstance(method, BackwardSampling):
        size = method.num_paths or pf.num_particles
        what = f"Drawing {size:,} paths" + " by the exact O(N²) method" * method.exact
        num_bytes = 4 * size * max(trees.length(series), pf.num_particles * method.exact)
        remedy = "Use fewer paths, or BackwardSampling(exact=False), which is O(N)."
        _errors.check_size(what, num_bytes, pf.max_bytes, remedy)

    settings = {field.name: getattr(pf, field.name) for field in dataclasses.fields(pf)}
    if not has_own_derivative(pf.resampler):
        settings["gradient"] = method.gradient_for(pf.gradient)
    state, _, (particles, log_weights, ancestors) = trace(
        _PathFilter(**settings),
        *(model, series, key),
        lambda cloud, ancestors: (cloud.particles, cloud.filtered().log_weights, ancestors),
    )
    is_sound = state.failed_at < 0
    model, series = autodiff.differentiate_if(is_sound, (parameters.hold_frozen(model), series))
    ancestors = ancestors if has_ancestors else None
    steps = all_steps(model, series)
    history = History(
        model, series.ys, steps, particles.state, particles.past, log_weights, ancestors
    )
    indices, log_weights = method.select(_own_key(key), history)
    fault = f"{type(method).__name__}.select must return two arrays of one shape, [time, paths]"
    shape = (trees.length(series), indices.shape[-1])
    chex.assert_shape([indices, log_weights], shape, custom_message=fault)
    return SmoothingResult(
        lax.map(lambda row: trees.take(*row), (particles.state, indices)),
        trees.nan_unless(is_sound, log_weights),
        lax.map(
            lambda row: _count_distinct(row[0], row[1], pf.num_particles), (indices, log_weights)
        ),
        state.log_likelihood,
        state.failed_at,
        method,
    )


def _own_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The filter gets the key itself, so that it runs as `pf.run` would."""
    return jax.random.fold_in(prng.derived_key(key), 1)


def _count_distinct(indices: Int[Array, " m"], log_weights: Float[Array, " m"], size: int) -> Array:
    indices = jnp.where(log_weights > -jnp.inf, indices, size)
    used = jnp.zeros(size, np.int32).at[indices].set(1, mode="drop", wrap_negative_indices=False)
    return jnp.sum(used, dtype=int)
