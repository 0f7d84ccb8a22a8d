import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpf._jax.derivatives import autodiff
from jaxpf._model.particles import LogWeights
from jaxpf.resampling._interface import AbstractTransportResampler
from jaxpf.resampling._systematic import Systematic

_BLOCK = 128


class Kernel(AbstractTransportResampler):
    """Draws from a Gaussian kernel density of the particles: the regularised filter.

    The derivative is that of the density at each new point (Younis and Sudderth, 2023). At a fixed
    bandwidth neither the likelihood nor the gradient is consistent, as the kernel adds noise to the
    state. Costs O(N), and O(N²) when differentiated.

    Attributes:
        bandwidth: as a fraction of each component's standard deviation. `None` is Silverman's
            rule, which shrinks as N grows.
    """

    bandwidth: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.bandwidth is not None and not self.bandwidth > 0:
            raise ValueError(f"Kernel's `bandwidth` must be positive, but is {self.bandwidth}.")

    def transport(
        self, key: PRNGKeyArray, points: Float[Array, "n d"], log_weights: LogWeights
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        size, dimension = points.shape
        fraction = self.bandwidth or (4 / (size * (dimension + 2))) ** (1 / (dimension + 4))
        fixed, weights = lax.stop_gradient((points, jnp.exp(log_weights)[:, None]))
        centred = fixed - jnp.sum(weights * fixed, axis=0, keepdims=True)
        widths = fraction * jnp.sqrt(jnp.sum(weights * centred**2, axis=0, keepdims=True))

        pick_key, noise_key = jax.random.split(key)
        ancestors = Systematic().ancestors(pick_key, lax.stop_gradient(log_weights))
        new = fixed[ancestors] + widths * jax.random.normal(noise_key, points.shape, points.dtype)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def log_density(point: Float[Array, " d"]) -> Float[Array, ""]:
            distances = (point[None] - points) / jnp.where(widths > 0, widths, 1)
            return jax.nn.logsumexp(log_weights - 0.5 * jnp.sum(distances**2, axis=1))

        # A component on which all particles agree has no density, and keeps its path derivative.
        new = jnp.where(widths > 0, new, points[ancestors])
        return new, autodiff.derivative_of(lax.map(log_density, new, batch_size=min(_BLOCK, size)))
