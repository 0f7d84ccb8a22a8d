from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._model import StateSpaceModel, Step
from jaxpf._model.parameters import parameter
from jaxpf.distributions._reading.kinds import Distribution


class Renewal(StateSpaceModel):
    """Daily cases that arise from earlier cases, at a reproduction number that drifts.

    The state is R, whose logarithm is a random walk. The data are the plain case counts. Day 0 only
    seeds the epidemic, so it needs a case, and is not scored. A missing day makes later ones NaN.

    Attributes:
        sigma: the standard deviation of a day's change in log R.
        concentration: of negative-binomial reporting. `None` is Poisson.
        serial_shape, serial_scale: of the gamma density of the days between infections.
        seed_cases: the cases on day 0, for `simulate`.
    """

    sigma: Float[Array, ""] = parameter(constraints.positive)
    concentration: Float[Array, ""] | None = parameter(constraints.positive, default=None)
    serial_shape: Float[Array, ""] = parameter(constraints.positive, frozen=True, default=2.36)
    serial_scale: Float[Array, ""] = parameter(constraints.positive, frozen=True, default=2.74)
    seed_cases: int = eqx.field(static=True, default=10)
    observation_memory: int = eqx.field(static=True, default=100)

    def initial(self, step: Step) -> dist.Uniform:
        return dist.Uniform(0.0, 10.0)

    def transition(self, x: Float[Array, ""], step: Step) -> dist.LogNormal:
        return dist.LogNormal(jnp.log(x), self.sigma)

    def observation(self, x: Float[Array, ""], step: Step) -> Distribution:
        days = jnp.arange(1.0, self.observation_memory + 1)
        weights = jnp.exp(dist.Gamma(self.serial_shape, 1 / self.serial_scale).log_prob(days))
        mean = x * jnp.sum(weights * step.past_observations.astype(float))
        size = self.concentration
        cases = dist.Poisson(mean) if size is None else dist.NegativeBinomial(mean, size)
        return _Seeded(cases, step.t == 0, self.seed_cases)


class _Seeded(NamedTuple):
    cases: Distribution
    is_seed: Bool[Array, ""]
    seed_cases: int

    def sample(self, key: PRNGKeyArray) -> Array:
        return jnp.where(self.is_seed, self.seed_cases, self.cases.sample(key))

    def log_prob(self, value: Array) -> Float[Array, ""]:
        return self.cases.log_prob(jnp.where(self.is_seed, 0, value))

    def is_invalid_draw(self, value: Array) -> Bool[Array, ""]:
        return value < 0
