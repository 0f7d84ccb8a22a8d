"""Reads a model's methods as linear Gaussian maps, and the Kalman algebra on them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import dependence, trees
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.moments import is_gaussian_or_point, moments


class Moments(NamedTuple):
    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]


class Affine(NamedTuple):
    """A law near a point: its mean and covariance there, and the slope of its mean."""

    mean: Float[Array, " out"]
    covariance: Float[Array, "out out"]
    slope: Float[Array, "out in"]


def flatten(tree: PyTree) -> Float[Array, " d"]:
    return ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x).astype(float), tree))[0].astype(float)


def unflattener(like: PyTree) -> Callable[[Float[Array, " d"]], PyTree]:
    return ravel_pytree(jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), float), like))[1]


def law_moments(law: Law) -> Moments:
    """The mean and covariance of the flattened value. Parts are independent."""
    means, covariances = zip(*map(moments, law.parts, law.labels), strict=True)
    return Moments(flatten(means), block_diag(*covariances).astype(float))


def linearise(law_at: Callable[[Array], Law], point: Float[Array, " d"]) -> Affine:
    def mean(point: Array) -> tuple[Array, Moments]:
        found = law_moments(law_at(point))
        return found.mean, found

    slope, found = jax.jacfwd(mean, has_aux=True)(point)
    return Affine(found.mean, found.covariance, slope)


def require_gaussian(law: Law, remedy: str) -> None:
    for label, part in zip(law.labels, law.parts, strict=True):
        if not is_gaussian_or_point(part):
            raise ValueError(f"{label} is a {type(part).__name__}, not a normal. {remedy}")


def require_linear(law_at: Callable[[Array], Law], point: Float[Array, " d"], remedy: str) -> None:
    """Raises unless the law is Gaussian, with an affine mean and a constant covariance."""
    names = []

    def checked(point: Array) -> Law:
        law = law_at(point)
        require_gaussian(law, remedy)
        names.append(law.name)
        return law

    state = dependence.Flow.of("state", dependence.RANDOM)
    flows, _ = dependence.follow(lambda point: linearise(checked, point), (point,), [state])
    if flows.mean.jumps or flows.slope != dependence.Flow():
        raise ValueError(f"The mean of {names[0]} is not linear in the state. {remedy}")
    if flows.covariance != dependence.Flow():
        raise ValueError(f"The variance of {names[0]} depends on the state. {remedy}")


def product(*matrices: Array) -> Array:
    """At full precision, which an accelerator would otherwise give up."""
    first, *rest = matrices
    return jnp.matmul(first, product(*rest), precision="highest") if rest else first


def predict(belief: Moments, law: Affine) -> Moments:
    """The law's value, when its argument has the given moments and it was linearised there."""
    covariance = product(law.slope, belief.covariance, law.slope.T) + law.covariance
    return Moments(law.mean, (covariance + covariance.T) / 2)


def update(belief: Moments, law: Affine, y: Float[Array, " m"]) -> tuple[Moments, Float[Array, ""]]:
    """Conditions on what is not NaN in `y`, and gives its log-likelihood."""
    residual, slope, noise, missing = _observed(law, y)
    cross = product(slope, belief.covariance)
    gain, log_likelihood = innovate(residual, product(cross, slope.T) + noise, cross, missing)
    # Joseph's form stays positive in float32, where the shorter one cancels.
    keep = jnp.eye(len(gain), dtype=gain.dtype) - product(gain, slope)
    covariance = product(keep, belief.covariance, keep.T) + product(gain, noise, gain.T)
    return Moments(belief.mean + product(gain, residual), covariance), log_likelihood


def evidence(belief: Moments, law: Affine, y: Float[Array, " m"]) -> tuple[Array, Array]:
    """The slope of `update`'s log-likelihood in the belief's mean, and minus its curvature."""
    residual, slope, noise, missing = _observed(law, y)
    covariance = product(slope, belief.covariance, slope.T) + noise
    weighted, _ = innovate(residual, covariance, slope, missing)
    return product(weighted, residual), product(weighted, slope)


def _observed(law: Affine, y: Float[Array, " m"]) -> tuple[Array, Array, Array, Array]:
    """The residual, slope and noise, with each missing component made to say nothing."""
    missing = jnp.isnan(y)
    residual = jnp.where(missing, 0, jnp.where(missing, 0, y) - law.mean)
    slope = jnp.where(missing[:, None], 0, law.slope)
    return residual, slope, gaussian.decouple(law.covariance, missing), missing


def innovate(
    residual: Array, covariance: Array, cross: Array, missing: Array
) -> tuple[Array, Array]:
    """The Kalman gain, and the residual's log-density. `cross` is Cov(observation, state)."""
    factor = cholesky(covariance)
    if len(residual) == 1:
        white, gain = residual / factor[0], cross.T / covariance
    else:
        white = solve_triangular(factor, residual, lower=True)
        gain = cho_solve((factor, True), cross).T
    constant = trees.as_float(jnp.sum(~missing)) * math.log(2 * math.pi)
    return gain, -0.5 * (jnp.sum(white**2) + constant) - jnp.sum(jnp.log(jnp.diagonal(factor)))


def cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    # The scalar case is common, and a LAPACK call for each particle would dominate it.
    return jnp.sqrt(matrix) if len(matrix) == 1 else jnp.linalg.cholesky(matrix)


def square_root(covariance: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """A factor `F` with `F Fᵀ = covariance`, which may be singular."""
    if covariance.shape[-1] == 1:
        return jnp.sqrt(jnp.maximum(covariance, 0))
    size = covariance.shape[-1]

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column, pivot = rest[..., j], rest[..., j, j][..., None]
        tolerance = 8 * jnp.finfo(rest.dtype).eps * covariance[..., j, j][..., None]
        is_zero = pivot <= tolerance
        column = jnp.where(is_zero, 0, column / jnp.sqrt(jnp.where(is_zero, 1, pivot)))
        return rest - column[..., :, None] * column[..., None, :], column

    return jnp.moveaxis(jax.lax.scan(eliminate, covariance, jnp.arange(size))[1], 0, -1)
