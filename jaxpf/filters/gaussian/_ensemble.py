"""The ensemble Kalman filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._differentiation import Derivatives, Plan, plain_plan
from jaxpf._jax import trees
from jaxpf._jax.numerics import square_roots
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns
from jaxpf._model import conditionals, linear_gaussian
from jaxpf._model.linear_gaussian import flatten, product, unflattener
from jaxpf._model.particles import Cloud, Moved, Parents, Particle
from jaxpf._model.series import Series, is_missing
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import RESAMPLING_STREAM, Tick
from jaxpf.distributions._reading import gaussian
from jaxpf.filters._shared import particle_smoother
from jaxpf.filters._shared.recursion import Smoother, recursion_of
from jaxpf.filters._shared.sampling import AbstractSamplingFilter
from jaxpf.filters._shared.scan import trace
from jaxpf.filters.gaussian import _ensemble_smoother
from jaxpf.filters.particle._move import draw_noise, predict
from jaxpf.smoothing import Genealogy


class EnsembleKalmanFilter(AbstractSamplingFilter):
    """Moves equally weighted particles towards each observation (Evensen, 1994).

    It needs only draws of the transition, and the mean and covariance of the observation. It copes
    with many dimensions, but converges to the right answer only for a linear Gaussian model. Its
    likelihood is a Gaussian approximation, and is not unbiased.

    Attributes:
        num_particles: N, at least 2.
        max_bytes: as for `ParticleFilter`.
    """

    def __check_init__(self) -> None:
        _errors.check_count("num_particles", self.num_particles, 2)

    def advance(
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, Float[Array, ""], Particle]:
        particles, faults = predicted(model, belief, tick, self.num_particles)
        if not all(map(eqx.is_inexact_array, jax.tree.leaves(particles))):
            raise ValueError(
                f"EnsembleKalmanFilter shifts particles, and {type(model).__name__} has a discrete "
                "state. Use ParticleFilter."
            )
        shifted, increment = self._shifted(model, particles, tick)
        increment = jnp.where(is_missing(tick.y), 0, increment)
        increment += jnp.where(tick.is_padding, 0, jnp.sum(faults))
        return Cloud.of(shifted, jnp.zeros(self.num_particles, float)), increment, particles

    def _shifted(
        self, model: StateSpaceModel, particles: Particle, tick: Tick
    ) -> tuple[Particle, Float[Array, ""]]:
        def observe(particle: Particle) -> tuple[Array, Array, Array]:
            law = conditionals.observation(model, particle, tick.step)
            law.split(tick.y, "each observation")
            mean, spread, is_masked = linear_gaussian.law_moments(law)
            return mean, spread.covariance(), is_masked

        def centred(rows: Array) -> Array:
            return rows - rows.mean(axis=0, keepdims=True)

        y, points = flatten(tick.y), jax.vmap(flatten)(particles)
        unflatten = unflattener(trees.index(particles, 0))
        means, covariances, _ = jax.vmap(observe)(particles)
        # The particles share one gain, so a mask that reads the state is read at their mean.
        missing = jnp.isnan(y) | observe(unflatten(points.mean(axis=0)))[2]
        residuals = jnp.where(missing[None], 0, jnp.where(missing, 0, y)[None] - means)
        noise = gaussian.decouple(covariances.mean(axis=0), missing)
        spread = -centred(residuals).T / (self.num_particles - 1)
        covariance = noise - product(spread, centred(residuals))
        cross = product(spread, centred(points))
        factor = jnp.linalg.cholesky(covariance)
        gain = cho_solve((factor, True), cross).T
        _, increment = linear_gaussian.whiten(residuals.mean(axis=0), factor, missing)

        # Each particle sees its own noisy copy of the observation, which keeps the spread right.
        errors = prng.normals(tick.stream(RESAMPLING_STREAM), residuals.shape, tick.step.t)
        residuals += product(errors, square_roots.root(noise).T)
        return jax.vmap(unflatten)(points + product(residuals, gain.T)), increment

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        return plain_plan(model, tick)

    def _check_method(self, method: Smoother) -> None:
        remedy = "leave `method` out for each member's own path"
        particle_smoother.refuse_method(self, method, Genealogy, remedy)

    def _smoothed(
        self,
        model: StateSpaceModel,
        series: Series,
        key: PRNGKeyArray,
        method: Smoother,
        method_key: PRNGKeyArray,
    ) -> PyTree:
        state, _, (after, before) = trace(
            recursion_of(self), model, series, key, lambda cloud, before: (cloud.particles, before)
        )
        paths = _ensemble_smoother.paths(after, before, series.ys)
        return particle_smoother.equally_weighted(paths, state, Genealogy())


def predicted(model: StateSpaceModel, belief: Cloud | None, tick: Tick, size: int) -> Moved:
    """The members before the observation, and for each a 0, or NaN if its draw is faulty."""
    parents = Parents.equal(belief and belief.as_parents().particles, size)
    return columns.joined(predict(model, parents, draw_noise(model, parents, tick), tick))
