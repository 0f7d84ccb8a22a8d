"""Climbs back onto the crest of a ridge, by quasi-Newton steps across it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import CREST, Objective, tickets
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Axes, Point, Space
from jaxpf.inference.fit._information import Matrix, Vector
from jaxpf.inference.fit._stencil import mean_and_covariance

_MOST_STEPS, _NOISY_RUNS = 6, 6
# No step is worth taking for less than this, or for this share of how far the value has fallen.
_NEGLIGIBLE, _SHARE = 0.01, 0.1


class Climb(NamedTuple):
    point: Point
    inverse: Matrix
    """Of the curvature along the axes. It is singular, so that one coordinate stays fixed."""
    has_moved: Bool[Array, ""]


class _State(NamedTuple):
    climb: Climb
    num_steps: Int[Array, ""]
    step: Vector
    """The last."""
    value: Float[Array, ""]
    slope: Vector
    """Before that step."""
    is_done: Bool[Array, ""]


def climbed(
    loop: Loop,
    objective: Objective,
    choice: Array,
    axes: Axes,
    climb: Climb,
    deficit: Float[Array, ""],
) -> Climb:
    def advance(state: _State) -> _State:
        def add(rows: Array, row: tuple[Array, Array]) -> Array:
            value, _, gradient = objective.gradient(state.climb.point, row[1], choice, axes)
            return _with_row(rows, row[0], value, gradient)

        return _stepped(objective.space, axes, state, loop.fold(add, blank, runs), deficit)

    numbers = np.arange(_NOISY_RUNS if objective.is_noisy else 1, dtype=np.int32)
    runs, zero = (numbers, tickets(CREST, numbers)), np.zeros(len(axes), axes.dtype)
    blank: Any = np.zeros((len(numbers), 1 + len(axes)), axes.dtype)
    start = _State(climb, np.int32(0), zero, zero[0] - np.inf, zero, np.False_)  # pyright: ignore[reportArgumentType]
    return loop.repeat(advance, start, lambda state: state.is_done).climb


@jax.jit
def _with_row(rows: Array, number: Array, value: Array, gradient: Point) -> Array:
    row = jnp.append(gradient, value.astype(gradient.dtype))
    return rows.at[number].set(jnp.where(jnp.isfinite(row).all(), row, jnp.nan))


@eqx.filter_jit
def _stepped(
    space: Space, axes: Axes, state: _State, rows: Float[Array, "runs _"], deficit: Float[Array, ""]
) -> _State:
    """Each row is a gradient and then a value. A step that lost is learned from, and undone."""
    slope, covariance = mean_and_covariance(product(rows[:, :-1], axes))
    value, point = jnp.nanmean(rows[:, -1]), state.climb.point
    inverse = _updated(state.climb.inverse, state.step, state.slope - slope)
    has_lost = ~(value > state.value - jnp.nanstd(rows[:, -1])) & (state.num_steps > 0)
    before = point - product(axes, state.step), state.value, state.slope
    point, value, slope = trees.where(has_lost, before, (point, value, slope))

    step = product(inverse, slope)
    gain, noise = jnp.sum(slope * step) / 2, jnp.sum(inverse * covariance) / 2
    least = jnp.where(state.num_steps == 0, _SHARE * deficit, 0)
    goes_on = gain > jnp.where(has_lost, 0, 2 * noise) + jnp.maximum(least, _NEGLIGIBLE)
    largest = jnp.max(jnp.where(space.is_plain(), 0, jnp.abs(product(axes, step))))
    ratio = jnp.where(has_lost, 3 * jnp.linalg.norm(step) / jnp.linalg.norm(state.step), 0)
    step /= jnp.maximum(jnp.maximum(largest, ratio), 1)
    point = jnp.where(goes_on, point + product(axes, step), point)
    is_done = ~goes_on | (state.num_steps + 1 >= _MOST_STEPS)
    climb = Climb(point, inverse, state.climb.has_moved | goes_on)
    return _State(climb, state.num_steps + 1, step, value, slope, is_done)


def _updated(inverse: Matrix, step: Vector, fall: Vector) -> Matrix:
    """By the rule of Broyden, Fletcher, Goldfarb and Shanno, given how the slope fell in a step."""
    curvature = jnp.sum(step * fall)
    left = jnp.eye(len(step), dtype=step.dtype) - jnp.outer(step, fall) / curvature
    new = product(left, inverse, left.T) + jnp.outer(step, step) / curvature
    return jnp.where((curvature > 0) & jnp.isfinite(new).all(), new, inverse)
