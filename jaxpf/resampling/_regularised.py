import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxpf._jax import trees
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
            rule, which shrinks as N grows. An array can be learned, and may have an entry for each
            component of the flattened state.
    """

    bandwidth: Float[ArrayLike, "..."] | None = None

    def __check_init__(self) -> None:
        is_known = self.bandwidth is not None and not trees.is_traced(self.bandwidth)
        if is_known and not np.all(np.asarray(self.bandwidth) > 0):
            raise ValueError(f"Kernel's `bandwidth` must be positive, but is {self.bandwidth}.")

    def transport(
        self, key: PRNGKeyArray, points: Float[Array, "n d"], log_weights: LogWeights
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        size, dimension = points.shape
        silverman = (4 / (size * (dimension + 2))) ** (1 / (dimension + 4))
        fraction = jnp.asarray(
            silverman if self.bandwidth is None else self.bandwidth, points.dtype
        )
        if fraction.shape not in ((), (dimension,)):
            raise ValueError(
                f"Kernel's `bandwidth` has the shape {fraction.shape}, and the state has "
                f"{dimension} components. Give one number, or one for each."
            )
        fixed, weights = lax.stop_gradient((points, jnp.exp(log_weights)[:, None]))
        centred = fixed - jnp.sum(weights * fixed, axis=0, keepdims=True)
        spreads = jnp.sqrt(jnp.sum(weights * centred**2, axis=0, keepdims=True))
        # A bandwidth that training has taken below zero fails the run.
        widths = jnp.where(fraction > 0, fraction, jnp.nan).reshape(1, -1) * spreads
        scales = jnp.where(spreads > 0, widths, 1)

        pick_key, noise_key = jax.random.split(key)
        ancestors = Systematic().ancestors(pick_key, lax.stop_gradient(log_weights))
        noise = jax.random.normal(noise_key, points.shape, points.dtype)
        new = fixed[ancestors] + lax.stop_gradient(widths) * noise

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def log_density(point: Float[Array, " d"]) -> Float[Array, ""]:
            distances = (point[None] - points) / scales
            return jax.nn.logsumexp(log_weights - 0.5 * jnp.sum(distances**2, axis=1))

        # A component on which all particles agree has no density, and keeps its path derivative.
        new = jnp.where(spreads > 0, new, points[ancestors])
        kernels = lax.map(log_density, new, batch_size=min(_BLOCK, size))
        return new, autodiff.derivative_of(kernels - jnp.sum(jnp.log(scales)))
