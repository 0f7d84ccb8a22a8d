"""Forecasts of the states and the observations."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from jaxpf import _data, _limits, _linear, _parameters, _random, _tracing, _tree
from jaxpf._gaussian_law import GaussianLaw
from jaxpf._model import StateSpaceModel, Step, check_model
from jaxpf._simulate import continue_from
from jaxpf._weighted import WeightedSample, normalise
from jaxpf.distributions._structure import shape_of
from jaxpf.filters import _faults, _state
from jaxpf.filters._base import AbstractFilter, check_filter, final_state
from jaxpf.filters._kalman import AbstractKalmanFilter, GaussianBelief
from jaxpf.filters._kernel import Kernel
from jaxpf.filters._state import FilterState

# How many draws stand for a Gaussian belief, where only simulation can go on from it.
NUM_GAUSSIAN_DRAWS = 10_000


class Forecast(eqx.Module):
    """The laws at the next `horizon` times. Index 0 is one step after the last observation.

    Each is a weighted sample of whole paths, with leaves `[horizon, N, ...]`. From a Kalman filter
    each is a `GaussianLaw`, unless the model has `observation_memory`.
    """

    states: Any
    observations: Any


def forecast(
    model: StateSpaceModel,
    ys: PyTree | FilterState,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    horizon: int,
    future_inputs: PyTree = None,
) -> Forecast:
    """Filters the data, and carries the result `horizon` steps on.

    Args:
        ys: the data, or the state of `pf` after them, from `init`, `step` or `result.state`.
        inputs: one row for each row of `ys`.
        future_inputs: at least `horizon` rows, starting one step after the data.
    """
    check_filter(pf)
    check_model(model)
    _limits.check_count("horizon", horizon)
    future_inputs = _future(future_inputs, inputs, horizon)
    is_exact = isinstance(pf, AbstractKalmanFilter) and not model.observation_memory
    key = pf._key(key) if is_exact else _random.as_key(key)
    if isinstance(ys, FilterState):
        if inputs is not None:
            raise ValueError("A filter state has seen its inputs. Pass only `future_inputs`.")
        pf._check_state(ys)
        state = ys
    else:
        key, ys, inputs = pf._prepare(model, ys, key, inputs)
        state = final_state(pf, model, ys, inputs, key)
        _faults.report(model, ys, inputs, state.log_likelihood, state.failed_at)
    result = (_exact if is_exact else _sampled)(pf, model, state, future_inputs, horizon, key)
    if not _tree.is_traced(result) and _tree.any_nan(result.observations.mean()):
        warnings.warn(
            "The forecast is NaN: the filter had failed, or the model gave NaN after the data. "
            "Look for a NaN in `future_inputs`, a negative rate, or an overflow.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _future(future_inputs: Any, inputs: Any, horizon: int) -> PyTree:
    future = _data.as_arrays(future_inputs, "future_inputs")
    lengths = [len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(future)]
    if (shortest := min(lengths, default=horizon if inputs is None else 0)) < horizon:
        raise ValueError(
            f"`future_inputs` is too short: it has {shortest} rows, and the horizon is {horizon}. "
            "Give one row for each step after the data."
        )
    return _tree.index(future, slice(horizon))


@eqx.filter_jit
def _exact(pf: Any, model: Any, state: Any, inputs: PyTree, horizon: int, key: Any) -> Forecast:
    model = _parameters.hold_frozen(model)

    def body(belief: GaussianBelief, row: Any) -> tuple[GaussianBelief, Forecast]:
        kernel = Kernel(model, None, None, Step(*row))
        belief, _ = pf._predict(kernel, belief)
        mean, covariance = _linear.predict(belief.moments, pf._observe(kernel, belief))
        law = kernel.observation(belief.mean)
        y = _linear.unflattener(law.join(list(map(shape_of, law.parts))))(mean)
        return belief, Forecast(belief.filtered(), GaussianLaw(y, covariance))

    times = _state.next_step(state, None).t + jnp.arange(horizon)
    return _tree.nan_unless(state.failed_at < 0, lax.scan(body, state._belief, (times, inputs))[1])


@eqx.filter_jit
def _sampled(pf: Any, model: Any, state: Any, inputs: PyTree, horizon: int, key: Any) -> Forecast:
    # Folding keeps these draws apart from the filter's, which had the same key.
    key = jax.random.fold_in(_random.standard_key(_random.key_words(key)), 1)
    belief_key, path_key = jax.random.split(key)
    particles, log_weights = state._belief.weighted(belief_key, NUM_GAUSSIAN_DRAWS)
    model, size = _parameters.hold_frozen(model), len(log_weights)
    first = _state.next_step(state, None)
    what = f"Forecasting {size:,} paths for {horizon:,} steps"
    limit = getattr(pf, "max_bytes", _limits.DEFAULT_MAX_BYTES)
    remedy = "Use fewer particles, or a shorter horizon."
    _limits.check_size(what, horizon * _tree.num_bytes((particles, log_weights)), limit, remedy)

    def paths(keys: PRNGKeyArray) -> Any:
        return jax.vmap(
            lambda particle, keys: continue_from(model, particle, first, inputs, keys), out_axes=1
        )(particles, keys)

    drawn, ys, scores = _tracing.refusing_jumps(
        paths, jax.random.split(path_key, (size, horizon)), "This forecast"
    )
    # A discrete draw moves with the parameters through its weight. A faulty one spoils the step.
    scores = jnp.cumsum(scores, axis=0)
    scores = jnp.where(jnp.isnan(scores), jnp.nan, _tree.derivative_of(scores))
    is_dead = (log_weights == -jnp.inf)[None]
    log_weights = normalise(jnp.where(is_dead, -jnp.inf, log_weights[None] + scores))
    log_weights = _tree.nan_unless(state.failed_at < 0, log_weights)
    return Forecast(WeightedSample(drawn.state, log_weights), WeightedSample(ys, log_weights))
