"""Models whose units do not interact, and their exact log-likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests import exact


class Counts(jaxpf.ContinuousTimeModel):
    """In each town, immigration and death. There are two substeps between observations."""

    rate: jax.Array = jaxpf.parameter()

    def start(self, sub):
        return {"n": dist.Poisson(self.rate)}

    def substep(self, x, sub, key):
        def town(n, rate, key):
            first, second = jax.random.split(key)
            return dist.Binomial(n, 0.7).sample(first) + dist.Poisson(rate / 2).sample(second)

        return {"n": jax.vmap(town)(x["n"], self.rate, jax.random.split(key, len(self.rate)))}

    def observation(self, x, step):
        return dist.Binomial(x["n"], 0.5)


def counts_exactly(ys, rate, most=40):
    n = np.arange(most)
    survive = stats.binom.pmf(n[None], n[:, None], 0.7)
    move = np.linalg.matrix_power(survive @ stats.poisson.pmf(n[None] - n[:, None], rate / 2), 2)
    law, total = stats.poisson.pmf(n, rate), 0.0
    for y in ys:
        law = (law @ move) * (1 if np.isnan(y) else stats.binom.pmf(y, n, 0.5))
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


class Lagged(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter(default=0.7)

    state_memory = 2

    def initial(self, step):
        return {"x": dist.Normal(jnp.zeros((3, 2)), 1.0)}

    def transition(self, x, step):
        return {"x": dist.Normal(self.a * step.past_states["x"][1], 1.0)}

    def observation(self, x, step):
        return {"y": dist.MultivariateNormal(x["x"], jnp.eye(2))}


def lagged_exactly(ys, a):
    moves, noise, seen = np.array([[0, a], [1, 0]]), np.diag([1.0, 0]), np.array([[1.0, 0]])
    return sum(exact.smoothed(y, moves, noise, seen, 1.0, noise)[0] for y in ys.reshape(-1, 6).T)
