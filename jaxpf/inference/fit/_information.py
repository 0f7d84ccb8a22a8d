"""The curvature of the objective, kept along axes that it chooses for itself.

Each axis is about one standard error long, and they are uncorrelated. In those coordinates every
problem is well scaled, so one set of constants serves all, and float32 is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.unconstrained_space import Point, Space

Matrix = Float[Array, "parameters parameters"]
Vector = Float[Array, " parameters"]
"""In the coordinates of the axes, where a `Point` is in those of the space."""

# An axis stops growing at one unit of a transformed parameter, or this many sizes of a plain one.
_PLAIN_REACH = 30
# A step may move a plain parameter by this many axes.
_PLAIN_STEP = 4
# One measurement may make an axis this much shorter or longer. It says little about other scales.
_MAX_SHRINK, _MAX_GROWTH = 10, 5
# A measurement that is this many standard deviations from the estimate replaces it.
_SURPRISE = 3
# Stands for infinity, in a variance that is multiplied by zeros.
_UNKNOWN = 1e6
# Along an axis of full length, less curvature than this is none.
_FLAT = 0.02
# A nearly flat and bent ridge may curve upwards by this much.
_CONVEX = 0.2
# The curvature says nothing of a parameter with more than this share of its movement on flat axes.
_FLAT_SHARE = 0.1


class Information(NamedTuple):
    """Checkpoints store these fields by name."""

    axes: Matrix
    """One in each column."""
    curvature: Matrix
    """Minus the second derivative along them."""
    variance: Matrix
    """The Monte Carlo variance of each entry of that."""


class Spectrum(NamedTuple):
    """The curvature's principal directions, among those that leave some coordinates fixed."""

    directions: Matrix
    """In the space, one in each column."""
    curvatures: Vector
    is_flat: Bool[Array, " parameters"]
    """Whether it is next to none, or lost in its Monte Carlo error."""

    def is_unresolved(self, jacobian: Float[Array, "n parameters"]) -> Bool[Array, " n"]:
        """For each of these functions of the point."""
        shares = product(jacobian, self.directions) ** 2
        return jnp.sum(shares, axis=1, where=self.is_flat[None]) > _FLAT_SHARE * shares.sum(axis=1)

    def errors(self, jacobian: Float[Array, "n parameters"]) -> Float[Array, " n"]:
        """By the delta method, or NaN."""
        shares = product(jacobian, self.directions) ** 2
        variances = product(shares, jnp.where(self.is_flat, 0, 1 / self.curvatures))
        is_known = (variances > 0) & ~self.is_unresolved(jacobian)
        return jnp.where(is_known, jnp.sqrt(variances), jnp.nan)


def unknown(axes: Matrix) -> Information:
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


def rescaled(
    known: Information, metric: Matrix, noise: Matrix | None = None
) -> tuple[Information, Float[Array, ""]]:
    """The same along axes in which `metric` is the identity, and the largest factor of change.

    Args:
        noise: the covariance of the slopes. Along a ridge they are small, and so is their noise.
            If the axes hide such a direction, one is turned onto it, so that it can be measured.
    """
    values, vectors = jnp.linalg.eigh(metric)
    factors = jnp.clip(values, _MAX_GROWTH**-2, _MAX_SHRINK**2) ** -0.5
    stretch, change = product(vectors * factors[None], vectors.T), jnp.maximum(factors, 1 / factors)
    if noise is not None:
        noise = product(stretch, noise, stretch)
        levels, turn = jnp.linalg.eigh(noise)
        is_hidden = levels[0] * _MAX_GROWTH**2 < jnp.diagonal(noise).min()
        stretch = jnp.where(is_hidden, product(stretch, turn), stretch)
    new = Information(
        axes=product(known.axes, stretch),
        curvature=product(stretch.T, known.curvature, stretch),
        variance=product(stretch.T**2, known.variance, stretch**2),
    )
    return new, change.max()


def longest_step(known: Information, space: Space, point: Point) -> Point:
    """For each coordinate. A plain one has no scale but what the data give it."""
    extent = jnp.where(space.is_plain(), _PLAIN_STEP * jnp.linalg.norm(known.axes, axis=1), 0)
    return jnp.maximum(space.scale(point), extent)


def spreads(known: Information, space: Space, point: Point) -> Point:
    """Roughly each coordinate's standard error, or its scale if it has none."""
    metric = of_eigenvalues(jnp.abs, known.curvature) + pull(known, space, point)
    inverse = of_eigenvalues(jnp.reciprocal, metric)
    return jnp.sqrt(jnp.sum(product(known.axes, inverse) * known.axes, axis=1))


@eqx.filter_jit
def is_definite(known: Information) -> Bool[Array, ""]:
    return jnp.linalg.eigvalsh(known.curvature)[0] > -_FLAT


def curves_upwards(known: Information, found: Spectrum) -> Bool[Array, ""]:
    """Noise alone spreads the eigenvalues by up to twice the error of a row."""
    return ~(found.curvatures > -_CONVEX - 2 * jnp.sqrt(jnp.max(known.variance.sum(axis=1)))).all()


def spectrum(known: Information, is_fixed: Bool[Array, " parameters"]) -> Spectrum:
    # An orthonormal basis, whose first columns leave the fixed coordinates where they are.
    rows = known.axes / jnp.linalg.norm(known.axes, axis=1, keepdims=True)
    fixed = jnp.where(is_fixed[:, None], rows, 0)
    _, basis = jnp.linalg.eigh(product(fixed.T, fixed))
    is_free = jnp.arange(len(rows)) < jnp.sum(~is_fixed)
    free = jnp.where(is_free[None], basis, 0)
    filler = jnp.diag(jnp.where(is_free, 0, 1).astype(rows.dtype))
    curvatures, vectors = jnp.linalg.eigh(product(free.T, known.curvature, free) + filler)
    vectors = product(free, vectors)
    blur = jnp.sqrt(jnp.sum(vectors**2 * product(known.variance, vectors**2), axis=0))
    is_flat = ~(curvatures > jnp.clip(2 * blur, _FLAT, 0.5))
    return Spectrum(product(known.axes, vectors), curvatures, is_flat)


def of_eigenvalues(fn: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(matrix)
    return product(vectors * fn(values)[None], vectors.T)
