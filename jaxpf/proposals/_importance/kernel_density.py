import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model.linear_gaussian import product
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.proposals._importance.interface import AbstractFittedProposal, FreeTarget

_NUM_CENTRES = 256
_SHARE_OF_PRIOR = 0.1
_BLOCK = 1024


class KernelDensity(AbstractFittedProposal):
    """For `importance_sample`: a Gaussian kernel density of an earlier weighted sample.

    It follows a posterior of any shape, in the unconstrained space. A tenth of the draws come from
    the prior, so that a region that the earlier sample missed still has bounded weights.

    Attributes:
        sample: with leaves `[N, ...]`, such as an earlier result.
        bandwidth: as a fraction of the sample's spread. `None` is Silverman's rule.
    """

    sample: WeightedSample
    bandwidth: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not isinstance(self.sample, WeightedSample) or self.sample.log_weights.ndim != 1:
            raise TypeError("KernelDensity takes one weighted sample, with no time axis.")
        if self.bandwidth is not None and not self.bandwidth > 0:
            raise ValueError(f"`bandwidth` must be positive, but is {self.bandwidth}.")

    def __call__(
        self, target: FreeTarget, fit_key: PRNGKeyArray, key: PRNGKeyArray, size: int
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        sample = autodiff.stop_gradient(self.sample)
        centres = jax.vmap(target.point_of)(sample.draw(_NUM_CENTRES, key=fit_key))
        coin_key, prior_key, pick_key, noise_key = jax.random.split(key, 4)
        from_prior, dimension = target.prior_points(prior_key, size), centres.shape[1]

        count = jnp.minimum(sample.effective_size(), _NUM_CENTRES)
        fraction = self.bandwidth or (4 / (count * (dimension + 2))) ** (1 / (dimension + 4))
        offsets = centres - centres.mean(axis=0, keepdims=True)
        covariance = product(offsets.T, offsets) / _NUM_CENTRES
        # A sample that rests on a few points has no spread in some direction, and borrows it.
        gaps = jnp.abs(target.prior_points(jax.random.fold_in(fit_key, 1), _NUM_CENTRES) - centres)
        borrowed = (jnp.median(gaps, axis=0) / 10) ** 2 * trees.as_float(count < 2 * dimension + 2)
        covariance += jnp.diag(borrowed + 1e-4 * jnp.diagonal(covariance))
        factor = fraction * jnp.linalg.cholesky(covariance)

        noise = jax.random.normal(noise_key, (size, dimension), float)
        near = centres[jax.random.randint(pick_key, (size,), 0, _NUM_CENTRES)]
        is_prior = jax.random.bernoulli(coin_key, _SHARE_OF_PRIOR, (size, 1))
        points = jnp.where(is_prior, from_prior, near + product(noise, factor.T))

        inverse = solve_triangular(factor, jnp.eye(dimension, dtype=float), lower=True)
        constant = (
            math.log((1 - _SHARE_OF_PRIOR) / _NUM_CENTRES) - dimension * math.log(2 * math.pi) / 2
        )

        def log_density(point: Float[Array, " d"]) -> Float[Array, ""]:
            white = product(point[None] - centres, inverse.T)
            kernels = jax.nn.logsumexp(-0.5 * jnp.sum(white**2, axis=1))
            kernels += constant - jnp.sum(jnp.log(jnp.diagonal(factor)))
            return jnp.logaddexp(kernels, math.log(_SHARE_OF_PRIOR) + target.log_prior(point))

        return points, lax.map(log_density, points, batch_size=min(_BLOCK, size))
