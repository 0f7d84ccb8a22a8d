import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._model import StateSpaceModel, Step
from jaxpf._model.parameters import parameter


class StochasticVolatility(StateSpaceModel):
    """Returns whose log-variance is a stationary autoregression about `mu`."""

    mu: Float[Array, ""] = parameter()
    rho: Float[Array, ""] = parameter(constraints.interval(-1.0, 1.0))
    sigma: Float[Array, ""] = parameter(constraints.positive)

    def initial(self, step: Step) -> dist.Normal:
        return dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.rho**2))

    def transition(self, x: Float[Array, ""], step: Step) -> dist.Normal:
        return dist.Normal(self.mu + self.rho * (x - self.mu), self.sigma)

    def observation(self, x: Float[Array, ""], step: Step) -> dist.Normal:
        return dist.Normal(0.0, jnp.exp(x / 2))


class GaussMarkovVolatility(StateSpaceModel):
    """Returns whose log-variance, `output(x)`, is a Matérn-3/2 process seen at times `gap` apart.

    Attributes:
        rate: the inverse of the process's time scale.
        amplitude: the standard deviation of the log-variance.
    """

    rate: Float[Array, ""] = parameter(constraints.positive, default=1.0)
    amplitude: Float[Array, ""] = parameter(constraints.positive, default=5.0)
    gap: Float[Array, ""] = parameter(constraints.positive, frozen=True, default=5 / 49)

    def initial(self, step: Step) -> dist.Normal:
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x: Float[Array, "2"], step: Step) -> dist.MultivariateNormal:
        u = 2 * self.rate * self.gap
        mean = jnp.exp(-u / 2) * jnp.array([x[0], x[1] - u * x[0]])
        # The Cholesky factor of I - Φ Φᵀ. That matrix is nearly singular, so its determinant,
        # (1 - e⁻ᵘ)² - u² e⁻ᵘ, is factored in a way that does not cancel.
        first = -jnp.expm1(-u)
        determinant = _sinh_excess(u / 2) * 2 * jnp.exp(-u / 2) * (first + u * jnp.exp(-u / 2))
        factor = jnp.array([[first, 0], [u * jnp.exp(-u), jnp.sqrt(determinant)]]) / jnp.sqrt(first)
        return dist.MultivariateNormal(mean, scale_tril=factor)

    def observation(self, x: Float[Array, "2"], step: Step) -> dist.Normal:
        return dist.Normal(0.0, jnp.exp(self.output(x) / 2))

    def output(self, x: Float[Array, "2"]) -> Float[Array, ""]:
        """The log-variance at one state."""
        return self.amplitude * (x[0] - x[1]) / 2**0.5


def _sinh_excess(v: Float[Array, ""]) -> Float[Array, ""]:
    """`sinh(v) - v`."""
    series = v**3 / 6 * (1 + v**2 / 20 * (1 + v**2 / 42 * (1 + v**2 / 72 * (1 + v**2 / 110))))
    return jnp.where(v < 0.5, series, jnp.sinh(v) - v)
