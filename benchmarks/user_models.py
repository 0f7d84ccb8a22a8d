"""The benchmarks' models, written as a user would write them."""

import jax
import jax.numpy as jnp

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist


class Volatility(jaxpf.StateSpaceModel):
    mu: jax.Array = jaxpf.parameter(default=-1.0)
    rho: jax.Array = jaxpf.parameter(constraints.interval(-1.0, 1.0), default=0.95)
    sigma: jax.Array = jaxpf.parameter(constraints.positive, default=0.3)

    def initial(self, step):
        return dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.rho**2))

    def transition(self, x, step):
        return dist.Normal(self.mu + self.rho * (x - self.mu), self.sigma)

    def observation(self, x, step):
        return dist.Normal(0.0, jnp.exp(x / 2))


class Linear(jaxpf.StateSpaceModel):
    matrix: jax.Array = jaxpf.parameter()
    q: jax.Array = jaxpf.parameter(constraints.positive)
    r: jax.Array = jaxpf.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(jnp.zeros(len(self.matrix)), self.q)

    def transition(self, x, step):
        return dist.Normal(self.matrix @ x, self.q)

    def observation(self, x, step):
        return dist.Normal(x, self.r)


class Epidemic(jaxpf.StateSpaceModel):
    """Susceptible, infected and new cases, moved by four Euler substeps of two binomials."""

    beta: jax.Array = jaxpf.parameter(constraints.positive, default=0.6)
    gamma: jax.Array = jaxpf.parameter(constraints.positive, default=0.3)

    def binomial(self, key, count, probability):
        return dist.Binomial(count, probability).sample(key)

    def initial(self, step):
        return jaxpf.transition_from(self, (99_800, 200, 0), step)

    def transition(self, x, step):
        def substep(x, key):
            susceptible, infected, cases = x
            infection_key, recovery_key = jax.random.split(key)
            force = self.beta * infected / 100_000
            new = self.binomial(infection_key, susceptible, 1 - jnp.exp(-force / 4))
            recovered = self.binomial(recovery_key, infected, 1 - jnp.exp(-self.gamma / 4))
            return (susceptible - new, infected + new - recovered, cases + new), None

        start = (x[0], x[1], jnp.array(0))
        return dist.Simulator(lambda key: jax.lax.scan(substep, start, jax.random.split(key, 4))[0])

    def observation(self, x, step):
        return dist.Poisson(0.1 * x[2] + 1)


class EpidemicOnJaxRandom(Epidemic):
    def binomial(self, key, count, probability):
        return jax.random.binomial(key, count, probability).astype(int)


class Regression(jaxpf.StateSpaceModel):
    """An autoregression that 20 inputs drive: 23 parameters."""

    a: jax.Array = jaxpf.parameter(default=0.9)
    q: jax.Array = jaxpf.parameter(constraints.positive, default=0.5)
    r: jax.Array = jaxpf.parameter(constraints.positive, default=1.0)
    effects: jax.Array = jaxpf.parameter(default=(0.1,) * 20)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.a * x + self.effects @ step.input, self.q)

    def observation(self, x, step):
        return dist.Normal(x, self.r)
