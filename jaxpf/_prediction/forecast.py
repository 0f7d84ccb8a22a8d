"""Forecasts of the states and the observations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from jaxpf import _differentiation, _errors
from jaxpf._data import arrays, columns, continuation, missing_inputs, time_index
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model import conditionals, linear_gaussian, parameters
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.linear_gaussian import unflattener
from jaxpf._model.particles import LogWeights, Particle
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, Step, check_model
from jaxpf._model.weighted_sample import WeightedSample, normalise
from jaxpf._prediction.simulate import continue_from, remedy_for_draws
from jaxpf.distributions._reading.factorised import inspect
from jaxpf.distributions._reading.kinds import Distribution, is_numpyro, shape_of
from jaxpf.filters._shared import beliefs, stream
from jaxpf.filters._shared.interface import AbstractFilter, check_filter, check_state, nothing
from jaxpf.filters._shared.results import max_bytes_of
from jaxpf.filters._shared.state import FilterState, next_tick
from jaxpf.filters.gaussian._belief import GaussianBelief


class Forecast(eqx.Module):
    """The laws at the next `horizon` times. Index 0 is one step after the last observation.

    Each is a weighted sample of whole paths, with leaves `[horizon, N, ...]`. From a Kalman filter
    each is a `GaussianLaw`, unless the model has `observation_memory`. `observations` is `None`
    if their law has only `log_prob`.
    """

    states: PyTree
    observations: PyTree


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
) -> Forecast:
    """Filters the data, and carries the result `horizon` steps on.

    Args:
        ys: the data, or the state of `pf` after them, from `init`, `step` or `result.state`.
        inputs: one row for each row of `ys`.
        future_inputs: at least `horizon` rows, starting one step after the data. Labelled columns
            are matched by name with those of the earlier inputs. A `Timeline` may also be the whole
            one, or a new one that starts at the last observation.
    """
    check_filter(pf)
    check_model(model)
    _errors.check_count("horizon", horizon)
    future = _future(future_inputs, ys, inputs, horizon)
    if isinstance(ys, FilterState):
        if inputs is not None:
            raise ValueError("A filter state has seen its inputs. Pass only `future_inputs`.")
        check_state(pf, ys)
        state = stream.plain(ys)
    else:
        state = stream.plain(pf.run(model, ys, key=key, inputs=inputs, summary=nothing).state)
    is_exact = isinstance(state.belief, GaussianBelief) and not model.observation_memory
    _check_size(model, state, horizon, max_bytes_of(pf), is_exact=is_exact)
    steps = Step(state.t.astype(int) + 1 + jnp.arange(horizon), future)
    if is_exact:
        result = _exact(pf, model, state, steps)
    else:
        result = _sampled(model, state, steps, prng.as_key(key))
    if arrays.may_hold_nan(future_inputs):
        past = stream.next_step(state).past_observations
        is_misread = missing_inputs.unreported(model, steps, past, "future_inputs")
        result = result if is_misread is None else trees.nan_unless(~is_misread, result)
    if not trees.is_traced(result):
        _warn_if_nan(result, state)
    return result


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
    model: StateSpaceModel, state: FilterState, key: PRNGKeyArray
) -> tuple[Particle, LogWeights]:
    return beliefs.weighted(model, state.belief, key, beliefs.NUM_GAUSSIAN_DRAWS)


def _warn_if_nan(result: Forecast, state: FilterState) -> None:
    law = result.states if result.observations is None else result.observations
    is_nan = np.asarray(jax.vmap(trees.any_nan)(law.mean()))
    if is_nan.any():
        cause = f"The model drew NaN, or an invalid count. {remedy_for_draws(result)}"
        cause = "The filter had failed." if state.failed_at >= 0 else cause
        _errors.warn(f"The forecast is NaN at index {is_nan.argmax()} of the horizon. {cause}")


def _future(future_inputs: PyTree, ys: PyTree, inputs: PyTree, horizon: int) -> PyTree:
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
    future = arrays.as_arrays(future_inputs, "future_inputs")
    future = columns.matched(future, own.inputs, earlier.inputs, "future_inputs")
    lengths = [len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(future)]
    if (shortest := min(lengths, default=horizon if inputs is None else 0)) < horizon:
        raise ValueError(
            f"`future_inputs` is too short: it has {shortest} rows after the data, and the horizon "
            f"is {horizon}. Give one row for each step."
        )
    return trees.index(future, slice(horizon))


@eqx.filter_jit
def _exact(pf: AbstractFilter, model: StateSpaceModel, state: FilterState, steps: Step) -> Forecast:
    model = parameters.without_frozen_derivatives(model)

    def body(belief: GaussianBelief, step: Step) -> tuple[GaussianBelief, Forecast]:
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
        return belief, Forecast(belief.filtered(), GaussianLaw(y, covariance))

    return trees.nan_unless(state.failed_at < 0, lax.scan(body, state.belief, steps)[1])


@eqx.filter_jit
def _sampled(
    model: StateSpaceModel, state: FilterState, steps: Step, key: PRNGKeyArray
) -> Forecast:
    # Folding keeps these draws apart from the filter's, which had the same key.
    key = jax.random.fold_in(prng.derived_key(key), 1)
    belief_key, path_key = jax.random.split(key)
    particles, log_weights = _start(model, state, belief_key)
    model, size = parameters.without_frozen_derivatives(model), len(log_weights)
    first, horizon = next_tick(state, Series(None, None)).step, len(steps.t)

    example = trees.index(particles, 0)
    step = Step(first.t, trees.index(steps.input, 0), None, first.past_observations)
    observes = inspect(
        lambda: conditionals.observation(model, example, step),
        lambda law: all(map(_can_be_drawn, law.parts)),
    )
    if not observes and horizon > 1 and _feeds_back(model, example, step):
        raise TypeError(
            f"{type(model).__name__}.transition reads past observations, so a forecast must draw "
            "them. Give the observation's distribution a `sample` method."
        )

    def paths(keys: PRNGKeyArray) -> PyTree:
        return jax.vmap(
            lambda particle, keys: continue_from(
                model, particle, first, steps.input, keys, observes=observes
            ),
            out_axes=1,
        )(particles, keys)

    drawn, ys, scores = _differentiation.refusing_jumps(
        paths, jax.random.split(path_key, (size, horizon)), "This forecast"
    )
    # A discrete draw moves with the parameters through its weight. A faulty one spoils the step.
    scores = jnp.cumsum(scores, axis=0)
    scores = jnp.where(jnp.isnan(scores), jnp.nan, autodiff.derivative_of(scores))
    is_dead = (log_weights == -jnp.inf)[None]
    log_weights = normalise(jnp.where(is_dead, -jnp.inf, log_weights[None] + scores))
    log_weights = trees.nan_unless(state.failed_at < 0, log_weights)
    observations = WeightedSample(ys, log_weights) if observes else None
    return Forecast(WeightedSample(drawn.state, log_weights), observations)


def _can_be_drawn(part: Distribution) -> bool:
    # NumPyro's base class has a `sample` that only raises.
    return shape_of(part) is not None if is_numpyro(part) else hasattr(part, "sample")


def _feeds_back(model: StateSpaceModel, example: Particle, step: Step) -> bool:
    """Whether the next state depends on past observations."""

    def draw(past: PyTree) -> PyTree:
        law = conditionals.prior(model, example.as_parent(), Step(step.t, step.input, None, past))
        return law.draw(prng.any_key())

    return any(jax.tree.leaves(jaxprs.is_read(draw, step.past_observations)))
