"""Evidence for the verdict that does not share the search's faults.

The search stops where its own gradient is zero. But with too few particles that gradient is biased,
and near the edge of a constraint it vanishes whether or not the likelihood could rise.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import AUDIT, Evaluation, Objective, tickets
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.fit import _information, _refine
from jaxpf.inference.fit._refine import Refinement
from jaxpf.inference.fit._stencil import mean_and_covariance

# The filter's log-likelihood is low by about half its variance. Under this, that cannot mislead.
_HARMLESS = 0.25
# A step whose log-likelihood varies by more than this rests on a particle or two, and then nothing
# can be extrapolated.
COLLAPSED = 1.5
# The gradient's bias goes as 1 / N. A run with fewer particles shows it enlarged, and costs less.
_THINNING = 4
_THIN_RUNS = 64
# A transformed coordinate whose standard error is near its reach of 1 may be at an edge.
_LOOSE = 0.7
# Strides of a bisection for how far the likelihood holds up. On a log scale they span ten decades.
_STRIDES = np.array([12, 6, 3, 1.5])
# If it holds up this far, 400-fold on a log scale, it holds to the edge.
_OPEN = 6
# A change of log-likelihood that is none, and one that shows a better point.
_LEVEL, _RISE = 0.1, 0.2


class Edges(NamedTuple):
    is_on_edge: Bool[Array, " parameters"]
    """Whether the likelihood holds up as the coordinate goes to one end of its range."""
    rise: Float[Array, ""]
    """How much higher `better` is, or 0 if no point was clearly so."""
    better: Point


class _Ray(NamedTuple):
    reach: Float[Array, ""]
    rise: Float[Array, ""]
    best: Point


def bias(
    loop: Loop, objective: Objective, choice: Array, state: Refinement, evaluation: Evaluation
) -> Float[Array, ""]:
    """The log-likelihood that the gradient's bias costs, extrapolated from N / 4 and N."""
    if not objective.num_particles:
        return np.zeros((), state.point.dtype)  # pyright: ignore[reportReturnType]

    def measure() -> Array:
        thin = objective.with_particles(max(objective.num_particles // _THINNING, 2))
        point, runs = state.estimate, tickets(AUDIT, np.arange(_THIN_RUNS))
        thin = thin.around(point)
        values, _, gradients = loop.map(lambda ticket: thin.gradient(point, ticket, choice), runs)
        return _extrapolated(objective.space, state, evaluation, values, gradients)

    is_suspect = (evaluation.variance > _HARMLESS) & (evaluation.worst_variance <= COLLAPSED)
    return loop.cond(is_suspect, measure, lambda: jnp.zeros_like(state.shortfall))


@eqx.filter_jit
def _extrapolated(
    space: Space, state: Refinement, evaluation: Evaluation, values: Array, gradients: Array
) -> Float[Array, ""]:
    is_sound = jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1)
    slopes = jnp.where(is_sound[:, None], product(gradients, state.information.axes), jnp.nan)
    drift, covariance = mean_and_covariance(slopes)
    inverse = _refine.inverse_curvature(state.information, space, state.estimate)
    size = jnp.sum(inverse * (jnp.outer(drift, drift) - covariance)) / 2 - state.noise
    # Where one step's weights fall on a few particles, the bias shrinks more slowly than 1 / N.
    remaining = 1 / (_THINNING - 1) + jnp.minimum(evaluation.worst_variance, 1).astype(size.dtype)
    return jnp.nan_to_num(remaining**2 * jnp.maximum(size, 0), nan=jnp.inf)


def edges(loop: Loop, objective: Objective, state: Refinement, evaluation: Evaluation) -> Edges:
    """Line searches both ways along each poorly determined coordinate, while the value holds.

    A maximum beyond a plateau lies just before the fall, so the bisection comes upon it.
    """
    point, is_loose, blank = _loose(objective.space, state)

    def follow(row: tuple[Array, Point]) -> _Ray:
        def stride(ray: _Ray, length: Array) -> _Ray:
            trial = point + (ray.reach + length) * row[1]
            return _extended(ray, length, trial, objective.read(trial), evaluation)

        strides = _STRIDES.astype(point.dtype)
        return loop.cond(row[0], lambda: loop.fold(stride, blank, strides), lambda: blank)

    unit = np.eye(len(point), dtype=point.dtype)
    return _gathered(loop.map(follow, (is_loose, np.r_[unit, -unit])))


@eqx.filter_jit
def _loose(space: Space, state: Refinement) -> tuple[Point, Bool[Array, " rays"], _Ray]:
    point = state.estimate
    is_loose = ~space.is_plain() & (_information.spreads(state.information, space, point) > _LOOSE)
    zero = jnp.zeros((), point.dtype)
    return point, jnp.tile(is_loose, 2), _Ray(reach=zero, rise=zero, best=point)


@eqx.filter_jit
def _extended(ray: _Ray, length: Array, trial: Point, there: Evaluation, here: Evaluation) -> _Ray:
    changes, count = (there.values - here.values).astype(trial.dtype), len(here.values)
    change, error = jnp.mean(changes), jnp.std(changes) / max(count - 1, 1) ** 0.5
    # A filter that is far noisier there has shown nothing, least of all that the value holds.
    usual = jnp.sqrt(2 * here.variance / count).astype(trial.dtype)
    holds = change > -_LEVEL - 3 * jnp.minimum(error, usual)
    is_best = (change > _RISE + 4 * error) & (change > ray.rise)
    return _Ray(
        reach=jnp.where(holds, ray.reach + length, ray.reach),
        rise=jnp.where(is_best, change, ray.rise),
        best=jnp.where(is_best, trial, ray.best),
    )


@eqx.filter_jit
def _gathered(rays: _Ray) -> Edges:
    return Edges(
        is_on_edge=(rays.reach >= _OPEN).reshape(2, -1).any(axis=0),
        rise=jnp.max(rays.rise),
        better=rays.best[jnp.argmax(rays.rise)],
    )
