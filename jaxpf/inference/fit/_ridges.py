"""Tests by values what the curvature cannot settle: an edge, a ridge, or a direction lost in noise.

A *ray* is one side of a rough profile likelihood. It moves one coordinate in ever longer strides,
and the others follow the crest, until the value has clearly fallen. So it comes upon any higher
point on the ridge, and shows how far the data leave the coordinate free.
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
from jaxpf.inference._shared.objective import Evaluation, Objective
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.fit import _crest, _information
from jaxpf.inference.fit._information import Information, Matrix

Flags = Bool[Array, " parameters"]

# A transformed coordinate whose standard error is near its reach of 1 may be at an edge.
_LOOSE = 0.7
# A ridge that bends seems to curve, so the few coordinates that are most collinear are tried too.
_INFLATION, _MOST_COLLINEAR = 10, 3
# In standard errors, and at most in the units of a transformed coordinate. A peak at the end of a
# plateau is no narrower than that.
_FIRST_STRIDE, _NARROWEST = 2.5, 1.25
_MOST_STRIDES = 20
# A change of log-likelihood that is none, one that shows a better point, and one that ends a ray.
_LEVEL, _RISE, _FALL = 0.1, 0.2, 1.0
# A greater fall than this may have left the crest, and is tried again with a shorter stride.
_CLIFF = 25.0
# A ray is open if it goes this many scales, 400-fold for a logarithm. It stops at the second.
_OPEN, _FAR = 6, 15
# The same for a plain coordinate, whose scale is unknown, in standard errors.
_PLAIN_OPEN, _PLAIN_FAR = 200, 1000
# A ray ends on an edge, and not on a ridge, if it moves no other coordinate by this many errors.
_FOLLOWING = 4
# A profile that is this much wider than the curvature says gives the standard error.
_WIDER = 1.5


class Ridges(NamedTuple):
    errors: PyTree
    """The standard errors, on the natural scale."""
    is_on_edge: Flags
    """Whether the likelihood holds up as the coordinate goes to one end of its range."""
    is_level: Flags
    """Whether it holds up for a long way, as others follow."""
    is_unresolved: Bool[Array, ""]
    """Whether some direction was settled neither by the curvature nor by the values."""
    curves_upwards: Bool[Array, ""]
    rise: Float[Array, ""]
    """How much higher `better` is, or 0 if no point was clearly so."""
    better: Point


class _Ray(NamedTuple):
    """Lengths are in the units of its own coordinate."""

    count: Int[Array, ""]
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


def explore(
    loop: Loop,
    objective: Objective,
    choice: Array,
    known: Information,
    centre: Point,
    here: Evaluation,
) -> Ridges:
    def stride(ray: _Ray) -> _Ray:
        point = _ahead(ray)
        near = objective.around(point)

        def attempt(state: tuple[Array, _Trial, _crest.Climb]) -> PyTree:
            number, best, climb = state
            trial = _compared(climb.point, near.evaluate(climb.point), here, best)
            deficit, is_due = _deficit(ray, trial, number)
            climb = loop.cond(
                is_due,
                lambda: _crest.climbed(loop, near, choice, known.axes, climb, deficit),
                lambda: climb._replace(has_moved=is_due),
            )
            return number + 1, trial, climb

        start = _blank(point, ray.inverse)
        _, trial, climb = loop.repeat(attempt, start, lambda s: (s[0] > 0) & ~s[2].has_moved)
        return _extended(ray, trial, climb.inverse)

    rays = _rays(objective.space, known, centre)
    rays = loop.map(lambda ray: loop.repeat(stride, ray, lambda ray: ray.is_done), rays)
    return _gathered(objective.space, known, centre, rays)


@eqx.filter_jit
def _rays(space: Space, known: Information, centre: Point) -> _Ray:
    """Upwards in each coordinate, and then downwards. Those that are not needed are done."""
    size, dtype, is_plain = len(centre), centre.dtype, space.is_plain()
    metric = _information.magnitude(known) + _information.pull(known, space, centre)
    inverse = _information.of_eigenvalues(jnp.reciprocal, metric)
    moves = product(known.axes, inverse)
    units = jnp.sqrt(jnp.sum(moves * known.axes, axis=1))
    moves /= units[:, None]
    is_needed = _suspects(space, known, centre, metric, units)
    first = jnp.minimum(_FIRST_STRIDE * units, jnp.where(is_plain, jnp.inf, _NARROWEST))
    zeros, centres = jnp.zeros(size, dtype), jnp.tile(centre, (size, 1))
    up = _Ray(
        count=jnp.zeros(size, np.int32),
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
        is_done=~is_needed,
    )
    return jax.tree.map(lambda *x: jnp.concatenate(x), up, up._replace(direction=-up.direction))


def _suspects(
    space: Space, known: Information, centre: Point, metric: Matrix, units: Point
) -> Flags:
    size = len(centre)
    found = _information.spectrum(known, jnp.zeros(size, bool))
    shares = found.directions**2 / jnp.sum(found.directions**2, axis=1, keepdims=True)
    leads = ((shares == shares.max(axis=0)[None]) & found.is_flat[None]).any(axis=1)
    is_loose = ~space.is_plain() & (_information.spreads(known, space, centre) > _LOOSE)
    back = jnp.linalg.inv(known.axes / units[:, None])
    inflations = jnp.sum(back * product(metric, back), axis=0)
    least = jnp.maximum(jnp.sort(inflations)[-min(_MOST_COLLINEAR, size)], _INFLATION)
    is_unresolved = found.is_unresolved(jnp.eye(size, dtype=centre.dtype))
    return is_unresolved | leads | is_loose | (inflations >= least)


@jax.jit
def _ahead(ray: _Ray) -> Point:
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
def _deficit(ray: _Ray, trial: _Trial, number: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """How far the trial is below the ray's best, and whether it is yet to seek the crest."""
    deficit = ray.rise - trial.change
    return deficit, (number == 0) & jnp.isfinite(deficit)


@jax.jit
def _extended(ray: _Ray, trial: _Trial, inverse: Matrix) -> _Ray:
    deficit, reach = ray.rise - trial.change, ray.reach + ray.stride
    holds = deficit < _FALL + 2 * trial.allowance
    is_best = holds & (trial.change > _RISE + 3.5 * trial.error) & (deficit < -_LEVEL)
    onwards = ray._replace(
        point=trial.point,
        direction=(trial.point - ray.point) / ray.stride,
        inverse=inverse,
        stride=ray.stride
        * jnp.where(deficit < _LEVEL + 2 * trial.allowance, 2, 1).astype(reach.dtype),
        reach=reach,
        level=jnp.where(trial.change > -_LEVEL - 3 * trial.allowance, reach, ray.level),
        rise=jnp.where(is_best, trial.change, ray.rise),
        best=jnp.where(is_best, trial.point, ray.best),
        is_done=reach >= ray.far,
    )
    # Beside a wall, beyond which the filter fails, the fall is never moderate.
    is_at_wall = ray.stride < jnp.maximum(ray.reach, ray.first / 100) / 30
    has_ended = ((deficit < _CLIFF) & (ray.stride <= 1.01 * ray.first)) | (
        is_at_wall & (ray.stride <= ray.first)
    )
    shrink = jnp.clip((_CLIFF / deficit) ** 0.25, 1 / 6, 1 / 2)
    back = ray._replace(
        stride=ray.stride * shrink,
        spread=jnp.where(has_ended, reach / jnp.sqrt(2 * jnp.minimum(deficit, _CLIFF)), jnp.nan),
        is_done=has_ended,
    )
    new = trees.where(holds, onwards, back)
    return new._replace(count=ray.count + 1, is_done=new.is_done | (ray.count + 1 >= _MOST_STRIDES))


@eqx.filter_jit
def _gathered(space: Space, known: Information, centre: Point, rays: _Ray) -> Ridges:
    size, is_plain = len(centre), space.is_plain()
    sides: _Ray = jax.tree.map(lambda x: x.reshape(2, size, *x.shape[1:]), rays)
    identity, units = jnp.eye(size, dtype=centre.dtype), jnp.linalg.norm(known.axes, axis=1)
    is_walked = sides.count[0] > 0

    # A plain coordinate that falls in the end only has a large standard error.
    long = _OPEN * jnp.maximum(space.scale(centre), jnp.where(is_plain, units, 0))[None]
    is_bounded = is_plain[None] & ~jnp.isnan(sides.spread)
    long = jnp.where(is_bounded, jnp.maximum(long, _PLAIN_OPEN * units[None]), long)
    is_flat, is_open = sides.level >= long, (sides.reach >= long).any(axis=0)
    across = jnp.einsum(
        "ki,sjil,kl->sjk", known.axes, sides.inverse, known.axes, precision="highest"
    )
    has_followed = (sides.point - centre[None, None]) ** 2 > _FOLLOWING**2 * across
    is_alone = ~(has_followed & (identity == 0)[None]).any(axis=2)
    is_on_edge = ~is_plain & (is_flat & is_alone).any(axis=0)

    found = _information.spectrum(known, is_on_edge)
    by_curvature, by_values = found.errors(identity), jnp.nanmean(sides.spread, axis=0)
    is_unknown = jnp.isnan(by_curvature) & ~is_on_edge
    is_level = (is_flat.any(axis=0) | (is_open & is_unknown)) & ~is_on_edge
    is_wider = jnp.min(sides.spread, axis=0) > _WIDER * by_curvature
    spreads = jnp.where(
        is_walked & ~jnp.isnan(by_values), by_values, _information.spreads(known, space, centre)
    )
    spreads = jnp.where(is_unknown | is_wider, spreads, jnp.nan_to_num(by_curvature))
    is_lost = is_unknown & is_walked & jnp.isnan(sides.spread).any(axis=0) & ~is_level

    natural, unflatten = ravel_pytree(space.values(centre))
    jacobian = jax.jacfwd(lambda point: ravel_pytree(space.values(point))[0])(centre)
    main, errors = jnp.argmax(jnp.abs(jacobian), axis=1), found.errors(jacobian)
    rough = jnp.linalg.norm(jacobian * spreads[None], axis=1)
    errors = jnp.where(jnp.isnan(errors) | is_wider[main], rough, errors)
    errors = jnp.where((is_on_edge | is_level | is_lost)[main], jnp.nan, errors)
    return Ridges(
        errors=unflatten(errors.astype(natural.dtype)),
        is_on_edge=is_on_edge,
        is_level=is_level,
        is_unresolved=is_lost.any(),
        curves_upwards=_information.curves_upwards(known, found),
        rise=jnp.max(rays.rise),
        better=rays.best[jnp.argmax(rays.rise)],
    )
