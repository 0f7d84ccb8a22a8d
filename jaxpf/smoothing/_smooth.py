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

from jaxpf import _limits, _parameters, _random, _tree
from jaxpf._model import StateSpaceModel, all_steps, first_row
from jaxpf.filters import _faults
from jaxpf.filters._base import AbstractFilter, check_filter, trace
from jaxpf.filters._kalman import AbstractKalmanFilter
from jaxpf.filters._kernel import Kernel
from jaxpf.filters._particle import ParticleFilter
from jaxpf.resampling import AbstractTransportResampler
from jaxpf.smoothing import _densities, _gaussian
from jaxpf.smoothing._backward import BackwardSampling
from jaxpf.smoothing._base import AbstractSmoother, History, SmoothingResult
from jaxpf.smoothing._genealogy import Genealogy

_NUM_GAUSSIAN_PATHS = 1000


class _PathFilter(ParticleFilter):
    """The same filter, with weights whose derivatives are right for each particle's ancestry."""

    _whole_paths = True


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
    key, ys, inputs = pf._prepare(model, ys, _random.as_key(key) if method else key, inputs)
    result = checked_smooth(pf, model, ys, inputs, key, method)
    _faults.report(model, ys, inputs, result.log_likelihood, result.failed_at)
    return result


def check_smoother(pf: Any, method: Any) -> None:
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
def checked_smooth(pf: Any, model: Any, ys: PyTree, inputs: PyTree, key: Any, method: Any) -> Any:
    # The filter gets the key itself, so that it runs as `pf.run` would.
    own_key = jax.random.fold_in(_random.standard_key(_random.key_words(key)), 1)
    if isinstance(pf, ParticleFilter):
        return _with_particles(pf, model, ys, inputs, (key, own_key), method)
    state, _, (beliefs, steps) = trace(pf, model, ys, inputs, key, lambda *both: both)
    outcome, is_sound = (state.log_likelihood, state.failed_at), state.failed_at < 0
    if method is None:
        law = _tree.nan_unless(is_sound, _gaussian.marginals(beliefs, steps, ys))
        return _gaussian.KalmanSmoothingResult(law.location, law.covariance, *outcome)
    shape = (_tree.length(ys), method.num_paths or _NUM_GAUSSIAN_PATHS)
    paths = _tree.nan_unless(is_sound, _gaussian.paths(beliefs, steps, own_key, shape[1]))
    log_weights = jnp.full(shape, -math.log(shape[1]), float)
    return SmoothingResult(paths, log_weights, jnp.full(shape[0], shape[1]), *outcome, method)


def _with_particles(
    pf: ParticleFilter, model: Any, ys: PyTree, inputs: PyTree, keys: Any, method: Any
) -> SmoothingResult:
    pf._check_history(model, ys, inputs, "Use fewer particles, or smooth a part of the series.")
    has_ancestors = not isinstance(pf.resampler, AbstractTransportResampler)
    if method is None:
        kernel = Kernel(model, None, *first_row(model, ys, inputs))
        lacks_density = _densities.part_without_density(kernel)
        method = Genealogy() if lacks_density else BackwardSampling(exact=not has_ancestors)
    if isinstance(method, BackwardSampling):
        size = method.num_paths or pf.num_particles
        what = f"Drawing {size:,} paths" + " by the exact O(N²) method" * method.exact
        num_bytes = 4 * size * max(_tree.length(ys), pf.num_particles * method.exact)
        remedy = "Use fewer paths, or BackwardSampling(exact=False), which is O(N)."
        _limits.check_size(what, num_bytes, pf.max_bytes, remedy)

    settings = {field.name: getattr(pf, field.name) for field in dataclasses.fields(pf)}
    if not pf._differentiates_resampling:
        settings["gradient"] = method._gradient_for(pf.gradient)
    state, _, (particles, log_weights, ancestors) = trace(
        _PathFilter(**settings),
        *(model, ys, inputs, keys[0]),
        lambda cloud, ancestors: (cloud.particles, cloud.filtered().log_weights, ancestors),
    )
    is_sound = state.failed_at < 0
    model, ys, inputs = _tree.differentiate_if(
        is_sound, (_parameters.hold_frozen(model), ys, inputs)
    )
    ancestors = ancestors if has_ancestors else None
    steps = all_steps(model, ys, inputs)
    history = History(model, ys, steps, particles.state, particles.past, log_weights, ancestors)
    indices, log_weights = method.select(keys[1], history)
    fault = f"{type(method).__name__}.select must return two arrays of one shape, [time, paths]"
    shape = (_tree.length(ys), indices.shape[-1])
    chex.assert_shape([indices, log_weights], shape, custom_message=fault)
    return SmoothingResult(
        lax.map(lambda row: _tree.take(*row), (particles.state, indices)),
        _tree.nan_unless(is_sound, log_weights),
        lax.map(
            lambda row: _count_distinct(row[0], row[1], pf.num_particles), (indices, log_weights)
        ),
        state.log_likelihood,
        state.failed_at,
        method,
    )


def _count_distinct(indices: Int[Array, " m"], log_weights: Float[Array, " m"], size: int) -> Array:
    indices = jnp.where(log_weights > -jnp.inf, indices, size)
    used = jnp.zeros(size, np.int32).at[indices].set(1, mode="drop", wrap_negative_indices=False)
    return jnp.sum(used, dtype=int)
