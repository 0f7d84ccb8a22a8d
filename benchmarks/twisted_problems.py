"""The problems on which twisting is measured, each as `(model, ys, inputs)`.

Their data come from pypomp, from arch, or from the folder that `JAXPF_REFERENCE_DATA` names.
"""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpf
from benchmarks import published_models
from benchmarks.user_models import Volatility
from benchmarks.verdicts import Nutria
from jaxpf import distributions as dist
from jaxpf.constraints import positive, unit_interval


class Thalamus(jaxpf.StateSpaceModel):
    """The log-odds of a spike, in each of 50 trials (Temereanca and others, 2008)."""

    alpha: jax.Array = jaxpf.parameter(unit_interval)
    variance: jax.Array = jaxpf.parameter(positive)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.alpha * x, jnp.sqrt(self.variance))

    def observation(self, x, step):
        return dist.Binomial(50, logits=x)


class Lorenz96(jaxpf.StateSpaceModel):
    """A ring of 16, in Runge-Kutta steps of 0.05 with noise. Every second entry is observed."""

    forcing: jax.Array = jaxpf.parameter(default=8.0)
    q: jax.Array = jaxpf.parameter(positive, default=0.25)
    r: jax.Array = jaxpf.parameter(positive, default=0.5)

    def initial(self, step):
        return dist.Normal(jnp.full(16, 2.0), 1.0)

    def transition(self, x, step):
        def flow(x):
            return 0.05 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + self.forcing)

        a = flow(x)
        b = flow(x + a / 2)
        c = flow(x + b / 2)
        return dist.Normal(x + (a + 2 * b + 2 * c + flow(x + c)) / 6, self.q)

    def observation(self, x, step):
        return dist.Normal(x[::2], self.r)


class Blowflies(jaxpf.StateSpaceModel):
    """The adults on each of the last 15 days, newest first (Wood, 2010). A step is two days."""

    P: jax.Array = jaxpf.parameter(positive)
    delta: jax.Array = jaxpf.parameter(positive)
    N0: jax.Array = jaxpf.parameter(positive)
    sigma_p: jax.Array = jaxpf.parameter(positive)
    sigma_d: jax.Array = jaxpf.parameter(positive)
    sigma_y: jax.Array = jaxpf.parameter(positive)
    first: jax.Array = jaxpf.parameter(frozen=True)

    def initial(self, step):
        return jaxpf.transition_from(self, jnp.round(self.first).astype(int), step)

    def transition(self, x, step):
        def day(x, key):
            keys, parents = jax.random.split(key, 4), x[14]
            births = dist.Gamma(self.sigma_p**-2, self.sigma_p**-2).sample(keys[0])
            deaths = dist.Gamma(self.sigma_d**-2, self.sigma_d**-2).sample(keys[1])
            recruits = dist.Poisson(self.P * parents * jnp.exp(-parents / self.N0) * births)
            survivors = dist.Binomial(x[0], jnp.exp(-self.delta * deaths))
            adults = recruits.sample(keys[2]) + survivors.sample(keys[3])
            return jnp.concatenate([adults[None], x[:-1]]), None

        return dist.Simulator(lambda key: jax.lax.scan(day, x, jax.random.split(key))[0])

    def observation(self, x, step):
        return dist.NegativeBinomial(x[0], self.sigma_y**-2)


def reference(name):
    return Path(os.environ["JAXPF_REFERENCE_DATA"]) / name


def volatility():
    from arch.data import sp500

    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[-1000:]
    return Volatility(-0.85, 0.94, 0.37), returns - returns.mean(), None


def thalamus():
    return Thalamus(0.99, 0.11), np.loadtxt(reference("thalamus.csv"), skiprows=1), None


def nutria():
    return Nutria(0.065, 0.0014, 1.08, 0.274, 0.02), np.loadtxt(reference("nutria.txt")), None


def lorenz():
    return Lorenz96(), jaxpf.simulate(Lorenz96(), 200, key=jax.random.key(0))[1], None


def dacca():
    from benchmarks import published_data

    return published_data.dacca()


def plain_dacca():
    return published_models.as_plain(*dacca())


def measles(town):
    from benchmarks import published_data

    return published_data.measles(town)


def blowflies():
    days, adults = pd.read_csv(reference("blowflies.csv")).to_numpy().T[:2]
    first = np.interp(np.arange(14, -1, -1), days, adults)
    model = Blowflies(3.2838, 0.16073, 679.94, 1.3512, 0.74677, 0.026649, first)
    return model, adults[days > 14], None


def growth(seed=0):
    model = jaxpf.models.NonlinearGrowth()
    ys = np.array(jaxpf.simulate(model, 51, key=jax.random.key(seed))[1])
    ys[0] = np.nan
    return model, ys, None
