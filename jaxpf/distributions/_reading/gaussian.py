"""Normal distributions, which get cheaper draws, exact marginals, and room for zero variance."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf._jax import trees
from jaxpf._jax.numerics import small_matrices
from jaxpf._jax.speed.factoring import factorisation
from jaxpf.distributions._multivariate_normal import MultivariateNormal, early_root
from jaxpf.distributions._reading.kinds import Distribution, core

_MAY_ROUND_AWAY = 1e-4


def is_gaussian(d: Distribution) -> bool:
    # Not `isinstance`: a subclass may be anything.
    return type(core(d)) is nd.Normal or is_multivariate(d)


def is_multivariate(d: Distribution) -> bool:
    return type(core(d)) in (MultivariateNormal, nd.MultivariateNormal)


def factor(d: Distribution) -> Float[Array, "*batch n n"]:
    """A multivariate normal's `scale_tril`. NumPyro's own is NaN if the covariance is singular."""
    given = vars(d).get("covariance_matrix") if type(d) is nd.MultivariateNormal else None
    return vars(d)["scale_tril"] if given is None else early_root(given)


def from_noise(d: Distribution, noise: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A draw from a Gaussian, given standard normals."""
    d = core(d)
    if type(d) is nd.Normal:
        return _like(d.loc, noise) + _like(d.scale, noise) * noise
    return _like(d.loc, noise) + _apply(factor(d), noise)


def normal_log_prob(d: Distribution, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`Normal.log_prob`, in a form where XLA cancels the logarithm of a scale that is an `exp`."""
    loc, scale = _like(d.loc, value), _like(d.scale, value)
    return -0.5 * (jnp.square((value - loc) / scale) + math.log(2 * math.pi)) - jnp.log(scale)


def log_prob(d: Distribution, value: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """`MultivariateNormal.log_prob`, as a product: faster than a solve for each particle."""
    return _log_prob(*_whitening(factor(d)), value - _like(d.loc, value), value.shape[-1])


def to_noise(d: Distribution, value: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """The standard normals that a multivariate normal would draw this from, with no derivative."""
    inverse, _ = _whitening(lax.stop_gradient(factor(d)))
    return _apply(inverse, lax.stop_gradient(value - _like(d.loc, value)))


def marginal_log_prob(
    d: Distribution, value: Float[Array, "*batch n"], missing: Bool[Array, "*batch n"]
) -> Float[Array, "*batch"]:
    """The log-density of the components of a multivariate normal that are not missing."""
    covariance = jnp.broadcast_to(d.covariance_matrix, (*value.shape, value.shape[-1]))
    inverse = small_matrices.inverse_factor(decouple(covariance, missing))
    residual = jnp.where(missing, 0, value - _like(d.loc, value))
    size = jnp.sum(~missing, axis=-1).astype(value.dtype)
    return _log_prob(inverse, -_log_determinant(inverse), residual, size)


def decouple(covariance: Float[Array, "*b n n"], missing: Bool[Array, "*b n"]) -> Array:
    """Makes the missing components independent standard normals."""
    identity = _like(jnp.eye(missing.shape[-1], dtype=covariance.dtype), covariance)
    return jnp.where(missing[..., :, None] | missing[..., None, :], identity, covariance)


def spread(d: Distribution) -> Array:
    """The scales of a Gaussian. It has a density where they are not zero."""
    d = core(d)
    if type(d) is nd.Normal:
        return trees.as_float(d.scale)
    return jnp.diagonal(factor(d), axis1=-2, axis2=-1)


def is_lost(scale: Array, centre: Array, margin: float = 1.0) -> Bool[Array, "..."]:
    """Whether noise of this scale rounds away when it is added to the centre."""
    return jnp.abs(scale) <= margin * jnp.finfo(centre.dtype).eps * jnp.abs(centre)


def is_singular_at_sight(d: Distribution, regular: Sequence[Array]) -> bool | None:
    """Whether this is a Gaussian that may lack a density. `None` if one traced scale decides.

    `regular` has covariances that are known not to be singular.
    """
    if not is_gaussian(d):
        return False
    d = core(d)
    if is_multivariate(d):
        covariance = vars(d).get("covariance_matrix")
        if "precision_matrix" in vars(d) or any(covariance is x for x in regular):
            return False
        if trees.is_traced(root := factor(d)):
            return True
        return bool(np.any(np.diagonal(np.asarray(root), axis1=-2, axis2=-1) < _MAY_ROUND_AWAY))
    if not trees.is_traced(d.scale):
        return bool(np.any(np.asarray(d.scale) < _MAY_ROUND_AWAY))
    return None if jnp.size(d.scale) == 1 else True


def split_singular(
    d: Distribution, shape: tuple[int, ...]
) -> tuple[Distribution, Bool[Array, "*shape"]]:
    """Where a Gaussian has no density, and a Gaussian that agrees with it everywhere else."""
    zero, d = spread(d), core(d)
    zero = is_lost(_like(zero, jnp.zeros(shape)), _like(d.loc, jnp.zeros(shape)))
    if type(d) is nd.Normal:
        regular = nd.Normal(d.loc, jnp.where(zero, 1, trees.as_float(d.scale)), validate_args=False)
        return regular, jnp.broadcast_to(zero, shape)
    # The factor must not come to depend on the mean, or each particle would have one to invert.
    root = factor(d)
    inverse, _ = _whitening(lax.stop_gradient(root))
    is_regular = jnp.isfinite(jnp.sum(inverse**2, axis=(-2, -1)))
    root = trees.where(is_regular, root, _like(jnp.eye(shape[-1], dtype=root.dtype), root))
    zero = zero.any(axis=-1) | jnp.broadcast_to(~is_regular, shape[:-1])
    regular = nd.MultivariateNormal(d.loc, scale_tril=root, validate_args=False)
    return regular, jnp.broadcast_to(zero[..., None], shape)


@factorisation
def _whitening(lower: Float[Array, "*batch n n"]) -> tuple[Array, Float[Array, "*batch"]]:
    """NaN if it is singular, with a derivative of 0: a marginal may serve in its place."""
    is_regular = jnp.all(jnp.diagonal(lower, axis1=-2, axis2=-1) != 0, axis=-1)
    lower = trees.where(
        is_regular, lower, _like(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower)
    )
    found = small_matrices.inverse_lower(lower), _log_determinant(lower)
    return trees.nan_unless(is_regular, found)


def _log_determinant(lower: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    return jnp.sum(jnp.log(jnp.abs(jnp.diagonal(lower, axis1=-2, axis2=-1))), axis=-1)


def _log_prob(inverse: Array, half_log_det: Array, residual: Array, size: Array | int) -> Array:
    white = _apply(inverse, residual)
    squares = jnp.sum(white * white, axis=-1)
    return -0.5 * (squares + size * math.log(2 * math.pi)) - _like(half_log_det, squares)


def _apply(matrix: Array, vector: Array) -> Array:
    matrix = _like(matrix, vector[..., None])
    return jnp.einsum("...j,...ij->...i", vector, matrix, precision="highest")


def _like(value: PyTree, other: Array) -> Array:
    """`value` as a float, with leading axes added up to the rank of `other`."""
    value = trees.as_float(value)
    return value.reshape((1,) * (other.ndim - value.ndim) + value.shape)
