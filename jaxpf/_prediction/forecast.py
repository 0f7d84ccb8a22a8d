"""Forecasts of the states and the observations."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _differentiation, _errors
from jaxpf._data import (
    arrays,
    columns,
    continuation,
    intake,
    missing_inputs,
    result_labels,
    time_index,
)
from jaxpf._data.tables import Raw
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model import conditionals, frames, linear_gaussian, parameters
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.linear_gaussian import unflattener
from jaxpf._model.particles import LogWeights, Particle
from jaxpf._model.series import Series, is_missing
from jaxpf._model.state_space import StateSpaceModel, Step, check_model
from jaxpf._model.weighted_sample import WeightedSample, normalise
from jaxpf._prediction import scores
from jaxpf._prediction.simulate import continue_from, remedy_for_draws
from jaxpf.distributions._reading.factorised import inspect
from jaxpf.distributions._reading.kinds import Distribution, is_numpyro, shape_of
from jaxpf.filters._shared import beliefs, stream
from jaxpf.filters._shared.interface import AbstractFilter, check_filter, check_state
from jaxpf.filters._shared.passes import nothing
from jaxpf.filters._shared.results import max_bytes_of
from jaxpf.filters._shared.state import FilterState, next_tick
from jaxpf.filters.gaussian._belief import GaussianBelief


class Forecast(eqx.Module):
    """The laws at the next `horizon` times. Index 0 is one step after the last observation.

    Each is a weighted sample of whole paths, with leaves `[horizon, N, ...]`. From a Kalman filter
    each is a `GaussianLaw`, unless the model has `observation_memory`. `observations` is `None`
    if their law has only `log_prob`.

    Attributes:
        crps: with `future_ys`, the continuous ranked probability score of each of their entries. It
            is in their units, and lower is better.
        log_score: with `future_ys`, the forecast's log-density of each row. Higher is better. Both
            are NaN where the observation is missing.
    """

    states: PyTree
    observations: PyTree
    # A pickle may lack these.
    crps: PyTree = None
    log_score: Float[Array, " horizon"] | None = None

    __setstate__ = trees.unpickle

    def to_frame(self, quantiles: Sequence[float] = (0.025, 0.5, 0.975)) -> Any:
        """A pandas table of the observations' summaries and any scores. `states` has its own."""
        if self.observations is None:
            raise ValueError("This forecast has no observations. Use `states.to_frame()`.")
        frame = self.observations.to_frame(quantiles)
        for name, values in frames.entries(self.crps, 1, frames.labels_of(self.observations)):
            frame[(name, "crps") if name else "crps"] = values.astype(float)
        is_nested = frame.columns.nlevels > 1
        frame = frame[list(frame.columns.unique(0))].copy()
        if self.log_score is not None:
            frame[("log_score", "") if is_nested else "log_score"] = np.asarray(
                self.log_score, float
            )
        return frame


class Rows(NamedTuple):
    """The inputs that follow the data: as arrays, and as they were given."""

    horizon: int
    inputs: PyTree
    given: Raw


class Future(NamedTuple):
    """The steps ahead, with what was observed at them if that is known, and their labels."""

    steps: Step
    ys: PyTree
    labels: frames.Labels
    may_hold_nan: bool


@verb
def forecast(
    model: StateSpaceModel,
    ys: PyTree | FilterState,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    horizon: int,
    future_inputs: PyTree = None,
    future_ys: PyTree = None,
) -> Forecast:
    """Filters the data, and carries the result `horizon` steps on.

    Args:
        ys: the data, or the state of `pf` after them, from `init`, `step` or `result.state`.
        inputs: one row for each row of `ys`.
        future_inputs: at least `horizon` rows, starting one step after the data. Labelled columns
            are matched by name with those of the earlier inputs. A `Timeline` may also be the whole
            one, or a new one that starts at the last observation.
        future_ys: what happened, in at least `horizon` rows. It serves only to score the forecast.
    """
    check_filter(pf)
    check_model(model)
    rows = future_rows(future_inputs, ys, inputs, horizon)
    if isinstance(ys, FilterState):
        if inputs is not None:
            raise ValueError("A filter state has seen its inputs. Pass only `future_inputs`.")
        check_state(pf, ys)
        state = ys
    else:
        state = pf.run(model, ys, key=key, inputs=inputs, summary=nothing).state
    future = future_of(model, state, ys, inputs, rows, future_ys)
    state = stream.plain(state)
    is_exact = isinstance(state.belief, GaussianBelief) and not model.observation_memory
    _check_size(model, state, horizon, max_bytes_of(pf), is_exact=is_exact)
    if is_exact:
        result = _exact(pf, model, state, future.steps, future.ys)
    else:
        result = sampled(model, state, future.steps, future.ys, prng.as_key(key))
    return finished(result, model, state, future)


def future_of(
    model: StateSpaceModel, state: FilterState, ys: Raw, inputs: Raw, rows: Rows, future_ys: Raw
) -> Future:
    xp, header = trees.namespace(state.t), stream.headers_of(state).headers.ys
    times = trees.on_host(state.t) + xp.arange(1, rows.horizon + 1, dtype=np.int32)
    steps, labels = Step(jnp.asarray(times, int), rows.inputs), frames.Labels()
    if xp is np:
        past = None if isinstance(ys, FilterState) else result_labels.times_of(ys, inputs)
        ahead = result_labels.times_of(future_ys, rows.given)
        labels = frames.Labels(
            result_labels.times_after(past, ahead, int(times[0]), rows.horizon),
            result_labels.columns_of(header),
        )
    if future_ys is not None:
        if not isinstance(ys, FilterState):
            time_index.check_follows(
                arrays.time_indexes(ys), arrays.time_indexes(future_ys), "future_ys"
            )
        future_ys = intake.future_ys_for(model, future_ys, rows.inputs, header, rows.horizon)
    return Future(steps, future_ys, labels, arrays.may_hold_nan(rows.given))


def finished(
    result: Forecast, model: StateSpaceModel, state: FilterState, future: Future
) -> Forecast:
    """With its scores and labels, and after its checks."""
    if future.ys is not None:
        result = _scored(result, future.ys)
    if future.may_hold_nan:
        past = stream.next_step(state).past_observations
        is_misread = missing_inputs.unreported(model, future.steps, past, "future_inputs")
        result = result if is_misread is None else trees.nan_unless(~is_misread, result)
    if trees.is_traced(result):
        return result
    _warn_if_nan(result, state)
    return dataclasses.replace(
        result,
        states=frames.labelled(result.states, frames.Labels(future.labels.times)),
        observations=frames.labelled(result.observations, future.labels),
    )


@eqx.filter_jit
def _scored(result: Forecast, ys: PyTree) -> Forecast:
    return dataclasses.replace(
        result,
        crps=result.observations and scores.crps(result.observations, ys),
        log_score=trees.nan_unless(~jax.vmap(is_missing)(ys), result.log_score),
    )


def _check_size(
    model: StateSpaceModel, state: FilterState, horizon: int, limit: float, *, is_exact: bool
) -> None:
    what, each, remedy = "Forecasting", state.belief, "Use a shorter horizon."
    if not is_exact:
        each = eqx.filter_eval_shape(_start, model, state, prng.any_key())
        what = f"Forecasting {len(each[1]):,} paths"
        remedy = "Use fewer particles, or a shorter horizon."
    _errors.check_size(
        f"{what} for {horizon:,} steps", horizon * trees.num_bytes(each), limit, remedy
    )


def _start(
    model: StateSpaceModel, state: FilterState, key: PRNGKeyArray, size: int | None = None
) -> tuple[Particle, LogWeights]:
    return beliefs.weighted(model, state.belief, key, size or beliefs.NUM_GAUSSIAN_DRAWS)


def _warn_if_nan(result: Forecast, state: FilterState) -> None:
    law = result.states if result.observations is None else result.observations
    is_nan = np.asarray(jax.vmap(trees.any_nan)(law.mean()))
    if is_nan.any():
        cause = f"The model drew NaN, or an invalid count. {remedy_for_draws(result)}"
        cause = "The filter had failed." if state.failed_at >= 0 else cause
        _errors.warn(f"The forecast is NaN at index {is_nan.argmax()} of the horizon. {cause}")


def future_rows(future_inputs: Raw, ys: Raw, inputs: Raw, horizon: int) -> Rows:
    _errors.check_count("horizon", horizon)
    if isinstance(ys, FilterState):
        earlier, last = stream.headers_of(ys)
    else:
        earlier, last = arrays.headers_of(None, inputs), continuation.last_row(inputs)
        past = arrays.time_indexes(inputs) + arrays.time_indexes(ys)
        time_index.check_follows(past, arrays.time_indexes(future_inputs))
    future_inputs = continuation.after(future_inputs, last, horizon)
    if inputs is not None or isinstance(ys, FilterState):
        future_inputs = continuation.continued(future_inputs, last, "future_inputs")
    arrays.check_labels({"future_inputs": future_inputs})
    arrays.check_digits(future_inputs, "future_inputs")
    own = arrays.headers_of(None, future_inputs)
    future = arrays.as_arrays(future_inputs, "future_inputs", has_keys=True)
    future = columns.matched(future, own.inputs, earlier.inputs, "future_inputs")
    lengths = [len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(future)]
    if (shortest := min(lengths, default=horizon if inputs is None else 0)) < horizon:
        raise ValueError(
            f"`future_inputs` is too short: it has {shortest} rows after the data, and the horizon "
            f"is {horizon}. Give one row for each step."
        )
    return Rows(horizon, trees.index(future, slice(horizon)), future_inputs)


@eqx.filter_jit
def _exact(
    pf: AbstractFilter, model: StateSpaceModel, state: FilterState, steps: Step, actual: PyTree
) -> Forecast:
    model = parameters.without_frozen_derivatives(model)

    def body(belief: GaussianBelief, row: tuple[Step, PyTree]) -> tuple[GaussianBelief, Forecast]:
        step, seen = row
        log_score = (
            None if actual is None else pf.update(model, belief, seen, step, prng.any_key())[1]
        )
        # With the observation missing, the filter's step only predicts.
        law = conditionals.observation(model, belief.mean, step)
        like = law.join(list(map(shape_of, law.parts)))
        missing = jax.tree.map(lambda y: jnp.full(y.shape, jnp.nan, float), like)
        belief, *_ = pf.update(model, belief, missing, step, prng.any_key())
        unflatten = unflattener(belief.mean)
        observation = linear_gaussian.linearise(
            lambda x: conditionals.observation(model, unflatten(x), step), belief.gaussian.mean
        )
        mean, covariance = linear_gaussian.predict(belief.gaussian, observation)
        y = unflattener(like)(mean)
        return belief, Forecast(belief.filtered(), GaussianLaw(y, covariance), log_score=log_score)

    return trees.nan_unless(state.failed_at < 0, lax.scan(body, state.belief, (steps, actual))[1])


@eqx.filter_jit
def sampled(
    model: StateSpaceModel,
    state: FilterState,
    steps: Step,
    actual: PyTree,
    key: PRNGKeyArray,
    num_paths: int | None = None,
) -> Forecast:
    """With a path for each particle, or with `num_paths` that are equally weighted."""
    # Folding keeps these draws apart from the filter's, which had the same key.
    key = jax.random.fold_in(prng.derived_key(key), 1)
    belief_key, path_key = jax.random.split(key)
    particles, log_weights = _start(model, state, belief_key, num_paths)
    if num_paths:
        particles = WeightedSample(particles, log_weights).draw(
            num_paths, key=jax.random.fold_in(key, 2)
        )
        log_weights = jnp.zeros(num_paths, float)
    model, size = parameters.without_frozen_derivatives(model), len(log_weights)
    first, horizon = next_tick(state, Series(None, None)).step, len(steps.t)

    example = trees.index(particles, 0)
    step = Step(first.t, trees.index(steps.input, 0), None, first.past_observations)
    observes = inspect(
        lambda: conditionals.observation(model, example, step),
        lambda law: all(map(_can_be_drawn, law.parts)),
    )
    is_scored_by_past = actual is not None and model.observation_memory
    if not observes and horizon > 1 and (is_scored_by_past or _feeds_back(model, example, step)):
        raise TypeError(
            f"{type(model).__name__} reads past observations, so a forecast must draw them. "
            "Give the observation's distribution a `sample` method."
        )

    def paths(keys: PRNGKeyArray) -> PyTree:
        return jax.vmap(
            lambda particle, keys: continue_from(
                model, particle, first, steps.input, keys, observes=observes, actual=actual
            ),
            out_axes=1,
        )(particles, keys)

    (drawn, ys, log_draws), log_densities = _differentiation.refusing_jumps(
        paths, jax.random.split(path_key, (size, horizon)), "This forecast"
    )
    # A discrete draw moves with the parameters through its weight. A faulty one spoils the step.
    log_draws = jnp.cumsum(log_draws, axis=0)
    log_draws = jnp.where(jnp.isnan(log_draws), jnp.nan, autodiff.derivative_of(log_draws))
    is_dead = (log_weights == -jnp.inf)[None]
    log_weights = normalise(jnp.where(is_dead, -jnp.inf, log_weights[None] + log_draws))
    log_weights = trees.nan_unless(state.failed_at < 0, log_weights)
    observations = WeightedSample(ys, log_weights) if observes else None
    log_score = None
    if actual is not None:
        log_score = jax.nn.logsumexp(log_weights + jnp.where(is_dead, 0, log_densities), axis=1)
    return Forecast(WeightedSample(drawn.state, log_weights), observations, log_score=log_score)


def _can_be_drawn(part: Distribution) -> bool:
    # NumPyro's base class has a `sample` that only raises.
    return shape_of(part) is not None if is_numpyro(part) else hasattr(part, "sample")


def _feeds_back(model: StateSpaceModel, example: Particle, step: Step) -> bool:
    """Whether the next state depends on past observations."""

    def draw(past: PyTree) -> PyTree:
        law = conditionals.prior(model, example.as_parent(), Step(step.t, step.input, None, past))
        return law.draw(prng.any_key())

    return any(jax.tree.leaves(jaxprs.is_read(draw, step.past_observations)))
