"""A particle filter in which each particle carries a Kalman filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives, Plan
from jaxpf._jax.numerics import square_roots
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.particles import Ancestors, Cloud, Particle
from jaxpf._model.series import is_missing
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import DISPLAY_STREAM, Tick
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.filters._shared.sampling import AbstractSamplingFilter, ParticleResult
from jaxpf.filters.particle._collapsed_model import Collapsed
from jaxpf.filters.particle._particle_filter import ParticleFilter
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
    words: KeyData  # Pickles name this field.

    @property
    def size(self) -> int:
        return self.cloud.size

    @property
    def ess(self) -> Float[Array, ""]:
        return self.cloud.ess

    def filtered(self) -> MixtureSample:
        sample = self.cloud.filtered()
        sampled, law = sample.particles.sampled, sample.particles.linear
        covariances = jax.vmap(lambda x: square_roots.unpack(x).covariance())(law.covariance)
        law = GaussianLaw(law.location, covariances)
        drawn = jax.tree.map(lambda x: x[:, 0], law.draw(1, key=prng.standard_key(self.words)))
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

    def advance(
        self, model: StateSpaceModel, belief: _Mixture | None, tick: Tick, derivatives: Derivatives
    ) -> tuple[_Mixture, Float[Array, ""], Ancestors]:
        # The Kalman step has the observation. The particle step only learns whether there is one.
        flag = tick._replace(y=jnp.where(is_missing(tick.y), jnp.nan, jnp.zeros((), float)))
        known = derivatives.known
        derivatives = derivatives._replace(known=known and (known[0].cloud, known[1]))
        cloud, increment, ancestors = self._inner().advance(
            self._collapse(model, tick.y), belief and belief.cloud, flag, derivatives
        )
        return _Mixture(cloud, tick.stream(DISPLAY_STREAM)), increment, ancestors

    def plan(self, model: StateSpaceModel, tick: Tick, *, is_online: bool = False) -> Plan:
        return self._inner().plan(
            self._collapse(model, tick.y),
            tick._replace(y=jnp.zeros((), float)),
            is_online=is_online,
        )

    def _collapse(self, model: StateSpaceModel, y: PyTree) -> Collapsed:
        if model.state_memory:
            raise ValueError("RaoBlackwellisedFilter has no state_memory. Use ParticleFilter.")
        return Collapsed(model, y, (self.linear,) if isinstance(self.linear, str) else self.linear)

    def _inner(self) -> ParticleFilter:
        return ParticleFilter(
            self.num_particles, resampler=self.resampler, ess_threshold=self.ess_threshold
        )
