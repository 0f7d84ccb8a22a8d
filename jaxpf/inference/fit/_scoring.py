"""The second stage of `fit`, for more than a few parameters: natural-gradient steps.

Correlated parameters need a metric, and a noisy gradient makes second derivatives dear. The outer
product of the observations' scores (Berndt, Hall, Hall and Hausman, 1974) estimates the information
from values alone. It is never negative, and the noise of the many terms averages out. Each round
surveys it, walks by it, and keeps the walk only if the value has not fallen.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import SURVEY, WALK, Evaluation, Objective, tickets
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.fit import _information
from jaxpf.inference.fit._information import Information

MAX_ROUNDS = 30
# About as costly as a survey. The walk ends at the mean of its second half.
_WALK_LENGTH = 24
# A share of the Newton step. It is stable even if the metric is four times too small.
_FULL_RATE = 0.5
# A round that gains less than this, or than noise explains, has stalled, and halves the rate.
_WORTHWHILE_GAIN = 0.5
_MAX_STALLS = 3
# The share of the old metric in the new, so that one noisy survey cannot stretch an axis far.
_INERTIA = 0.15
# The curvature given to an axis at whose end the filter fails.
_WALL = 16.0


class Scoring(NamedTuple):
    """Checkpoints store these fields by name."""

    step: Int[Array, ""]
    point: Point
    value: Float[Array, ""]
    variance: Float[Array, ""]
    """Of one run's log-likelihood at the point."""
    information: Information
    rate: Float[Array, ""]
    num_stalls: Int[Array, ""]


class _Walk(NamedTuple):
    point: Point
    average: Point


@eqx.filter_jit
def start(point: Point, information: Information) -> Scoring:
    number, zero = functools.partial(jnp.asarray, dtype=point.dtype), jnp.zeros((), np.int32)
    return Scoring(
        step=zero,
        point=point,
        value=number(-jnp.inf),
        variance=number(0),
        information=information,
        rate=number(_FULL_RATE),
        num_stalls=zero,
    )


@eqx.filter_jit
def at(state: Scoring, evaluation: Evaluation) -> Scoring:
    """The state, with what an evaluation at its point shows."""
    value, dtype = jnp.fmax(jnp.mean(evaluation.values), -jnp.inf), state.point.dtype
    return state._replace(value=value.astype(dtype), variance=evaluation.variance.astype(dtype))


def is_done(state: Scoring) -> Bool[Array, ""]:
    return state.num_stalls >= _MAX_STALLS


def surveyed(loop: Loop, objective: Objective, state: Scoring) -> Scoring:
    """The terms are predictive, and so have a plain filter's noise even if this one is twisted."""
    rough = (
        state
        if objective.gain is None
        else state._replace(variance=state.variance * objective.gain.astype(state.variance.dtype))
    )
    terms = loop.map(lambda row: objective.terms(*row), _design(rough), objective.runs_in_batch)
    return state._replace(information=_with_metric(objective.space, rough, *terms).information)


def advance(loop: Loop, objective: Objective, choice: Array, state: Scoring) -> Scoring:
    objective = objective.around(state.point, state.step)
    state = surveyed(loop, objective, state)

    def step(walk: _Walk, number: Array) -> _Walk:
        ticket = jnp.array([WALK, state.step * _WALK_LENGTH + number], np.int32)
        value, _, gradient = objective.gradient(walk.point, ticket, choice, state.information.axes)
        return _walk_on(objective.space, state, walk, number, value, gradient)

    numbers = np.arange(_WALK_LENGTH, dtype=np.int32)
    end = loop.fold(step, _Walk(state.point, state.point), numbers).average
    return _judge(state, end, objective.read(end))


def _spacing(state: Scoring) -> Float[Array, ""]:
    """Of the finite differences: so wide that noise adds at most a quarter to the metric."""
    return jnp.sqrt(1 + 2 * jnp.minimum(state.variance, 12))


@eqx.filter_jit
def _design(state: Scoring) -> tuple[Float[Array, "runs parameters"], Int[Array, "runs 2"]]:
    """The centre, then one end of each axis, then the other under the same keys."""
    size, offsets = len(state.point), _spacing(state) * state.information.axes.T
    offsets = jnp.concatenate([jnp.zeros_like(offsets[:1]), offsets, -offsets])
    numbers = np.r_[0, np.arange(size), np.arange(size)].astype(np.int32)
    return state.point[None] + offsets, tickets(SURVEY, state.step * size + numbers)


@eqx.filter_jit
def _with_metric(
    space: Space,
    state: Scoring,
    increments: Float[Array, "runs observations"],
    log_priors: Float[Array, " runs"],
) -> Scoring:
    size, spacing, dtype = len(state.point), _spacing(state), state.point.dtype
    high, low = increments[1:].reshape(2, size, -1).astype(dtype)
    scores = (high - low) / (2 * spacing)
    log_priors = log_priors.astype(dtype)
    of_prior = (2 * log_priors[0] - log_priors[1:].reshape(2, size).sum(axis=0)) / spacing**2
    is_sound = jnp.isfinite(jnp.sum(scores**2, axis=1) + of_prior)
    scores = jnp.where(is_sound[:, None], scores, 0)
    curvature = product(scores, scores.T) + jnp.diag(jnp.where(is_sound, jnp.abs(of_prior), _WALL))

    metric = curvature + _information.pull(state.information, space, state.point)
    metric = (1 - _INERTIA) * metric + _INERTIA * jnp.eye(size, dtype=dtype)
    information, _ = _information.rescaled(state.information._replace(curvature=curvature), metric)
    # As an estimate of the observed information, it may be out by its own size in some direction.
    sizes = jnp.clip(jnp.diagonal(information.curvature), _INERTIA, 1)
    variance = jnp.outer(sizes, sizes) * (1 / size + jnp.eye(size, dtype=dtype)) / 4
    return state._replace(information=information._replace(variance=variance))


@eqx.filter_jit
def _walk_on(
    space: Space, state: Scoring, walk: _Walk, number: Array, value: Array, gradient: Point
) -> _Walk:
    axes = state.information.axes
    slope = product(gradient, axes)
    # A gradient's noise has heavy tails: go at most about one standard error in each parameter.
    slope /= jnp.maximum(jnp.linalg.norm(slope) / len(slope) ** 0.5, 1)
    step = state.rate * product(axes, slope)
    longest = _information.longest_step(state.information, space, walk.point)
    step /= jnp.maximum(2 * jnp.max(jnp.abs(step) / longest), 1)
    is_sound = trees.all_finite((value, step))
    point = jnp.where(is_sound, walk.point + step, (walk.point + state.point) / 2)
    count = jnp.maximum(number + 1 - _WALK_LENGTH // 2, 1).astype(point.dtype)
    return _Walk(point, walk.average + (point - walk.average) / count)


@eqx.filter_jit
def _judge(state: Scoring, end: Point, evaluation: Evaluation) -> Scoring:
    moved = at(state._replace(point=end), evaluation)
    gain = moved.value - state.value
    error = jnp.sqrt(2 * jnp.minimum(moved.variance, state.variance) / len(evaluation.values))
    has_gained = gain > jnp.maximum(_WORTHWHILE_GAIN, 1.5 * error)
    return trees.where(gain > -2 * error, moved, state)._replace(
        step=state.step + 1,
        rate=jnp.where(has_gained, jnp.minimum(1.5 * state.rate, _FULL_RATE), state.rate / 2),
        num_stalls=jnp.where(has_gained, 0, state.num_stalls + 1),
    )
