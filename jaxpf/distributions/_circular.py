"""Laws of angles, for which values a whole turn apart are the same."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as nd
from jax.scipy.special import i0e
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from jaxpf._jax.derivatives import autodiff
from jaxpf.distributions._counts.precision import align, as_floats
from jaxpf.distributions._reading.kinds import Distribution

TURN = 2 * math.pi


class VonMises(nd.VonMises):
    """An angle in radians near `loc`. Any real number is an angle, and draws lie in [-π, π].

    At a large concentration its standard deviation is `1 / sqrt(concentration)`.
    """

    loc: Any
    concentration: Any

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        value, loc, concentration = align(*as_floats(value, self.loc, self.concentration))
        # This is `1 - cos`, which keeps its digits at a small angle.
        versine = 2 * jnp.square(jnp.sin((value - loc) / 2))
        log_density = -concentration * versine - jnp.log(TURN * i0e(concentration))
        return jnp.where(concentration >= 0, log_density, jnp.nan)


def is_circular(d: Distribution) -> bool:
    support = getattr(d, "support", None)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.circular))


def wrapped(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same angle, in [-π, π]."""
    held = autodiff.stop_gradient(angle)
    within = jnp.clip(held - TURN * jnp.round(held / TURN), -math.pi, math.pi)
    return within + autodiff.derivative_of(angle)
