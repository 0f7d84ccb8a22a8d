"""The models as plain JAX functions of one particle, and the textbook filter on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import stats

from benchmarks.race.workloads import MATRIX, epidemic_day


class Callbacks(NamedTuple):
    start: Callable
    """The state one step before the first observation."""
    move: Callable
    log_density: Callable

    def initial(self, key):
        start_key, move_key = jax.random.split(key)
        return self.move(move_key, self.start(start_key))


def volatility(mu, rho, sigma):
    return Callbacks(
        lambda key: mu + sigma / jnp.sqrt(1 - rho**2) * jax.random.normal(key),
        lambda key, x: mu + rho * (x - mu) + sigma * jax.random.normal(key),
        lambda y, x: jnp.sum(stats.norm.logpdf(y, 0, jnp.exp(x / 2))),
    )


def linear(q, r):
    return Callbacks(
        lambda key: jnp.zeros(10),
        lambda key, x: jnp.asarray(MATRIX) @ x + q * jax.random.normal(key, (10,)),
        lambda y, x: jnp.sum(stats.norm.logpdf(y, x, r)),
    )


def epidemic(beta, gamma, binomial=jax.random.binomial):
    def move(key, x):
        keys = jax.random.split(key, 8)
        draw = lambda i, count, probability: binomial(keys[i], count, probability)  # noqa: E731
        return epidemic_day(draw, x[0], x[1], beta, gamma, jnp.exp)

    return Callbacks(
        lambda key: (jnp.float32(99_800), jnp.float32(200), jnp.float32(0)),
        move,
        lambda y, x: jnp.sum(stats.poisson.logpmf(y, 0.1 * x[2] + 1)),
    )


MODELS = {"volatility": volatility, "linear": linear, "epidemic": epidemic}


def textbook(workload):
    """Split keys, `cumsum`, `searchsorted` and `lax.cond`, with the stop-gradient correction."""
    size = workload.num_particles

    def log_likelihood(parameters, ys, key):
        model = MODELS[workload.model](**parameters)

        def weigh(xs, log_weights, y):
            log_weights += jax.vmap(model.log_density, (None, 0))(y, xs)
            increment = jax.nn.logsumexp(log_weights)
            return (xs, log_weights - increment), increment

        def resample(key, xs, log_weights):
            points = (jnp.arange(size) + jax.random.uniform(key)) / size
            picks = jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights)), points).clip(max=size - 1)
            xs, picked = jax.tree.map(lambda x: x[picks], (xs, log_weights))
            kept = picked - jax.lax.stop_gradient(picked) if workload.gradient else 0
            return xs, jnp.full(size, -jnp.log(size)) + kept

        def step(cloud, row):
            resample_key, move_key = jax.random.split(row[0])
            is_poor = 1 / jnp.sum(jnp.exp(2 * cloud[1])) < workload.threshold * size
            xs, log_weights = (
                resample(resample_key, *cloud)
                if workload.threshold == 1
                else jax.lax.cond(is_poor, lambda: resample(resample_key, *cloud), lambda: cloud)
            )
            xs = jax.vmap(model.move)(jax.random.split(move_key, size), xs)
            return weigh(xs, log_weights, row[1])

        keys = jax.random.split(key, len(ys))
        xs = jax.vmap(model.initial)(jax.random.split(keys[0], size))
        cloud, first = weigh(xs, jnp.full(size, -jnp.log(size)), ys[0])
        return first + jnp.sum(jax.lax.scan(step, cloud, (keys[1:], ys[1:]))[1])

    return log_likelihood
