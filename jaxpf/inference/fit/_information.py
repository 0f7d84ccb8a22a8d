"""The curvature of the objective, kept along axes that it chooses for itself.

Each axis is about one standard error long, and they are uncorrelated. In those coordinates every
problem is well scaled, so one set of constants serves all, and float32 is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.unconstrained_space import Point, Space

Matrix = Float[Array, "parameters parameters"]
Vector = Float[Array, " parameters"]
"""In the coordinates of the axes, where a `Point` is in those of the space."""

# Before anything is measured, an axis is this share of a parameter's size: short enough to be safe.
_FIRST_LENGTH = 0.05
# An axis stops growing at one unit of a transformed parameter, or this many sizes of a plain one.
_PLAIN_REACH = 30
# One measurement may make an axis this much shorter or longer. It says little about other scales.
_MAX_SHRINK, _MAX_GROWTH = 10, 5
# A measurement that is this many standard deviations from the estimate replaces it.
_SURPRISE = 3
# Stands for infinity, in a variance that is multiplied by zeros.
_UNKNOWN = 1e6
# Along an axis of full length, less curvature than this is none.
_FLAT = 0.02
# With a larger error than this, a curvature that cannot be told from none may be a real one.
_BLURRED = 0.2
# A nearly flat and bent ridge may curve upwards by this much.
_CONVEX = 0.2
# A parameter has no standard error if more than this share of its movement is along flat axes.
_FLAT_SHARE = 0.1


class Information(NamedTuple):
    """Checkpoints store these fields by name."""

    axes: Matrix
    """One in each column."""
    curvature: Matrix
    """Minus the second derivative along them."""
    variance: Matrix
    """The Monte Carlo variance of each entry of that."""


class Shape(NamedTuple):
    is_flat: Bool[Array, ""]
    is_blurred: Bool[Array, ""]
    """Whether Monte Carlo error may be why the curvature seems to be 0."""
    curves_upwards: Bool[Array, ""]


def unknown(space: Space, point: Point) -> Information:
    sizes = jnp.where(space.is_plain(), jnp.maximum(jnp.abs(point), 0.1), 1)
    axes = jnp.diag(_FIRST_LENGTH * sizes)
    return Information(axes, jnp.zeros_like(axes), jnp.full_like(axes, _UNKNOWN))


def blend(known: Information, measured: Matrix, noise: Matrix) -> Information:
    """Weighs each entry by its precision, and forgets one that the measurement contradicts."""
    news = measured - known.curvature
    doubt = jnp.maximum(news**2 - _SURPRISE**2 * (known.variance + noise), 0)
    variance = known.variance + doubt
    weight = jnp.where(noise > 0, variance / (variance + noise), 1)
    return known._replace(curvature=known.curvature + weight * news, variance=weight * noise)


def forget(known: Information, variance: Float[Array, ""]) -> Information:
    return known._replace(variance=jnp.minimum(known.variance + variance, _UNKNOWN))


def magnitude(known: Information) -> Matrix:
    """The curvature made positive, and no less than its own error, so that steps stay short."""
    error = jnp.sqrt(known.variance.sum(axis=1))
    return of_eigenvalues(jnp.abs, known.curvature) + jnp.diag(jnp.minimum(error, 1)) / 2


def pull(known: Information, space: Space, point: Point) -> Matrix:
    """The precision of a weak normal prior at the point, which bounds the flat axes."""
    reach = jnp.where(space.is_plain(), _PLAIN_REACH, 1).astype(point.dtype) * space.scale(point)
    return product(known.axes.T, known.axes / reach[:, None] ** 2)


def rescaled(known: Information, metric: Matrix) -> tuple[Information, Float[Array, ""]]:
    """The same along axes in which `metric` is the identity, and the largest factor of change."""
    values, vectors = jnp.linalg.eigh(metric)
    factors = jnp.clip(values, _MAX_GROWTH**-2, _MAX_SHRINK**2) ** -0.5
    stretch = product(vectors * factors[None], vectors.T)
    new = Information(
        axes=product(known.axes, stretch),
        curvature=product(stretch, known.curvature, stretch),
        variance=product(stretch**2, known.variance, stretch**2),
    )
    return new, jnp.max(jnp.maximum(factors, 1 / factors))


def spreads(known: Information, space: Space, point: Point) -> Point:
    """Roughly each coordinate's standard error, or its scale if it has none."""
    metric = of_eigenvalues(jnp.abs, known.curvature) + pull(known, space, point)
    inverse = of_eigenvalues(jnp.reciprocal, metric)
    return jnp.sqrt(jnp.sum(product(known.axes, inverse) * known.axes, axis=1))


@eqx.filter_jit
def is_definite(known: Information) -> Bool[Array, ""]:
    return jnp.linalg.eigvalsh(known.curvature)[0] > -_FLAT


@eqx.filter_jit
def standard_errors(
    known: Information, space: Space, point: Point, is_fixed: Bool[Array, " parameters"]
) -> tuple[PyTree, Shape]:
    """By the delta method, with some coordinates fixed. NaN where there is none."""
    # An orthonormal basis, whose first columns leave the fixed coordinates where they are.
    rows = known.axes / jnp.linalg.norm(known.axes, axis=1, keepdims=True)
    fixed = jnp.where(is_fixed[:, None], rows, 0)
    _, basis = jnp.linalg.eigh(product(fixed.T, fixed))
    is_free = jnp.arange(len(point)) < jnp.sum(~is_fixed)
    free = jnp.where(is_free[None], basis, 0)
    filler = jnp.diag(jnp.where(is_free, 0, 1).astype(point.dtype))
    curvatures, vectors = jnp.linalg.eigh(product(free.T, known.curvature, free) + filler)
    vectors = product(free, vectors)
    blur = jnp.sqrt(jnp.sum(vectors**2 * product(known.variance, vectors**2), axis=0))
    is_flat = ~(curvatures > jnp.clip(blur, _FLAT, 0.5))

    natural, unflatten = ravel_pytree(space.values(point))
    jacobian = jax.jacfwd(lambda point: ravel_pytree(space.values(point))[0])(point)
    shares = product(jacobian, known.axes, vectors) ** 2
    variances = product(shares, jnp.where(is_flat, 0, 1 / curvatures))
    is_known = jnp.sum(shares, axis=1, where=is_flat[None]) <= _FLAT_SHARE * shares.sum(axis=1)
    is_known &= ~is_fixed[jnp.argmax(jnp.abs(jacobian), axis=1)] & (variances > 0)
    errors = jnp.where(is_known, jnp.sqrt(variances), jnp.nan).astype(natural.dtype)
    # Noise alone spreads the eigenvalues by up to twice the error of a row.
    is_concave = curvatures > -_CONVEX - 2 * jnp.sqrt(jnp.max(known.variance.sum(axis=1)))
    is_blurred = jnp.any(is_flat & (blur > _BLURRED))
    return unflatten(errors), Shape(is_flat.any(), is_blurred, curves_upwards=~is_concave.all())


def of_eigenvalues(fn: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(matrix)
    return product(vectors * fn(values)[None], vectors.T)
