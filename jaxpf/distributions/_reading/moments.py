"""The mean and covariance of one distribution, for the Gaussian filters."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PyTree
from numpyro.distributions import constraints

from jaxpf._jax import trees
from jaxpf._jax.numerics import square_roots
from jaxpf._jax.numerics.square_roots import Spread
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.kinds import Distribution, is_numpyro
from jaxpf.distributions._reading.masked import hidden_by_masks, unwrapped

T = TypeVar("T")
_TWO_OF_ONE = "(d,d)->(d,d),(d,d)"


def is_gaussian_or_point(d: Distribution) -> bool:
    return gaussian.is_gaussian(unwrapped(d)) or type(unwrapped(d)) is nd.Delta


def moments(
    d: Distribution, label: str
) -> tuple[Float[Array, "*shape"], Spread, Bool[Array, " n"]]:
    """The mean, the spread of the flattened value, and which of its entries a mask leaves out."""
    return _moments(d, label, _spread)


def marginals(
    d: Distribution, label: str
) -> tuple[Float[Array, "*shape"], Float[Array, " n"], Bool[Array, " n"]]:
    """The same with variances, for a distribution whose entries `are_independent`."""

    def variances(d: Distribution, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(trees.as_float(d.variance), shape).ravel()

    return _moments(d, label, variances)


def are_independent(d: Distribution) -> bool:
    d = unwrapped(d)
    return not (
        getattr(d, "event_shape", ())
        or hasattr(type(d), "covariance_matrix")
        or "covariance_matrix" in getattr(d, "__dict__", ())
    )


def _moments(
    d: Distribution, label: str, spread_of: Callable[[Distribution, tuple[int, ...]], T]
) -> tuple[Float[Array, "*shape"], T, Bool[Array, " n"]]:
    inner = unwrapped(d)
    if is_numpyro(d) and inner.support is constraints.circular:
        # Its `variance` is the circular one, about half of what a Kalman update needs.
        raise ValueError(
            f"{label} is a {type(inner).__name__}, and a Gaussian filter cannot wrap an angle. Use "
            "ParticleFilter, or a Normal if the angle stays far from ±π."
        )
    try:
        mean = trees.as_float(inner.mean)
        shape = d.shape() if is_numpyro(d) else mean.shape
        spread = spread_of(inner, shape)
    except (AttributeError, NotImplementedError) as error:
        raise ValueError(
            f"{label} is a {type(inner).__name__}, whose mean and covariance are not known. "
            "ParticleFilter needs neither."
        ) from error
    spread = jax.tree.map(lambda x: x.astype(float), spread)
    hidden = hidden_by_masks(d)
    hidden = jnp.broadcast_to(False if hidden is None else hidden, shape)
    return jnp.broadcast_to(mean, shape), spread, hidden.ravel()


def _spread(d: Distribution, shape: tuple[int, ...]) -> Spread:
    def diagonal(entries: PyTree) -> Array:
        return jnp.diag(jnp.broadcast_to(trees.as_float(entries), shape).ravel())

    def joined(blocks: Array) -> Array:
        blocks = jnp.broadcast_to(blocks, (*shape, shape[-1]))
        return block_diag(*blocks.reshape(-1, shape[-1], shape[-1]))

    if type(d) is nd.Normal:
        return Spread.of_factor(diagonal(d.scale))
    if gaussian.is_multivariate(d) and "covariance_matrix" not in vars(d):
        return Spread.of_factor(joined(trees.as_float(d.scale_tril)))
    if hasattr(d, "covariance_matrix") and type(d) is not nd.MultivariateStudentT:
        each = jnp.vectorize(lambda c: tuple(square_roots.spread_of(c)), signature=_TWO_OF_ONE)
        return Spread(*map(joined, each(trees.as_float(d.covariance_matrix))))
    if getattr(d, "event_shape", ()) and not isinstance(d, nd.Delta):
        raise NotImplementedError
    covariance = diagonal(d.variance)
    return Spread(jnp.zeros_like(covariance), covariance)
