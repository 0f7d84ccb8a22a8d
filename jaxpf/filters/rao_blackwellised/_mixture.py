"""A weighted mixture of Gaussians, as the filter carries it and as a user sees it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpf._jax.numerics import square_roots
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.particles import Cloud
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.filters._shared.results import ParticleResult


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


class MixtureResult(ParticleResult, MixtureSample):
    pass


class Mixture(eqx.Module):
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
