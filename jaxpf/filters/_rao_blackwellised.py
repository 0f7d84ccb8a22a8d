"""A particle filter in which each particle carries a Kalman filter."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from jaxpf import _data, _random
from jaxpf._gaussian_law import GaussianLaw
from jaxpf._model import Step
from jaxpf._weighted import WeightedSample
from jaxpf.filters import _probe
from jaxpf.filters._base import Tick
from jaxpf.filters._cloud import Cloud, Particle
from jaxpf.filters._collapsed import Collapsed
from jaxpf.filters._differentiate import Mode
from jaxpf.filters._kernel import DISPLAY_STREAM
from jaxpf.filters._particle import ParticleFilter
from jaxpf.filters._plan import Plan
from jaxpf.filters._sampling import AbstractSamplingFilter, ParticleResult
from jaxpf.resampling import AbstractResampler, Systematic


class MixtureSample(WeightedSample):
    """One draw from each Gaussian of a mixture. The mean and variance are the mixture's own."""

    _means: PyTree
    _variances: PyTree

    def mean(self) -> PyTree:
        return WeightedSample(self._means, self.log_weights).mean()

    def variance(self) -> PyTree:
        between = WeightedSample(self._means, self.log_weights).variance()
        within = WeightedSample(self._variances, self.log_weights).mean()
        return jax.tree.map(jnp.add, between, within)


class _MixtureResult(ParticleResult, MixtureSample):
    pass


class _Mixture(eqx.Module):
    cloud: Cloud
    words: UInt32[Array, "2"]

    @property
    def size(self) -> int:
        return self.cloud.size

    @property
    def ess(self) -> Float[Array, ""]:
        return self.cloud.ess

    def filtered(self) -> MixtureSample:
        sample = self.cloud.filtered()
        sampled, law = sample.particles.sampled, sample.particles.linear
        law = GaussianLaw(law.location, law.covariance)
        drawn = jax.tree.map(lambda x: x[:, 0], law.draw(1, key=_random.standard_key(self.words)))
        certain = jax.tree.map(lambda x: jnp.zeros(x.shape, float), sampled)
        return MixtureSample(
            sampled | drawn, sample.log_weights, sampled | law.mean(), certain | law.variance()
        )

    def weighted(self, key: PRNGKeyArray, size: int) -> tuple[Particle, Float[Array, " n"]]:
        sample = self.filtered()
        return Particle(sample.particles, None), sample.log_weights


class RaoBlackwellisedFilter(AbstractSamplingFilter):
    """Samples part of the state, and integrates the rest out exactly (Chen and Liu, 2000).

    The model is an ordinary one, whose state is a dict. Given the other entries, the `linear` ones
    must be linear Gaussian in the transition and the observation, and the others must move without
    regard to them. The likelihood is unbiased, and has less variance than `ParticleFilter`'s at
    the same N. The gradient is consistent. A step costs N Kalman steps.

    Attributes:
        linear: the key, or a tuple of keys, of the state's linear Gaussian entries.
        num_particles, resampler, ess_threshold, max_bytes: as for `ParticleFilter`.
    """

    linear: str | tuple[str, ...] = eqx.field(static=True, kw_only=True)
    resampler: AbstractResampler = eqx.field(default=Systematic(), kw_only=True)
    ess_threshold: float = eqx.field(static=True, default=0.5, kw_only=True)

    _belief_type = _Mixture
    _result_type = _MixtureResult

    def __check_init__(self) -> None:
        self._inner()

    def _advance(self, model: Any, belief: _Mixture | None, tick: Tick) -> tuple[Any, Array, Any]:
        # The Kalman step has the observation. The particle step only learns whether there is one.
        flag = tick._replace(y=jnp.where(_data.is_missing(tick.y), jnp.nan, jnp.zeros((), float)))
        cloud, increment, ancestors = self._inner()._advance(
            self._collapse(model, tick.y), belief and belief.cloud, flag
        )
        words = _random.substream(tick.words, DISPLAY_STREAM, tick.step.t)
        return _Mixture(cloud, words), increment, ancestors

    def _plan(self, model: Any, y: PyTree, step: Step, mode: Mode) -> Plan:
        plan = self._inner()._plan(self._collapse(model, y), jnp.zeros((), float), step, mode)
        refusals = {
            _probe.YS if name.startswith("y") else name.removeprefix("model."): message
            for name, message in plan.refusals.items()
        }
        return dataclasses.replace(plan, refusals=refusals)

    def _collapse(self, model: Any, y: PyTree) -> Collapsed:
        if model.state_memory:
            raise ValueError("RaoBlackwellisedFilter has no state_memory. Use ParticleFilter.")
        return Collapsed(model, y, (self.linear,) if isinstance(self.linear, str) else self.linear)

    def _inner(self) -> ParticleFilter:
        return ParticleFilter(
            self.num_particles, resampler=self.resampler, ess_threshold=self.ess_threshold
        )

    @property
    def _chunk(self) -> int:
        return self._inner()._chunk
