"""Predictions that carry the uncertainty of a sample of models."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._data import result_labels
from jaxpf._data.tables import Raw
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.speed import independent
from jaxpf._model import frames
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.weighted_sample import WeightedSample, normalise
from jaxpf._prediction import forecast
from jaxpf._prediction.forecast import Forecast
from jaxpf._prediction.simulate import simulator
from jaxpf.filters._shared import stream
from jaxpf.filters._shared.arguments import checked, checked_arguments
from jaxpf.filters._shared.interface import AbstractFilter, check_filter
from jaxpf.filters._shared.passes import nothing
from jaxpf.filters._shared.scan import runs_in_batch
from jaxpf.filters._shared.state import FilterState

_PATHS_OF_EACH = 50


def replicated(
    models: StateSpaceModel, keys: PRNGKeyArray, num_steps: int, inputs: Raw, like: PyTree
) -> tuple[WeightedSample, WeightedSample]:
    """One series from each model. The leading axis of its arrays counts them."""
    arrays, others = eqx.partition(models, eqx.is_array)
    draw = simulator(num_steps, inputs, like)

    def one(row: PyTree) -> tuple[PyTree, PyTree]:
        return draw(eqx.combine(row[0], others), prng.standard_key(row[1]))

    each = independent.mapping(one, 1, is_traced=trees.is_traced((inputs, like)))
    series = each((arrays, jax.random.key_data(keys)))
    xp, labels = trees.namespace(series), frames.Labels(result_labels.times_of(None, inputs))
    log_weights = xp.full((num_steps, len(keys)), -math.log(len(keys)))
    xs, ys = (
        trees.on_device(
            WeightedSample(jax.tree.map(lambda x: xp.moveaxis(x, 0, 1), own), log_weights)
        )
        for own in series
    )
    return frames.labelled(xs, labels), frames.labelled(ys, labels)


def forecast_of(
    models: StateSpaceModel,
    keys: PRNGKeyArray,
    ys: Raw,
    pf: AbstractFilter,
    inputs: Raw,
    horizon: int,
    future_inputs: Raw,
    future_ys: Raw,
) -> Forecast:
    """The equal mixture of each model's forecast."""
    check_filter(pf)
    if isinstance(ys, FilterState):
        raise TypeError("A state is that of one model. A posterior forecasts from the data.")
    arrays, others = eqx.partition(models, eqx.is_array)
    first = eqx.combine(trees.index(trees.on_host(arrays), 0), others)
    rows = forecast.future_rows(future_inputs, ys, inputs, horizon)
    series = checked_arguments(pf, first, ys, keys[0], inputs)[1]
    state = _last_state(pf, first, series, keys[0])
    future = forecast.future_of(
        first, stream.after_series(state, None, ys, inputs), ys, inputs, rows, future_ys
    )

    def one(row: PyTree) -> tuple[Forecast, Bool[Array, ""]]:
        model, key = eqx.combine(row[0], others), prng.standard_key(row[1])
        state = _last_state(pf, model, series, key)
        found = forecast.sampled(model, state, future.steps, future.ys, key, _PATHS_OF_EACH)
        return found, state.failed_at >= 0

    is_traced = trees.is_traced((pf, series, future.steps, future.ys))
    each = independent.mapping(one, runs_in_batch(pf, first, series), is_traced=is_traced)
    found, has_failed = each((arrays, jax.random.key_data(keys)))
    if not trees.is_traced(has_failed) and has_failed.any():
        _errors.warn(
            f"The filter failed for {has_failed.sum()} of the posterior's {len(keys)} draws, which "
            "the forecast leaves out. Use more particles, and the data that gave the posterior."
        )
    return forecast.finished(
        _mixed(found, has_failed),
        first,
        trees.replaced(state, failed_at=jnp.where(has_failed.all(), 0, -1)),
        future,
    )


@eqx.filter_jit
def _last_state(
    pf: AbstractFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray
) -> FilterState:
    with checked(series):
        result = pf.run(model, series.ys, key=key, inputs=series.inputs, summary=nothing)
    return stream.plain(result.state)


@jax.jit
def _mixed(each: Forecast, has_failed: Bool[Array, " models"]) -> Forecast:
    def merged(x: Array) -> Array:
        return jnp.moveaxis(x, 0, 1).reshape(x.shape[1], -1, *x.shape[3:])

    log_weights = normalise(
        merged(jnp.where(has_failed[:, None, None], -jnp.inf, each.states.log_weights))
    )
    states, observations = (
        law and WeightedSample(jax.tree.map(merged, law.particles), log_weights)
        for law in (each.states, each.observations)
    )
    log_score = each.log_score
    if log_score is not None:
        log_score = jax.nn.logsumexp(jnp.where(has_failed[:, None], -jnp.inf, log_score), axis=0)
        log_score -= jnp.log(jnp.sum(~has_failed, dtype=log_score.dtype))
    return Forecast(states, observations, log_score=log_score)
