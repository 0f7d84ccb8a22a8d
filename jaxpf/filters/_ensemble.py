"""The ensemble Kalman filter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpf import _data, _limits, _linear, _random, _tree
from jaxpf._model import Step
from jaxpf.distributions import _gaussian
from jaxpf.distributions._law import inspect
from jaxpf.filters import _probe
from jaxpf.filters._base import Tick
from jaxpf.filters._cloud import Cloud, Particle
from jaxpf.filters._differentiate import Mode
from jaxpf.filters._kernel import RESAMPLING_STREAM, Kernel
from jaxpf.filters._move import predict
from jaxpf.filters._plan import Plan
from jaxpf.filters._sampling import AbstractSamplingFilter
from jaxpf.gradients import Pathwise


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
        _limits.check_count("num_particles", self.num_particles, 2)

    def _advance(self, model: Any, belief: Cloud | None, tick: Tick) -> tuple[Cloud, Array, None]:
        kernel = Kernel(model, None, tick.y, tick.step)
        parents = belief and jax.vmap(Particle.as_parent)(belief.particles)
        randomness = kernel.randomness(parents, tick.words, self.num_particles)
        particles, faults = predict(kernel, parents, randomness)
        if not all(map(eqx.is_inexact_array, jax.tree.leaves(particles))):
            raise ValueError(
                f"EnsembleKalmanFilter shifts particles, and {type(model).__name__} has a discrete "
                "state. Use ParticleFilter."
            )
        particles, increment = self._update(kernel, particles, tick)
        increment = jnp.where(_data.is_missing(tick.y), 0, increment)
        increment += jnp.where(tick.is_padding, 0, jnp.sum(faults))
        return Cloud.of(particles, jnp.zeros(self.num_particles, float)), increment, None

    def _update(
        self, kernel: Kernel, particles: Particle, tick: Tick
    ) -> tuple[Particle, Float[Array, ""]]:
        def observe(particle: Particle) -> _linear.Moments:
            law = kernel.observation(particle)
            law.split(tick.y, "each observation")
            return _linear.law_moments(law)

        def centred(rows: Array) -> Array:
            return rows - rows.mean(axis=0, keepdims=True)

        y, points = _linear.flatten(tick.y), jax.vmap(_linear.flatten)(particles)
        missing, (means, covariances) = jnp.isnan(y), jax.vmap(observe)(particles)
        residuals = jnp.where(missing[None], 0, jnp.where(missing, 0, y)[None] - means)
        noise = _gaussian.decouple(covariances.mean(axis=0), missing)
        spread = -centred(residuals).T / (self.num_particles - 1)
        covariance = noise - _linear.product(spread, centred(residuals))
        cross = _linear.product(spread, centred(points))
        gain, increment = _linear.innovate(residuals.mean(axis=0), covariance, cross, missing)

        # Each particle sees its own noisy copy of the observation, which keeps the spread right.
        words = _random.substream(tick.words, RESAMPLING_STREAM, tick.step.t)
        errors = _random.normals(words, residuals.shape, tick.step.t)
        residuals += _linear.product(errors, _linear.square_root(noise).T)
        unflatten = _linear.unflattener(_tree.index(particles, 0))
        return jax.vmap(unflatten)(points + _linear.product(residuals, gain.T)), increment

    def _plan(self, model: Any, y: PyTree, step: Step, mode: Mode) -> Plan:
        kernel = Kernel(model, None, y, step)
        holds = [
            inspect(lambda p=parent: kernel.prior(p), lambda law: [False] * len(law.parts))
            for parent in (None, _probe.example_parent(kernel))
        ]
        refusals = _probe.inconsistencies(kernel, holds, scored=False)
        return Plan(Pathwise(), (), (), mode == "reverse", refusals)
