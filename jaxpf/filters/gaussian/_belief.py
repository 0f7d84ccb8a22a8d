"""What a Kalman filter carries from step to step, and what it leaves for its smoother."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpf._jax.numerics import square_roots
from jaxpf._jax.numerics.square_roots import product
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.linear_gaussian import Affine, Gaussian, flatten, unflattener
from jaxpf._model.particles import Particle


class GaussianBelief(eqx.Module):
    """The joint law of the state and, in a model with memory, the states before it."""

    mean: Particle
    covariance: Float[Array, "d d"]
    """As `square_roots.pack` leaves it. Saved states fix this field's name and shape."""

    @property
    def gaussian(self) -> Gaussian:
        return Gaussian(flatten(self.mean), square_roots.unpack(self.covariance))

    def law_of_state(self, joint: Gaussian) -> GaussianLaw:
        state = unflattener(self.mean)(joint.mean).state
        return GaussianLaw(state, joint.spread.block(slice(len(flatten(state)))).covariance())

    def filtered(self) -> GaussianLaw:
        return self.law_of_state(self.gaussian)

    def draw_with_past(self, key: PRNGKeyArray, size: int) -> Particle:
        mean, spread = self.gaussian
        noise = jax.random.normal(key, (size, len(mean)), float)
        drawn = mean[None] + product(noise, square_roots.narrowed(spread).factor.T)
        return jax.vmap(unflattener(self.mean))(drawn)


class Linearisation(NamedTuple):
    """What a smoother needs of one step."""

    predicted: Gaussian
    transition_slope: Float[Array, "d d"]
    observation: Affine
