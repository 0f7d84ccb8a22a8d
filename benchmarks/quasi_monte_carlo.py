"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015) against the default filter.

The figure is the variance of the log-likelihood times the processor time of one run.
"""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxpf
from benchmarks import timing
from jaxpf import distributions as dist

LENGTH, NUM_KEYS, SIZES, DIMENSIONS = 50, 64, (2**7, 2**10, 2**13), (1, 2, 4)


class Linear(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal(jnp.zeros(self.a.shape), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.a * x, 0.5)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


def measured(pf, model, ys):
    """The estimates, and the processor time of each."""
    keys = jax.random.split(jax.random.key(0), NUM_KEYS)
    run = jax.jit(lambda keys: lax.map(lambda key: pf.log_likelihood(model, ys, key=key), keys))
    run, start = run.lower(keys).compile(), time.process_time()
    return np.asarray(run(keys), float), (time.process_time() - start) / NUM_KEYS


if __name__ == "__main__":
    rows = []
    for dimension in DIMENSIONS:
        model = Linear(jnp.full((dimension,) if dimension > 1 else (), 0.9))
        _, ys = jaxpf.simulate(model, LENGTH, key=jax.random.key(1))
        exact = float(jaxpf.KalmanFilter().log_likelihood(model, ys))
        for size in SIZES:
            plain, plain_time = measured(jaxpf.ParticleFilter(size), model, ys)
            quasi, quasi_time = measured(jaxpf.QuasiMonteCarloFilter(size), model, ys)
            ratios = np.exp(quasi - exact)
            assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(NUM_KEYS) + 1e-4
            less, more = plain.var() / quasi.var(), quasi_time / plain_time
            rows.append([dimension, f"{size:,}", *map(timing.short, (less, more, less / more))])
            print(*rows[-1], flush=True)
    header = ["dimensions", "N", "less variance", "more time", "gain in variance × time"]
    timing.publish("filtering.md", "quasi", timing.table(header, rows))
