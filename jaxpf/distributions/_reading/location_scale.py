"""Laws that shift and stretch a fixed one, so that any value has a path in their parameters."""

import jax.numpy as jnp
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.kinds import Distribution, core

_SCALAR = (nd.Normal, nd.LogNormal, nd.StudentT, nd.Laplace, nd.Cauchy, nd.Logistic, nd.Gumbel)


def is_location_scale(d: Distribution) -> bool:
    return type(core(d)) in _SCALAR or is_joint(d)


def is_joint(d: Distribution) -> bool:
    """Whether the entries along the last axis must all be held, or all be followed."""
    return gaussian.is_multivariate(d)


def noise_size(d: Distribution, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """About how far each entry of a draw lies from its centre."""
    d = core(d)
    if is_joint(d):
        return jnp.broadcast_to(jnp.linalg.norm(gaussian.factor(d), axis=-1), x.shape)
    scale = jnp.broadcast_to(trees.as_float(d.scale), x.shape)
    return scale * x if type(d) is nd.LogNormal else scale


def followed(
    d: Distribution, x: Float[Array, "*shape"], mask: Bool[Array, "*shape"]
) -> tuple[Distribution, Float[Array, "*shape"]]:
    """Where the mask is true, moves the derivative of location and scale from `d` into `x`."""
    d = core(d)
    loc = jnp.broadcast_to(trees.as_float(d.loc), x.shape)
    if is_joint(d):
        factor = jnp.broadcast_to(gaussian.factor(d), (*x.shape, x.shape[-1]))
        path = gaussian.from_noise(d, gaussian.to_noise(d, x))
        loc, factor = autodiff.differentiate_if(~mask[..., 0], (loc, factor))
        rest = nd.MultivariateNormal(loc, scale_tril=factor, validate_args=False)
    else:
        scale, is_log = jnp.broadcast_to(trees.as_float(d.scale), x.shape), type(d) is nd.LogNormal
        path = loc + scale * lax.stop_gradient(((jnp.log(x) if is_log else x) - loc) / scale)
        path = jnp.exp(path) if is_log else path
        shape = [jnp.broadcast_to(trees.as_float(d.df), x.shape)] if type(d) is nd.StudentT else []
        rest = type(d)(*shape, *autodiff.differentiate_if(~mask, (loc, scale)), validate_args=False)
    return rest, x + autodiff.derivative_of(jnp.where(mask, path, 0))
