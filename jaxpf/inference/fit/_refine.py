"""The last stage of `fit`: Newton steps in a trust region, which also measure the information.

A round measures, picks a direction and a step length, and asks whether to stop. Once rounds find
nothing that noise would not explain, they are averaged.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import Objective
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.fit import _information
from jaxpf.inference.fit._information import Information, Matrix, Vector
from jaxpf.inference.fit._stencil import Measurement, Stencil

MAX_ROUNDS = 20

# In standard errors. The trust region doubles after a step that rose, and quarters after a fall.
_FIRST_RADIUS = 4.0
# A step may go this many times further along a flat axis than the axis is long.
_OVERREACH = 20
# A shortfall under this is nothing, with and without noise.
_NEGLIGIBLE = {True: 0.02, False: 1e-4}
# The axes have settled when a round changes none by more than this factor.
_STEADY = 2.0
# The curvature is taken to change by about this share of itself in one standard error.
_CHANGE_OF_CURVATURE = 0.05
# Rounds are averaged until a standard error is known to this share of itself,
_PRECISION = 0.04
# and noise costs each parameter this much log-likelihood: a tenth of a standard error.
_NOISE_FOR_EACH = 0.005


class Refinement(NamedTuple):
    """Checkpoints store these fields by name."""

    step: Int[Array, ""]
    point: Point
    last_sound: Point
    last_value: Float[Array, ""]
    radius: Float[Array, ""]
    information: Information
    num_settled: Int[Array, ""]
    """How many rounds in a row have predicted no gain beyond Monte Carlo error."""
    shortfall: Float[Array, ""]
    """How far the objective is below its maximum, by the quadratic model."""
    noise: Float[Array, ""]
    """The gain that the gradient's Monte Carlo error alone would predict."""
    discord: Float[Array, ""]
    """The gain that finite differences predict, beyond what the gradient predicts."""
    is_done: Bool[Array, ""]

    @property
    def estimate(self) -> Point:
        """The last step was never evaluated, so it is kept only if it was within the noise."""
        return jnp.where(self.num_settled > 0, self.point, self.last_sound)


class _Direction(NamedTuple):
    newton: Vector
    shortfall: Float[Array, ""]
    noise: Float[Array, ""]


@eqx.filter_jit
def start(point: Point, information: Information) -> Refinement:
    number, zero = functools.partial(jnp.asarray, dtype=point.dtype), jnp.zeros((), np.int32)
    return Refinement(
        step=zero,
        point=point,
        last_sound=point,
        last_value=number(-jnp.inf),
        radius=number(_FIRST_RADIUS),
        information=information,
        num_settled=zero,
        shortfall=number(jnp.nan),
        noise=number(jnp.nan),
        discord=number(0),
        is_done=jnp.array(False),
    )


def advance(
    loop: Loop,
    objective: Objective,
    stencil: Stencil,
    choice: Array,
    moves: bool,
    state: Refinement,
) -> Refinement:
    """One round. Without `moves` the point stays where it is."""
    objective = objective.around(state.point, state.step)
    stencil, axes = stencil.for_gain(objective.gain), state.information.axes
    rows = stencil.points(state.point, axes, state.step)
    values, _, gradients = loop.map(
        lambda row: objective.gradient(row[0], row[1], choice, axes), rows, objective.runs_in_batch
    )
    return _update(objective.space, stencil, moves, state, values, gradients)


def inverse_curvature(information: Information, space: Space, point: Point) -> Matrix:
    metric = _information.magnitude(information)
    metric += _information.pull(information, space, point) / _OVERREACH
    return _information.of_eigenvalues(lambda x: 1 / jnp.maximum(x, 1e-3), metric)


@eqx.filter_jit
def _update(
    space: Space, stencil: Stencil, moves: bool, state: Refinement, values: Array, gradients: Array
) -> Refinement:
    found = stencil.measure(state.information.axes, values, gradients)
    outcome = trees.where(
        found.is_measured.all(),
        _accepted(space, stencil, moves, state, found),
        _with_shorter_axes(state, found),
    )
    has_risen = _has_risen(state, found) if moves else jnp.isfinite(found.value)
    return trees.where(has_risen, outcome, _retreated(state))._replace(step=state.step + 1)


def _accepted(
    space: Space, stencil: Stencil, moves: bool, state: Refinement, found: Measurement
) -> Refinement:
    information = _information.blend(state.information, found.curvature, found.curvature_variance)
    direction = _direction(inverse_curvature(information, space, state.point), found)
    metric = _information.magnitude(information) + _information.pull(
        information, space, state.point
    )
    noise = found.slope_covariance if stencil.sees_covariance(len(metric)) else None
    rescaled, change = _information.rescaled(information, metric, noise)

    is_settled = _is_settled(state, direction, change, stencil.is_noisy, moves)
    count = jnp.where(is_settled, state.num_settled + 1, 1).astype(state.point.dtype)
    # The point is the mean of where the settled rounds would each have gone.
    share, averaged = (1 / count, count) if moves else (0, 1)
    step = product(information.axes, direction.newton) * share
    length = _step_length(space, state, step, jnp.sqrt(2 * direction.shortfall) * share)
    distance = 2 * direction.shortfall * (share * length) ** 2
    new = state._replace(
        point=state.point + length * step,
        last_sound=state.point,
        # It may sink only slowly, or noise would hide a long fall in small steps.
        last_value=jnp.maximum(found.value, state.last_value - found.value_error),
        radius=2 * state.radius,
        information=_information.forget(rescaled, _CHANGE_OF_CURVATURE**2 * distance),
        num_settled=jnp.where(is_settled, state.num_settled + 1, 0),
        shortfall=jnp.maximum(direction.shortfall / averaged**2, direction.noise / averaged),
        noise=direction.noise / averaged,
        discord=state.discord + (jnp.sum(found.discord**2) / 2 - state.discord) / count,
    )
    return new._replace(is_done=_should_stop(new, rescaled, stencil, moves))


def _direction(inverse: Matrix, found: Measurement) -> _Direction:
    newton = product(inverse, found.slope)
    return _Direction(
        newton=newton,
        shortfall=jnp.sum(found.slope * newton) / 2,
        noise=jnp.sum(inverse * found.slope_covariance) / 2,
    )


def _step_length(space: Space, state: Refinement, step: Point, distance: Array) -> Array:
    """The share of the Newton step that is inside the trust region and each parameter's scale."""
    largest = jnp.max(
        jnp.abs(step) / _information.longest_step(state.information, space, state.point)
    )
    return 1 / jnp.maximum(jnp.maximum(distance / state.radius, largest), 1)


def _is_settled(
    state: Refinement, direction: _Direction, change: Array, is_noisy: bool, moves: bool
) -> Bool[Array, ""]:
    """Whether the round found nothing beyond two standard deviations of noise."""
    is_under_way = state.num_settled >= 2
    if not moves:
        return (change < _STEADY) | is_under_way
    is_quiet = direction.shortfall < _NEGLIGIBLE[is_noisy] + 4 * direction.noise
    # Over many rounds, noise alone would now and then pass for news, and restart the average.
    is_usual = direction.shortfall < 5 * _NEGLIGIBLE[is_noisy] + 9 * direction.noise
    return ((change < _STEADY) & is_quiet) | (is_under_way & is_usual)


def _should_stop(
    state: Refinement, information: Information, stencil: Stencil, moves: bool
) -> Bool[Array, ""]:
    size = len(state.point)
    if not stencil.is_noisy:
        return state.num_settled > 0
    # A standard error goes as the curvature to the power -1/2.
    is_precise = jnp.max(jnp.diagonal(information.variance)) / 4 < _PRECISION**2
    is_precise &= (state.noise < _NOISE_FOR_EACH * max(size, 2)) | (not moves)
    return (is_precise & (state.num_settled > 1)) | (state.num_settled >= stencil.max_averaged)


def _has_risen(state: Refinement, found: Measurement) -> Bool[Array, ""]:
    rounding = 0.01 + 1e-6 * jnp.abs(found.value)
    return found.value > state.last_value - 6 * found.value_error - rounding


def _with_shorter_axes(state: Refinement, found: Measurement) -> Refinement:
    factors = jnp.where(found.is_measured, 1, 0.25).astype(state.point.dtype)
    both, known = jnp.outer(factors, factors), state.information
    shorter = Information(known.axes * factors[None], known.curvature * both, known.variance)
    return state._replace(information=shorter, num_settled=jnp.zeros_like(state.num_settled))


def _retreated(state: Refinement) -> Refinement:
    distance = jnp.sqrt(2 * state.shortfall)
    return state._replace(
        point=(3 * state.last_sound + state.point) / 4,
        radius=jnp.fmin(state.radius, distance) / 4,
        num_settled=jnp.zeros_like(state.num_settled),
    )
