"""Tests by values what the curvature cannot settle: an edge, a ridge, or a direction lost in noise.

It sends rays along the coordinates that are suspect, and reads the standard errors from both.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import Evaluation, Objective
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.fit import _information, _ray
from jaxpf.inference.fit._information import Information, Spectrum
from jaxpf.inference.fit._ray import Ray

Flags = Bool[Array, " parameters"]

# A transformed coordinate whose standard error is near its reach of 1 may be at an edge.
_LOOSE = 0.7
# A ridge that bends seems to curve, so the few coordinates that are most collinear are tried too.
_INFLATION, _MOST_COLLINEAR = 10, 3
# A long way is this many scales, 400-fold for a logarithm. A plain coordinate has no true scale, so
# if it falls in the end, it must also have gone this many axes.
_LONG, _PLAIN_LONG = 6, 200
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


def explore(
    loop: Loop,
    objective: Objective,
    choice: Array,
    known: Information,
    centre: Point,
    here: Evaluation,
) -> Ridges:
    follow = functools.partial(_ray.followed, loop, objective, choice, known.axes, here)
    rays = loop.map(follow, _rays(objective.space, known, centre))
    return _gathered(objective.space, known, centre, rays)


@eqx.filter_jit
def _rays(space: Space, known: Information, centre: Point) -> Ray:
    """Those that are not needed are done from the start."""
    size = len(centre)
    metric = _information.magnitude(known) + _information.pull(known, space, centre)
    inverse = _information.of_eigenvalues(jnp.reciprocal, metric)
    units = jnp.sqrt(jnp.sum(product(known.axes, inverse) * known.axes, axis=1))
    back = jnp.linalg.inv(known.axes / units[:, None])
    inflations = jnp.sum(back * product(metric, back), axis=0)
    least = jnp.maximum(jnp.sort(inflations)[-min(_MOST_COLLINEAR, size)], _INFLATION)

    found = _information.spectrum(known, jnp.zeros(size, bool))
    shares = found.directions**2 / jnp.sum(found.directions**2, axis=1, keepdims=True)
    leads = ((shares == shares.max(axis=0)[None]) & found.is_flat[None]).any(axis=1)
    is_loose = ~space.is_plain() & (_information.spreads(known, space, centre) > _LOOSE)
    is_unresolved = found.is_unresolved(jnp.eye(size, dtype=centre.dtype))
    is_suspect = is_unresolved | leads | is_loose | (inflations >= least)
    return _ray.both_ways(space, known, centre, inverse)._replace(is_done=~jnp.tile(is_suspect, 2))


@eqx.filter_jit
def _gathered(space: Space, known: Information, centre: Point, rays: Ray) -> Ridges:
    size, is_plain = len(centre), space.is_plain()
    sides: Ray = jax.tree.map(lambda x: x.reshape(2, size, *x.shape[1:]), rays)
    has_fallen, units = ~jnp.isnan(sides.spread), jnp.linalg.norm(known.axes, axis=1)
    long = _LONG * jnp.maximum(space.scale(centre), jnp.where(is_plain, units, 0))
    long = jnp.maximum(
        long[None], jnp.where(is_plain[None] & has_fallen, _PLAIN_LONG * units[None], 0)
    )
    is_flat, is_open = sides.level >= long, (sides.reach >= long).any(axis=0)
    is_on_edge = ~is_plain & (is_flat & _is_alone(known, centre, sides)).any(axis=0)

    found = _information.spectrum(known, is_on_edge)
    by_curvature = found.errors(jnp.eye(size, dtype=centre.dtype))
    is_unknown = jnp.isnan(by_curvature) & ~is_on_edge
    is_level = (is_flat.any(axis=0) | (is_open & is_unknown)) & ~is_on_edge
    is_lost = is_unknown & (sides.num_steps[0] > 0) & ~has_fallen.all(axis=0) & ~is_level
    is_wider = sides.spread.min(axis=0) > _WIDER * by_curvature
    by_values = jnp.where(
        has_fallen.all(axis=0),
        sides.spread.mean(axis=0),
        _information.spreads(known, space, centre),
    )
    spreads = jnp.where(is_unknown | is_wider, by_values, jnp.nan_to_num(by_curvature))
    return Ridges(
        errors=_errors(space, centre, found, spreads, is_wider, is_on_edge | is_level | is_lost),
        is_on_edge=is_on_edge,
        is_level=is_level,
        is_unresolved=is_lost.any(),
        curves_upwards=_information.curves_upwards(known, found),
        rise=jnp.max(rays.rise),
        better=rays.best[jnp.argmax(rays.rise)],
    )


def _is_alone(known: Information, centre: Point, sides: Ray) -> Bool[Array, "2 parameters"]:
    """Whether each ray has left the other coordinates about where they were."""
    variances = jnp.einsum(
        "ki,sjil,kl->sjk", known.axes, sides.inverse, known.axes, precision="highest"
    )
    has_followed = (sides.point - centre[None, None]) ** 2 > _FOLLOWING**2 * variances
    return ~(has_followed & ~np.eye(len(centre), dtype=bool)[None]).any(axis=2)


def _errors(
    space: Space, centre: Point, found: Spectrum, spreads: Point, is_wider: Flags, has_none: Flags
) -> PyTree:
    """From the curvature where that serves, and otherwise from each coordinate's own spread."""
    natural, unflatten = ravel_pytree(space.values(centre))
    slopes = jax.jacfwd(lambda point: ravel_pytree(space.values(point))[0])
    jacobian = slopes(centre)
    # Each number goes by the coordinate that moves it most. On an edge, none may move it at all.
    moves = jnp.abs(jnp.where(jacobian.any(axis=1, keepdims=True), jacobian, slopes(0 * centre)))
    main, errors = jnp.argmax(moves, axis=1), found.errors(jacobian)
    rough = jnp.linalg.norm(jacobian * spreads[None], axis=1)
    errors = jnp.where(jnp.isnan(errors) | is_wider[main], rough, errors)
    errors = jnp.where(has_none[main] & moves.any(axis=1), jnp.nan, errors)
    return unflatten(errors.astype(natural.dtype))
