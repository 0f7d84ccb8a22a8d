"""Models of every kind that a twist serves, each with its exact log-likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import exact, models
from tests.models import M, SimulatedM

YS = np.array([0.6, 2.1, np.nan, 3.4, 1.2, -0.9, -2.2, 0.3])
COUNTS = np.array([6.0, 11.0, np.nan, 19.0, 9.0])
POINT = 0.5, 1.0, 0.4


class Problem(NamedTuple):
    model: jaxpf.StateSpaceModel
    ys: np.ndarray
    exact: float
    inputs: object = None


def linear(a, q, r, ys=YS):
    return exact.autoregression(ys, a, q, r).log_likelihood


class Substeps(M):
    """M's noise as the sum of four draws, which a loop takes from a key in its carry."""

    def transition(self, x, step):
        def substep(i, carry):
            key, own = jax.random.split(carry[1])
            return carry[0] + self.q / 2 * jax.random.normal(own), key

        return dist.Simulator(lambda key: jax.lax.fori_loop(0, 4, substep, (self.a * x, key))[0])


class SharedKey(M):
    """The same noise is drawn twice. Taken for two draws, it would have half the variance."""

    def transition(self, x, step):
        def simulate(key):
            return self.a * x + self.q * (jax.random.normal(key) + jax.random.normal(key)) / 2

        return dist.Simulator(simulate)


class Parts(M):
    """A dict, with a deterministic part and an integer that nothing reads."""

    def initial(self, step):
        return {"x": dist.Normal(0.0, 1.0), "mean": dist.Delta(0.0), "n": dist.Poisson(2.0)}

    def transition(self, x, step):
        mean = self.a * x["x"]
        return {"x": dist.Normal(mean, self.q), "mean": dist.Delta(mean), "n": dist.Poisson(2.0)}

    def observation(self, x, step):
        return OnlyDensity(x["x"], self.r)


class OnlyDensity:
    def __init__(self, mean, scale):
        self.mean, self.scale = mean, scale

    def log_prob(self, y):
        return jax.scipy.stats.norm.logpdf(y, self.mean, self.scale)


class Diffusion(jaxpf.ContinuousTimeModel):
    q: jax.Array = jaxpf.parameter(constraints.positive, default=1.0)
    r: jax.Array = jaxpf.parameter(constraints.positive, default=0.4)

    def start(self, sub):
        return dist.Normal(0.0, 1.0)

    def substep(self, x, sub, key):
        return x + self.q * jnp.sqrt(sub.dt) * jax.random.normal(key)

    def observation(self, x, step):
        return dist.Normal(x, self.r)


TIMES = np.array([0.5, 1.0, 3.0, 3.25, 4.0, 6.0, 7.0, 7.5])


def diffusion(q=1.0, r=0.4):
    gaps = list(q**2 * np.diff(TIMES, prepend=0))
    return exact.smoothed(YS, 1.0, gaps, 1.0, r**2, 1 + gaps[0]).log_likelihood


class Population(jaxpf.StateSpaceModel):
    """Survivors, and immigrants whose rate has gamma noise. Half of them are seen."""

    survival: jax.Array = jaxpf.parameter(constraints.unit_interval, default=0.6)
    arrivals: jax.Array = jaxpf.parameter(constraints.positive, default=8.0)
    shape: jax.Array = jaxpf.parameter(constraints.positive, default=0.8)

    def initial(self, step):
        return dist.Poisson(10.0)

    def transition(self, x, step):
        def simulate(key):
            keys = jax.random.split(key, 3)
            rate = self.arrivals * dist.Gamma(self.shape, self.shape).sample(keys[0])
            return dist.Binomial(x, self.survival).sample(keys[1]) + dist.Poisson(rate).sample(
                keys[2]
            )

        return dist.Simulator(simulate)

    def observation(self, x, step):
        return dist.Poisson(0.5 * x + 0.1)


def population(survival=0.6, arrivals=8.0, shape=0.8):
    n = np.arange(250)
    survive = stats.binom.pmf(n[None], n[:, None], survival)
    arrive = stats.nbinom.pmf(n[None] - n[:, None], shape, shape / (shape + arrivals))
    seen = np.nan_to_num(stats.poisson.pmf(COUNTS[:, None], 0.5 * n + 0.1), nan=1)
    return exact.forward(stats.poisson.pmf(n, 10), survive @ arrive, seen)[0]


def with_inputs():
    """An input shifts the state by a known amount."""
    inputs, shifts = np.cos(np.arange(len(YS))), np.zeros(len(YS))
    for t in range(1, len(YS)):
        shifts[t] = POINT[0] * shifts[t - 1] + inputs[t]
    return Problem(M(*POINT), YS, linear(*POINT, YS - shifts), inputs)


PROBLEMS = {
    "density": lambda: Problem(M(*POINT), YS, linear(*POINT)),
    "simulator": lambda: Problem(Substeps(*POINT), YS, linear(*POINT)),
    "counts": lambda: Problem(Population(), COUNTS, population()),
    "one draw": lambda: Problem(SimulatedM(*POINT), YS, linear(*POINT)),
    "parts": lambda: Problem(Parts(*POINT), YS, linear(*POINT)),
    "memory": lambda: Problem(
        models.SecondOrder(*POINT), YS, models.second_order(YS, *POINT).log_likelihood
    ),
    "timeline": lambda: Problem(
        Diffusion(), YS, diffusion(), jaxpf.Timeline(TIMES, start=0.0, max_dt=0.25)
    ),
    "inputs": with_inputs,
    "partly missing": lambda: Problem(
        models.plane(),
        models.PLANE_YS,
        exact.smoothed(models.PLANE_YS, *models.PLANE).log_likelihood,
    ),
}
