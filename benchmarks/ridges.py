"""Models whose likelihood has a long ridge, with their exact likelihoods in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.constraints import interval, positive, unit_interval

YEARS = np.arange(1870.0, 2020.0)
POPULATION = 1000


def autoregressive(residuals, a, q, r):
    """The log-density of an autoregression from N(0, 1), seen with noise."""
    mean, variance, total = 0.0, 1.0, 0.0
    for y in residuals:
        spread = variance + r**2
        total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean = a * (mean + variance / spread * (y - mean))
        variance = a**2 * variance * r**2 / spread + q**2
    return total


def noise(rng, length, a, q, r):
    x = [rng.normal()]
    for _ in range(length - 1):
        x.append(a * x[-1] + q * rng.normal())
    return np.array(x) + r * rng.normal(size=length)


class Trend(jaxpf.StateSpaceModel):
    """An autoregression about a line in an input that is far from 0."""

    a: jax.Array = jaxpf.parameter(interval(-1, 1))
    q: jax.Array = jaxpf.parameter(positive)
    r: jax.Array = jaxpf.parameter(positive)
    level: jax.Array = jaxpf.parameter()
    slope: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.a * x, self.q)

    def observation(self, x, step):
        return dist.Normal(x + self.level + self.slope * step.input, self.r)

    @staticmethod
    def data(seed, unit=1.0):
        rng = np.random.default_rng(seed)
        return -95 + 0.05 * YEARS + noise(rng, len(YEARS), 0.8, 1, 0.7), YEARS * unit

    def shortfall(self, ys, inputs):
        a, q, r, level, slope = map(float, jax.tree.leaves(self))
        centred = (inputs - inputs.mean()) / inputs.std()

        def value(z):
            return autoregressive(ys - z[3] - z[4] * centred, np.tanh(z[0]), *np.exp(z[1:3]))

        line = level + slope * inputs.mean(), slope * inputs.std()
        own = [np.arctanh(np.clip(a, -1 + 1e-9, 1 - 1e-9)), np.log(q), np.log(r), *line]
        return _gap(value, own, [1.1, 0, -0.36, 2.2, 2.2])


class Product(jaxpf.StateSpaceModel):
    """A saturating response, on doses so low that the data see little but `top * rate`."""

    top: jax.Array = jaxpf.parameter(positive)
    rate: jax.Array = jaxpf.parameter(positive)
    q: jax.Array = jaxpf.parameter(positive)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.7 * x, self.q)

    def observation(self, x, step):
        return dist.Normal(x - self.top * jnp.expm1(-self.rate * step.input), 0.7)

    @staticmethod
    def data(seed):
        rng = np.random.default_rng(seed)
        doses = rng.uniform(0, 1, 120)
        return -400 * np.expm1(-0.1 * doses) + noise(rng, len(doses), 0.7, 0.6, 0.7), doses

    def shortfall(self, ys, inputs):
        def value(z):
            top, rate, q = np.exp(z[0] - z[1]), *np.exp(z[1:])
            return autoregressive(ys + top * np.expm1(-rate * inputs), 0.7, q, 0.7)

        top, rate, q = np.log(np.array(jax.tree.leaves(self), float))
        return _gap(value, [top + rate, rate, q], np.log([40, 0.1, 0.6]))


class Decline(jaxpf.StateSpaceModel):
    """A closed population that starts as a rounded share, and is counted with a chance `seen`."""

    share: jax.Array = jaxpf.parameter(unit_interval)
    survival: jax.Array = jaxpf.parameter(unit_interval)
    seen: jax.Array = jaxpf.parameter(unit_interval)

    def initial(self, step):
        return dist.Delta(jnp.round(POPULATION * self.share).astype(int))

    def transition(self, x, step):
        return dist.Binomial(x, self.survival)

    def observation(self, x, step):
        return dist.Poisson(self.seen * x + 0.1)

    @staticmethod
    def data(seed):
        rng, x = np.random.default_rng(seed), [300]
        for _ in range(39):
            x.append(rng.binomial(x[-1], 0.93))
        return rng.poisson(0.5 * np.array(x) + 0.1), None

    def shortfall(self, ys, inputs):
        """By the forward recursion, against the best of many starting numbers."""

        def value(count, survival, seen):
            x, total = np.arange(count + 1), 0.0
            moves, law = stats.binom.pmf(x[:, None], x, survival), 1.0 * (x == count)
            for chances in stats.poisson.pmf(ys[:, None], seen * x + 0.1):
                total += np.log(law @ chances + 1e-300)
                law = moves @ (law * chances / (law @ chances + 1e-300))
            return total

        def best(count):
            def loss(z):
                return -value(count, special.expit(z[0]), min(np.exp(z[1]) / count, 1))

            options = {"xatol": 1e-2, "fatol": 1e-2}
            start = [2.6, np.log(min(150, 0.99 * count))]
            return -optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun

        share, survival, seen = map(float, jax.tree.leaves(self))
        own = value(round(POPULATION * share), survival, seen)
        return max(own, *map(best, (140, 150, 165, 200, 300, 500, 1000))) - own


def _gap(value, own, truth):
    """How far `own` is below the best that SciPy finds, from there or from the truth."""
    with np.errstate(all="ignore"):
        least = np.nanmin([optimize.minimize(lambda z: -value(z), z).fun for z in (own, truth)])
    return -least - value(np.array(own))
