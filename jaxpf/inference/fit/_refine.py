"""The second stage of `fit`: the observed information, and Newton steps that use it.

The information comes from differences of gradients, about half a standard error to either side and
under common random numbers. That needs no second derivative, which is far noisier and slow to
compile. Each round uses the last one's estimate to choose its directions.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import REFINE, Objective
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space

MAX_ROUNDS = 20
Matrix = Float[Array, "parameters parameters"]

# A direction is flat if its curvature is below this, over the distance that `directions` spans.
_FLAT = 0.02
# Rounds are averaged until the Monte Carlo error of a standard error is about this share of it.
_PRECISION = 0.04
_MAX_AVERAGED = 8


class Refinement(NamedTuple):
    """Checkpoints store these fields by name."""

    step: Int[Array, ""]
    point: Point
    last_sound: Point
    last_value: Float[Array, ""]
    radius: Float[Array, ""]
    directions: Matrix
    """Columns that are each about one standard error long, and uncorrelated."""
    information: Matrix
    num_settled: Int[Array, ""]
    """How many rounds in a row have found nothing new. Their estimates are averaged."""
    shortfall: Float[Array, ""]
    """How far the objective is below its maximum, by the quadratic model."""
    noise: Float[Array, ""]
    """The part of that which the Monte Carlo error alone would give."""
    is_done: Bool[Array, ""]


@eqx.filter_jit
def start(space: Space, point: Point) -> Refinement:
    zero, number = jnp.zeros((), np.int32), lambda x: jnp.asarray(x, point.dtype)
    sizes = 0.05 * jnp.where(space.is_plain(), jnp.maximum(jnp.abs(point), 0.1), 1)
    directions, unknown = jnp.diag(sizes), number(jnp.nan)
    return Refinement(
        *(zero, point, point, number(-jnp.inf), number(4), directions, directions * unknown),
        *(zero, unknown, unknown, jnp.array(False)),
    )


def advance(
    loop: Loop, objective: Objective, choice: Array, moves: bool, thorough: bool, state: Refinement
) -> Refinement:
    """One round. Without `moves` the point stays where it is."""
    size = len(state.point)
    repeats = 1 if not objective.is_random else max(2, 16 // size) if thorough else 2
    num_central = 1 if not objective.is_random else 24 if thorough else 6
    spacing = 0.5 if objective.is_random else 0.05
    rows = _design(state, num_central, repeats, spacing)
    values, _, gradients = loop.map(lambda row: objective.gradient(row[0], row[1], choice), rows)
    return _update(objective.space, state, values, gradients, num_central, spacing, moves)


@eqx.filter_jit
def _design(state: Refinement, num_central: int, repeats: int, spacing: float) -> PyTree:
    """The points and their tickets: the centre, then all on one side, then all on the other."""
    offsets = jnp.tile(spacing * state.directions.T, (repeats, 1))
    offsets = jnp.concatenate(
        [jnp.zeros_like(offsets, shape=(num_central, len(state.point))), offsets, -offsets]
    )
    paired = num_central + np.arange(repeats * len(state.point))
    numbers = np.r_[np.arange(num_central), paired, paired].astype(np.int32)
    numbers = state.step * len(numbers) + numbers
    return state.point[None] + offsets, jnp.stack([jnp.full_like(numbers, REFINE), numbers], axis=1)


@eqx.filter_jit
def _update(
    space: Space,
    state: Refinement,
    values: Float[Array, " runs"],
    gradients: Float[Array, "runs parameters"],
    num_central: int,
    spacing: float,
    moves: bool,
) -> Refinement:
    size, dtype, is_noisy = len(state.point), state.point.dtype, num_central > 1
    # From here on, vectors and matrices are in the coordinates that `directions` defines.
    is_sound = jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1)
    slopes = jnp.where(is_sound[:, None], product(gradients, state.directions), jnp.nan)
    central, sides = slopes[:num_central], slopes[num_central:].reshape(2, -1, size, size)
    curvature = jnp.nanmean(sides[1] - sides[0], axis=0) / (2 * spacing)
    values = jnp.where(is_sound, values, jnp.nan)[:num_central].astype(dtype)
    value, slope = jnp.nanmean(values), jnp.nanmean(central, axis=0)

    measured, is_measured = (curvature + curvature.T) / 2, jnp.isfinite(curvature).all(axis=1)
    settled = state.num_settled.astype(dtype)
    known = jnp.nan_to_num(product(state.directions.T, state.information, state.directions))
    curvature = (settled * known + jnp.nan_to_num(measured)) / (settled + 1)
    # A weak pull to the current point keeps the steps and directions finite where all is flat.
    reach = jnp.where(space.is_plain(), 30, 1).astype(dtype) * space.scale(state.point)
    pull = product(state.directions.T, state.directions / reach[:, None] ** 2)
    magnitude = _of_eigenvalues(jnp.abs, curvature)
    inverse = _of_eigenvalues(lambda x: 1 / jnp.maximum(x, 1e-3), magnitude + 0.05 * pull)
    stretch = _of_eigenvalues(lambda x: jnp.clip(x, 1 / 25, 100) ** -0.5, magnitude + pull)

    newton = product(inverse, slope)
    shortfall = jnp.sum(slope * newton) / 2
    errors = jnp.nan_to_num(central - slope[None])
    noise = jnp.sum(errors * product(errors, inverse)) / (2 * num_central * max(num_central - 1, 1))
    is_settled = jnp.max(jnp.abs(jnp.log(jnp.linalg.eigvalsh(stretch)))) < np.log(2)
    if moves:
        is_settled &= shortfall < (0.02 if is_noisy else 1e-4) + 4 * noise
    # Over many rounds, noise alone would now and then pass for news, and restart the average.
    is_settled |= (settled >= 2) & ((shortfall < 0.1 + 9 * noise) | (not moves))
    count = jnp.where(is_settled, settled + 1, 1)
    # The relative variance of each standard error, from that of the curvature behind it.
    blur = jnp.mean(errors**2, axis=0) * jnp.diagonal(inverse) ** 2 / (8 * spacing**2)
    is_precise = (jnp.max(blur) < _PRECISION**2 * sides.shape[1] * count) | (count >= _MAX_AVERAGED)

    step = product(state.directions, newton) / count
    excess = jnp.maximum(
        jnp.sqrt(2 * shortfall) / state.radius, jnp.max(jnp.abs(step) / space.scale(state.point))
    )
    inverse_directions = jnp.linalg.inv(state.directions)
    accepted = Refinement(
        state.step + 1,
        state.point + step / jnp.maximum(excess, 1) if moves else state.point,
        state.point,
        value,
        state.radius * 2,
        product(state.directions, stretch),
        product(inverse_directions.T, curvature, inverse_directions),
        jnp.where(is_settled, state.num_settled + 1, 0),
        jnp.maximum(shortfall / count**2, noise / count) if moves else shortfall,
        noise / count if moves else noise,
        is_settled & is_precise & (count > int(is_noisy)) & ((noise / count < 0.01) | (not moves)),
    )

    failed = state._replace(step=state.step + 1, num_settled=jnp.zeros_like(state.num_settled))
    shortened = failed._replace(
        directions=state.directions / jnp.where(is_measured, 1, 4).astype(dtype)[None]
    )
    retreated = failed._replace(
        point=(3 * state.last_sound + state.point) / 4,
        radius=jnp.minimum(state.radius, jnp.sqrt(2 * jnp.nan_to_num(state.shortfall, nan=8))) / 4,
    )
    margin = 6 * jnp.nanstd(values) / num_central**0.5 + 0.01 + 1e-6 * jnp.abs(value)
    has_risen = value > (state.last_value - margin if moves else -jnp.inf)
    return trees.where(has_risen, trees.where(is_measured.all(), accepted, shortened), retreated)


@eqx.filter_jit
def standard_errors(space: Space, point: Point, state: Refinement) -> tuple[PyTree, Array, Array]:
    """By the delta method, with whether a direction is flat, and whether one curves upwards.

    A parameter that moves along such a direction gets NaN.
    """
    curvatures, axes = jnp.linalg.eigh(
        product(state.directions.T, state.information, state.directions)
    )
    natural, unflatten = ravel_pytree(space.values(point))
    jacobian = jax.jacfwd(lambda point: ravel_pytree(space.values(point))[0])(point)
    shares, is_flat = product(jacobian, state.directions, axes) ** 2, ~(curvatures > _FLAT)
    variances = product(shares, jnp.where(is_flat, 0, 1 / curvatures))
    is_known = product(shares, is_flat.astype(shares.dtype)) <= 0.1 * shares.sum(axis=1)
    errors = jnp.where(is_known, jnp.sqrt(variances), jnp.nan).astype(natural.dtype)
    return unflatten(errors), is_flat.any(), ~(curvatures > -10 * _FLAT).all()


def _of_eigenvalues(fn: PyTree, matrix: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(matrix)
    return product(vectors * fn(values)[None], vectors.T)
