"""Smooths any filter by choosing among its particles."""

import functools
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
from jaxpf._model import parameters
from jaxpf._model.particles import Particle
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, all_steps, first_step
from jaxpf._model.weighted_sample import WeightedSample, normalise
from jaxpf.filters._shared import beliefs, collapse, results
from jaxpf.filters._shared.beliefs import Belief
from jaxpf.filters._shared.recursion import Smoother, is_built_in, recursion_of
from jaxpf.filters._shared.scan import trace
from jaxpf.filters._shared.state import FilterState
from jaxpf.smoothing import (
    AbstractSmoother,
    BackwardSampling,
    Genealogy,
    History,
    SmoothingResult,
    _densities,
)

NUM_GAUSSIAN_PATHS = 1000
_MOST_TWISTED_ENTRIES = 256
_NO_GRADIENT = (
    "smooth has no gradient for a filter whose `update` is your own, since nothing says that its "
    "derivatives are right along whole paths. Give the filter a `smooth` of its own."
)


def smoothed(
    pf: Any,
    model: StateSpaceModel,
    series: Series,
    key: PRNGKeyArray,
    method: Smoother,
    method_key: PRNGKeyArray,
) -> SmoothingResult:
    if not is_built_in(pf):
        pf, model, series = autodiff.refuse_derivative((pf, model, series), _NO_GRADIENT)
    lacks_density = _densities.part_without_density(model, first_step(model, series))
    usual = method or (Genealogy() if lacks_density else BackwardSampling())

    def record(belief: Belief, info: PyTree) -> PyTree:
        if not isinstance(law := beliefs.filtered(belief), WeightedSample):
            return belief, None
        # A subclass's particles may be mere draws, from which no others descend.
        ancestors = results.ancestors_in(info, law) if type(law) is WeightedSample else None
        return beliefs.weighted(model, belief, key, 0), ancestors

    recursion = recursion_of(pf)
    state, _, (kept, ancestors) = trace(recursion, model, series, key, record, usual)
    if not isinstance(jax.eval_shape(beliefs.filtered, state.belief), WeightedSample):
        keys = jax.random.split(jax.random.fold_in(method_key, 1), trees.length(series))
        draw = functools.partial(beliefs.weighted, model, size=NUM_GAUSSIAN_PATHS)
        drawn, log_weights = lax.map(lambda row: draw(*row), (kept, keys))
        kept = drawn, normalise(log_weights)
    if method is None and ancestors is None and not lacks_density:
        usual = BackwardSampling(exact=True)
    particles, log_weights = kept[0], recursion._filter_log_weights(*kept)  # noqa: SLF001
    history = history_of(
        recursion.filtered_model(model), series, state, particles, log_weights, ancestors
    )
    check_paths(usual, history, results.max_bytes_of(pf))

    indices, log_weights = usual.select(method_key, history)
    fault = f"{type(usual).__name__}.select must return two arrays of one shape, [time, paths]"
    shape = (trees.length(series), indices.shape[-1])
    chex.assert_shape([indices, log_weights], shape, custom_message=fault)
    particles = lax.map(lambda row: trees.take(*row), (history.particles, indices))
    remedy = collapse.remedy(
        usual,
        could_draw_back=not lacks_density,
        could_twist=_could_twist(pf, model, particles),
        can_lag=ancestors is not None,
    )
    return SmoothingResult(
        particles, **outcome(history, state, usual, indices, log_weights, remedy)
    )


def history_of(
    model: StateSpaceModel,
    series: Series,
    state: FilterState,
    particles: Particle,
    log_weights: Float[Array, "time particles"],
    ancestors: Int[Array, "time particles"] | None,
) -> History:
    given = parameters.without_frozen_derivatives(model), series
    model, series = autodiff.differentiate_if(state.failed_at < 0, given)
    return History(
        model=model,
        ys=series.ys,
        steps=all_steps(model, series),
        particles=particles.state,
        past_states=particles.past,
        log_weights=log_weights,
        ancestors=ancestors,
    )


def check_paths(method: AbstractSmoother, history: History, max_bytes: float) -> None:
    if not isinstance(method, BackwardSampling):
        return
    length, num_particles = history.log_weights.shape
    size = method.num_paths or num_particles
    what = f"Drawing {size:,} paths" + " by the exact O(N²) method" * method.exact
    remedy = "Use fewer paths, or BackwardSampling(exact=False), which is O(N)."
    _errors.check_size(
        what, 4 * size * max(length, num_particles * method.exact), max_bytes, remedy
    )


def outcome(
    history: History,
    state: FilterState,
    method: AbstractSmoother,
    indices: Int[Array, "time paths"],
    log_weights: Float[Array, "time paths"],
    remedy: str,
) -> dict[str, Any]:
    """All of a result but its particles."""
    rows = indices, log_weights, history.particles, history.log_weights
    return {
        "log_weights": trees.nan_unless(state.failed_at < 0, log_weights),
        "distinct_ancestors": lax.map(lambda row: collapse.count_distinct(*row), rows),
        "log_likelihood": state.log_likelihood,
        "failed_at": state.failed_at,
        "method": method,
        "_remedy": remedy,
    }


def equally_weighted(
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


def refuse_method(pf: object, method: Smoother, allowed: Any, remedy: str) -> None:
    """For a filter with a smoother of its own, which takes only some methods."""
    if not isinstance(method, allowed | None):
        raise ValueError(
            f"{type(method).__name__} needs a ParticleFilter. With {type(pf).__name__}, {remedy}."
        )


def report_lost_paths(result: PyTree) -> None:
    if not isinstance(result, SmoothingResult) or trees.is_traced(result):
        return
    has_no_weights = result.failed_at < 0 and np.isnan(result.log_weights[0, 0])
    if has_no_weights and isinstance(result.method, BackwardSampling):
        _errors.warn(
            "The smoother's weights are NaN: a step's noise is singular, so it has no density, and "
            "there are no ancestors to trace. Use a resampler that picks indices."
        )
    collapse.report(result)


def _could_twist(pf: Any, model: StateSpaceModel, paths: PyTree) -> bool:
    """Whether a twisted filter would be a change, would follow the same law, and could steer."""
    floats = trees.index(eqx.filter(paths, eqx.is_inexact_array), (0, 0))
    is_plain = is_built_in(pf) and not hasattr(pf, "twist") and pf.filtered_model(model) is model
    return is_plain and 0 < sum(x.size for x in jax.tree.leaves(floats)) <= _MOST_TWISTED_ENTRIES
