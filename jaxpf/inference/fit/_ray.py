"""A ray: one side of a rough profile likelihood.

It moves one coordinate in ever longer strides, and the others follow the crest, until the value
has clearly fallen. So it comes upon any higher point on a ridge, however that bends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import Evaluation, Objective
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Axes, Point, Space
from jaxpf.inference.fit import _crest
from jaxpf.inference.fit._information import Information, Matrix

# In standard errors, and at most in the units of a transformed coordinate. A peak at the end of a
# plateau is no narrower than that.
_FIRST_STRIDE, _NARROWEST = 2.5, 1.25
_MOST_STRIDES = 20
# It stops this far out in a transformed coordinate, and this many errors out in a plain one.
_FAR, _PLAIN_FAR = 15, 1000
# A change of log-likelihood that is none, one that shows a better point, and one that ends a ray.
_LEVEL, _RISE, _FALL = 0.1, 0.2, 1.0
# A greater fall than this may have left the crest, and is tried again with a shorter stride.
_CLIFF = 25.0


class Ray(NamedTuple):
    """Lengths are in the units of its own coordinate."""

    num_steps: Int[Array, ""]
    point: Point
    """The furthest at which the value has not fallen."""
    direction: Point
    inverse: Matrix
    """The inverse curvature across the ray, along the axes."""
    stride: Float[Array, ""]
    first: Float[Array, ""]
    far: Float[Array, ""]
    reach: Float[Array, ""]
    level: Float[Array, ""]
    """The reach at which the value was last as high as at the centre."""
    spread: Float[Array, ""]
    """The standard error that the final fall implies, or NaN before it."""
    rise: Float[Array, ""]
    best: Point
    is_done: Bool[Array, ""]


class _Trial(NamedTuple):
    point: Point
    change: Float[Array, ""]
    """Of the value, from the centre."""
    error: Float[Array, ""]
    allowance: Float[Array, ""]
    """The error, but no more than the centre's: a rough filter must not pass for a level one."""


def both_ways(space: Space, known: Information, centre: Point, inverse: Matrix) -> Ray:
    """Upwards in each coordinate, and then downwards, given the inverse curvature on the axes."""
    size, is_plain = len(centre), space.is_plain()
    moves = product(known.axes, inverse)
    units = jnp.sqrt(jnp.sum(moves * known.axes, axis=1))
    moves /= units[:, None]
    first = jnp.minimum(_FIRST_STRIDE * units, jnp.where(is_plain, jnp.inf, _NARROWEST))
    zeros, centres = jnp.zeros(size, centre.dtype), jnp.tile(centre, (size, 1))
    up = Ray(
        num_steps=jnp.zeros(size, np.int32),
        point=centres,
        direction=product(moves, known.axes.T) / units[:, None],
        inverse=inverse[None] - moves[:, :, None] * moves[:, None],
        stride=first,
        first=first,
        far=jnp.where(is_plain, _PLAIN_FAR * units, _FAR),
        reach=zeros,
        level=zeros,
        spread=zeros + jnp.nan,
        rise=zeros,
        best=centres,
        is_done=jnp.zeros(size, bool),
    )
    return jax.tree.map(lambda *x: jnp.concatenate(x), up, up._replace(direction=-up.direction))


def followed(
    loop: Loop, objective: Objective, choice: Array, axes: Axes, here: Evaluation, ray: Ray
) -> Ray:
    """To its end. `here` is the evaluation at the centre."""

    def stride(ray: Ray) -> Ray:
        point = _ahead(ray)
        near = objective.around(point)

        def attempt(state: tuple[Array, _Trial, _crest.Climb]) -> PyTree:
            number, best, climb = state
            trial = _compared(climb.point, near.evaluate(climb.point), here, best)
            deficit, is_due = _deficit(ray, trial, number)
            climb = loop.cond(
                is_due,
                lambda: _crest.climbed(loop, near, choice, axes, climb, deficit),
                lambda: climb._replace(has_moved=is_due),
            )
            return number + 1, trial, climb

        start = _blank(point, ray.inverse)
        _, trial, climb = loop.repeat(attempt, start, lambda s: (s[0] > 0) & ~s[2].has_moved)
        return _extended(ray, trial, climb.inverse)

    return loop.repeat(stride, ray, lambda ray: ray.is_done)


@jax.jit
def _ahead(ray: Ray) -> Point:
    return ray.point + ray.stride * ray.direction


@jax.jit
def _blank(point: Point, inverse: Matrix) -> tuple[Array, _Trial, _crest.Climb]:
    zero, count = jnp.zeros((), point.dtype), jnp.zeros((), np.int32)
    return count, _Trial(point, zero - jnp.inf, zero, zero), _crest.Climb(point, inverse, count > 0)


@jax.jit
def _compared(point: Point, there: Evaluation, here: Evaluation, other: _Trial) -> _Trial:
    """The better of this point and the other."""
    changes, count = (there.values - here.values).astype(point.dtype), len(here.values)
    error = jnp.std(changes) / max(count - 1, 1) ** 0.5
    usual = jnp.sqrt(2 * here.variance / count).astype(point.dtype)
    trial = _Trial(point, jnp.mean(changes), error, jnp.minimum(error, usual))
    return trees.where(trial.change > other.change, trial, other)


@jax.jit
def _deficit(ray: Ray, trial: _Trial, number: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """How far the trial is below the ray's best, and whether it is yet to seek the crest."""
    deficit = ray.rise - trial.change
    return deficit, (number == 0) & jnp.isfinite(deficit)


@jax.jit
def _extended(ray: Ray, trial: _Trial, inverse: Matrix) -> Ray:
    deficit, reach = ray.rise - trial.change, ray.reach + ray.stride
    holds = deficit < _FALL + 2 * trial.allowance
    is_best = holds & (trial.change > _RISE + 3.5 * trial.error) & (deficit < -_LEVEL)
    is_level = deficit < _LEVEL + 2 * trial.allowance
    onwards = ray._replace(
        point=trial.point,
        direction=(trial.point - ray.point) / ray.stride,
        inverse=inverse,
        stride=jnp.where(is_level, 2 * ray.stride, ray.stride),
        reach=reach,
        level=jnp.where(trial.change > -_LEVEL - 3 * trial.allowance, reach, ray.level),
        rise=jnp.where(is_best, trial.change, ray.rise),
        best=jnp.where(is_best, trial.point, ray.best),
        is_done=reach >= ray.far,
    )
    # Beside a wall, beyond which the filter fails, the fall is never moderate.
    is_at_wall = ray.stride < jnp.maximum(ray.reach, ray.first / 100) / 30
    has_ended = ((deficit < _CLIFF) | is_at_wall) & (ray.stride <= 1.01 * ray.first)
    shrink = jnp.clip((_CLIFF / deficit) ** 0.25, 1 / 6, 1 / 2)
    back = ray._replace(
        stride=ray.stride * shrink,
        spread=jnp.where(has_ended, reach / jnp.sqrt(2 * jnp.minimum(deficit, _CLIFF)), jnp.nan),
        is_done=has_ended,
    )
    new = trees.where(holds, onwards, back)
    return new._replace(
        num_steps=ray.num_steps + 1, is_done=new.is_done | (ray.num_steps + 1 >= _MOST_STRIDES)
    )
