"""Evidence for the verdict that does not share the search's faults.

The search stops where its own gradient is zero. But with too few particles that gradient is biased,
and near the edge of a constraint it vanishes whether or not the likelihood could rise.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import AUDIT, Objective, Reading, tickets
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.fit import _information, _refine
from jaxpf.inference.fit._refine import Refinement
from jaxpf.inference.fit._stencil import mean_and_covariance

# The filter's log-likelihood is low by about half its variance. Under this, that cannot mislead.
HARMLESS_VARIANCE = 0.25
# The gradient's bias goes as 1 / N. A run with fewer particles shows it enlarged, and costs less.
_THINNING = 4
_THIN_RUNS = 64
# A transformed coordinate whose standard error is over half its reach may be at an edge.
_LOOSE = 0.5
# Where to look, in such a coordinate. On a log scale, the last is 3,000 times further out.
_OFFSETS = np.array([-8, -4, -2, 2, 4, 8])
# A change of log-likelihood that is none, and one that shows a better point.
_LEVEL, _RISE = 0.1, 0.5


class Edges(NamedTuple):
    is_on_edge: Bool[Array, " parameters"]
    """Whether the likelihood holds up as the coordinate goes to one end of its range."""
    rise: Float[Array, ""]
    """How much higher `better` is, or 0 if no point was clearly so."""
    better: Point


def bias(
    loop: Loop, objective: Objective, choice: Array, state: Refinement, reading: Reading
) -> Float[Array, ""]:
    """The shortfall that the gradient's bias hides, from its drift with the number of particles."""
    if not objective.num_particles:
        return np.zeros((), state.point.dtype)  # pyright: ignore[reportReturnType]

    def measure() -> Array:
        thin = objective.with_particles(max(objective.num_particles // _THINNING, 2))
        point, runs = state.estimate, tickets(AUDIT, np.arange(_THIN_RUNS))
        values, _, gradients = loop.map(lambda ticket: thin.gradient(point, ticket, choice), runs)
        return _extrapolated(objective.space, state, reading, values, gradients)

    is_suspect = reading.variance > HARMLESS_VARIANCE
    return loop.cond(is_suspect, measure, lambda: jnp.zeros_like(state.shortfall))


@eqx.filter_jit
def _extrapolated(
    space: Space, state: Refinement, reading: Reading, values: Array, gradients: Array
) -> Float[Array, ""]:
    is_sound = jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1)
    slopes = jnp.where(is_sound[:, None], product(gradients, state.information.axes), jnp.nan)
    drift, covariance = mean_and_covariance(slopes)
    inverse = _refine.inverse_curvature(state.information, space, state.estimate)
    size = jnp.sum(inverse * (jnp.outer(drift, drift) - covariance)) / 2 - state.noise
    # Where one step's weights fall on a few particles, the bias shrinks more slowly than 1 / N.
    remaining = 1 / (_THINNING - 1) + jnp.minimum(reading.worst_variance, 1).astype(size.dtype)
    return jnp.nan_to_num(remaining**2 * jnp.maximum(size, 0), nan=jnp.inf)


def edges(loop: Loop, objective: Objective, state: Refinement, reading: Reading) -> Edges:
    """Reads the likelihood far to each side of every constrained coordinate that is loose."""
    point, is_loose, trials = _trials(objective.space, state)

    def look(index: Int[Array, ""]) -> Array:
        def values() -> Array:
            return loop.map(lambda x: objective.read(x).values, trials[index])

        shape = (trials.shape[1], *reading.values.shape)
        return loop.cond(is_loose[index], values, functools.partial(_blank, shape, reading))

    if loop.is_eager:
        is_loose, trials = np.asarray(is_loose), np.asarray(trials)
    return _compared(point, trials, loop.map(look, np.arange(len(point))), reading)


def _blank(shape: tuple[int, ...], reading: Reading) -> np.ndarray:
    return np.full(shape, np.nan, reading.values.dtype)


@eqx.filter_jit
def _trials(
    space: Space, state: Refinement
) -> tuple[Point, Bool[Array, " parameters"], Float[Array, "parameters trials parameters"]]:
    point = state.estimate
    is_loose = ~space.is_plain() & (_information.spreads(state.information, space, point) > _LOOSE)
    # A search can run far out along a plateau, so look back towards its start as well.
    back = jnp.outer(space.start() - point, jnp.array([0.5, 0.75, 1], point.dtype))
    fixed = jnp.broadcast_to(jnp.asarray(_OFFSETS, point.dtype), (len(point), len(_OFFSETS)))
    offsets = jnp.concatenate([fixed, back], axis=1)
    unit = jnp.eye(len(point), dtype=point.dtype)
    return point, is_loose, point[None, None] + offsets[:, :, None] * unit[:, None]


@eqx.filter_jit
def _compared(
    point: Point,
    trials: Float[Array, "parameters trials parameters"],
    values: Float[Array, "parameters trials runs"],
    reading: Reading,
) -> Edges:
    changes = (values - reading.values[None, None]).astype(point.dtype)
    change = jnp.mean(changes, axis=2)
    error = jnp.std(changes, axis=2) / max(len(reading.values) - 1, 1) ** 0.5
    # A filter that is far noisier there has shown nothing, least of all that the value holds.
    usual = jnp.sqrt(2 * reading.variance / len(reading.values)).astype(point.dtype)
    holds = change > -_LEVEL - 3 * jnp.minimum(error, usual)
    half = len(_OFFSETS) // 2
    sides = holds[:, : 2 * half].reshape(-1, 2, half)
    # Float32 may round the furthest trial onto the edge itself, where a model need not be finite.
    is_void = jnp.isnan(change[:, : 2 * half]).reshape(sides.shape)
    is_open = (sides | is_void).all(axis=2) & sides.any(axis=2)
    rises = jnp.where(change > _RISE + 3 * error, change, 0).ravel()
    better = trials.reshape(-1, len(point))[jnp.argmax(rises)]
    return Edges(is_on_edge=is_open.any(axis=1), rise=jnp.max(rises), better=better)
