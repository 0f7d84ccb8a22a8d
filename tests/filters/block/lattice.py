"""A ring of coupled units, and what a block filter gives for it with endless particles."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist


class Ring(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter()
    c: jax.Array = jaxpf.parameter()
    q: jax.Array = jaxpf.parameter(constraints.positive)
    r: jax.Array = jaxpf.parameter(constraints.positive)
    level: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal(jnp.zeros(len(self.level)), 1.0)

    def mean(self, x):
        return self.a * x + self.c * (jnp.roll(x, 1) + jnp.roll(x, -1))

    def transition(self, x, step):
        return dist.Normal(self.mean(x), self.q)

    def observation(self, x, step):
        return dist.Normal(x + self.level, self.r)


class SimulatedRing(Ring):
    def transition(self, x, step):
        return dist.Simulator(lambda key: self.mean(x) + self.q * jax.random.normal(key, x.shape))


def matrix(a, c, size):
    return a * np.eye(size) + c * (np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0))


def data(a, c, q, r, level, length, seed=0):
    rng, size = np.random.default_rng(seed), len(level)
    x, ys = rng.normal(size=size), []
    for _ in range(length):
        ys.append(rng.normal(x + level, r))
        x = rng.normal(matrix(a, c, size) @ x, q)
    return np.array(ys)


def limit(ys, blocks, a, c, q, r, level=0.0):
    """A Kalman filter that forgets the covariance between blocks: its increments and means."""
    size = ys.shape[1]
    mean, covariance, move = np.zeros(size), np.eye(size), matrix(a, c, size)
    increments, means = np.zeros((len(ys), len(blocks))), []
    for t, y in enumerate(ys - level):
        kept = np.zeros((size, size))
        for b, block in enumerate(map(np.array, blocks)):
            own, seen = np.ix_(block, block), block[~np.isnan(y[block])]
            kept[own] = covariance[own]
            if len(seen):
                total = covariance[np.ix_(seen, seen)] + r**2 * np.eye(len(seen))
                increments[t, b] = stats.multivariate_normal(mean[seen], total).logpdf(y[seen])
                gain = covariance[np.ix_(block, seen)] @ np.linalg.inv(total)
                mean[block] += gain @ (y[seen] - mean[seen])
                kept[own] -= gain @ covariance[np.ix_(seen, block)]
        means.append(mean)
        mean, covariance = move @ mean, move @ kept @ move.T + q**2 * np.eye(size)
    return increments, np.array(means)
