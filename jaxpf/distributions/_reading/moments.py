"""The mean and covariance of one distribution, for the Gaussian filters."""

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from jaxpf._jax import trees
from jaxpf.distributions._reading.gaussian import is_gaussian
from jaxpf.distributions._reading.kinds import Distribution, core, is_numpyro


def is_gaussian_or_point(d: Distribution) -> bool:
    return is_gaussian(d) or type(core(d)) is nd.Delta


def moments(
    d: Distribution, label: str
) -> tuple[Float[Array, "*shape"], Float[Array, "size size"]]:
    """The mean, and the covariance of the flattened value."""
    inner = core(d)
    if is_numpyro(d) and inner.support is constraints.circular:
        # Its `variance` is the circular one, about half of what a Kalman update needs.
        raise ValueError(
            f"{label} is a {type(inner).__name__}, and a Gaussian filter cannot wrap an angle. Use "
            "ParticleFilter, or a Normal if the angle stays far from ±π."
        )
    try:
        mean = trees.as_float(inner.mean)
        shape = d.shape() if is_numpyro(d) else mean.shape
        if hasattr(inner, "covariance_matrix") and type(inner) is not nd.MultivariateStudentT:
            blocks = jnp.broadcast_to(inner.covariance_matrix, (*shape, shape[-1]))
            covariance = block_diag(*blocks.reshape(-1, shape[-1], shape[-1]))
        elif getattr(inner, "event_shape", ()) and not isinstance(inner, nd.Delta):
            raise NotImplementedError
        else:
            covariance = jnp.diag(jnp.broadcast_to(trees.as_float(inner.variance), shape).ravel())
    except (AttributeError, NotImplementedError) as error:
        raise ValueError(
            f"{label} is a {type(inner).__name__}, whose mean and covariance are not known. "
            "ParticleFilter needs neither."
        ) from error
    return jnp.broadcast_to(mean, shape), jax.lax.convert_element_type(covariance, mean.dtype)
