"""Reads a model's methods as linear Gaussian maps, and the Kalman algebra on them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices, square_roots
from jaxpf._jax.numerics.square_roots import Spread
from jaxpf._jax.numerics.square_roots import product as product
from jaxpf._jax.programs import linearity
from jaxpf._jax.programs.linearity import Degree
from jaxpf._jax.programs.true_slope import slope_and_value
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.moments import is_gaussian_or_point, moments


class Gaussian(NamedTuple):
    mean: Float[Array, " d"]
    spread: Spread


class Affine(NamedTuple):
    """A law near a point: its mean and spread there, and the slope of its mean."""

    mean: Float[Array, " out"]
    noise: Spread
    is_masked: Bool[Array, " out"]
    slope: Float[Array, "out in"]


def flatten(tree: PyTree) -> Float[Array, " d"]:
    return ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x).astype(float), tree))[0].astype(float)


def unflattener(like: PyTree) -> Callable[[Float[Array, " d"]], PyTree]:
    return ravel_pytree(jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), float), like))[1]


def independent(*spreads: Spread) -> Spread:
    return Spread(*(block_diag(*blocks) for blocks in zip(*spreads, strict=True)))


def law_moments(law: Law) -> tuple[Float[Array, " d"], Spread, Bool[Array, " d"]]:
    """The mean and spread of the flattened value, and which entries a mask leaves out."""
    means, spreads, masked = zip(*map(moments, law.parts, law.labels), strict=True)
    return flatten(means), independent(*spreads), jnp.concatenate(masked)


def linearise(law_at: Callable[[Array], Law], point: Float[Array, " d"]) -> Affine:
    def mean(point: Array) -> tuple[Array, PyTree]:
        found = law_moments(law_at(point))
        return found[0], found

    slope, found = slope_and_value(mean, point)
    return Affine(*found, slope=slope)


def require_gaussian(law: Law, remedy: str) -> None:
    for label, part in zip(law.labels, law.parts, strict=True):
        if not is_gaussian_or_point(part):
            raise ValueError(f"{label} is a {type(part).__name__}, not a normal. {remedy}")


def require_linear(law_at: Callable[[Array], Law], point: Float[Array, " d"], remedy: str) -> None:
    """Raises unless the law is Gaussian, with an affine mean and a constant covariance."""
    names = []

    def checked(point: Array) -> PyTree:
        law = law_at(point)
        require_gaussian(law, remedy)
        names.append(law.name)
        return law_moments(law)

    mean, spread, mask = linearity.degrees(checked, point)
    if mean > Degree.AFFINE:
        raise ValueError(f"The mean of {names[0]} is not linear in the state. {remedy}")
    for what, found in (("variance", spread), ("mask", mask)):
        if linearity.highest(found) > Degree.CONSTANT:
            raise ValueError(f"The {what} of {names[0]} depends on the state. {remedy}")


def propagate(belief: Gaussian, law: Affine) -> Gaussian:
    """The law's value, when its argument is `belief` and it was linearised at that mean.

    The factor's first columns are still the slopes in the normals behind `belief`.
    """
    return Gaussian(law.mean, belief.spread.through(law.slope).plus(law.noise))


def predict(belief: Gaussian, law: Affine) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The same, as a mean and a covariance."""
    return law.mean, propagate(belief, law).spread.covariance()


def update(
    belief: Gaussian, law: Affine, y: Float[Array, " m"]
) -> tuple[Gaussian, Float[Array, ""]]:
    """Conditions on what is neither NaN nor masked in `y`, and gives its log-likelihood."""
    residual, law = observed(law, y)
    size = len(y)
    if size == len(belief.mean) == 1:
        return _update_scalar(belief, law, residual)
    slopes, left = square_roots.eliminate(jointly(belief, law), size, len(belief.mean))
    white, log_likelihood = whiten(residual, slopes[:size, :size], law.is_masked)
    rest = autodiff.derivative_of(left.block(slice(size, None)).covariance())
    mean = belief.mean + product(slopes[size:, :size], white)
    return Gaussian(mean, Spread(slopes[size:, size:], rest)), log_likelihood


def _update_scalar(
    belief: Gaussian, law: Affine, residual: Float[Array, "1"]
) -> tuple[Gaussian, Float[Array, ""]]:
    """Here the variances need no subtraction, and cost much less than their square roots."""
    variance, noise = belief.spread.covariance(), law.noise.covariance()
    total = law.slope**2 * variance + noise
    # In units of the total, whose powers would overflow in a derivative.
    per_unit = jax.lax.stop_gradient(1 / total)
    share = (variance * per_unit) / (total * per_unit)
    mean = belief.mean + (share * law.slope)[0] * residual
    _, log_likelihood = whiten(residual, jnp.sqrt(total), law.is_masked)
    return Gaussian(mean, square_roots.spread_of(share * noise)), log_likelihood


def observed(law: Affine, y: Float[Array, " m"]) -> tuple[Float[Array, " m"], Affine]:
    """The residual and the law, with each missing or masked component made to say nothing."""
    missing = jnp.isnan(y) | law.is_masked
    residual = jnp.where(missing, 0, jnp.where(missing, 0, y) - law.mean)
    factor, slope = (jnp.where(missing[:, None], 0, x) for x in (law.noise.factor, law.slope))
    noise = Spread(factor, gaussian.decouple(law.noise.rest, missing))
    return residual, Affine(law.mean, noise, missing, slope)


def jointly(belief: Gaussian, law: Affine) -> Spread:
    """The spread of the law's value, followed by its argument."""
    (factor, rest), size = belief.spread, len(belief.mean)
    own, cross = belief.spread.through(law.slope).plus(law.noise), product(law.slope, rest)
    unmoved = jnp.zeros((size, law.noise.factor.shape[1]), factor.dtype)
    return Spread(
        jnp.concatenate([own.factor, jnp.concatenate([factor, unmoved], axis=1)]),
        jnp.block([[own.rest, cross], [cross.T, rest]]),
    )


def whiten(
    residual: Float[Array, " m"], factor: Float[Array, "m m"], missing: Bool[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, ""]]:
    """The residual as standard normals, given a triangular factor, and its log-density."""
    white = small_matrices.solve_lower(factor, residual)
    constant = trees.as_float(jnp.sum(~missing)) * math.log(2 * math.pi)
    return white, -0.5 * (jnp.sum(white**2) + constant) - jnp.sum(jnp.log(jnp.diagonal(factor)))
