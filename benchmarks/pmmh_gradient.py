"""What the gradient is worth to PMMH: counts with eight covariates and a hidden autoregression."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import timing
from jaxpf import constraints
from jaxpf import distributions as dist

LENGTH, SIZE, NUM_SAMPLES = 100, 100, 10_000
PRIOR = {"slopes": dist.Normal(0, 1), "rho": dist.Uniform(-1, 1), "sigma": dist.LogNormal(-1, 0.3)}


class Counts(jaxpf.StateSpaceModel):
    slopes: jax.Array = jaxpf.parameter()
    rho: jax.Array = jaxpf.parameter(constraints.interval(-1.0, 1.0))
    sigma: jax.Array = jaxpf.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.rho**2))

    def transition(self, x, step):
        return dist.Normal(self.rho * x, self.sigma)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x + self.slopes @ step.input))


def problem(correlation):
    """A level, and seven covariates that are all correlated alike."""
    normals = np.random.default_rng(0).normal(size=(LENGTH, 8))
    covariates = correlation**0.5 * normals[:, :1] + (1 - correlation) ** 0.5 * normals[:, 1:]
    inputs = np.column_stack([np.ones(LENGTH), covariates])
    model = Counts([1.0, -0.5, 0.4, -0.4, 0.2, -0.2, 0.1, 0.6], 0.7, 0.4)
    _, ys = jaxpf.simulate(model, key=jax.random.key(0), num_steps=LENGTH, inputs=inputs)
    return ys, inputs


def measure(correlation, use_gradient, num_warmup):
    """Of two runs, the first of which compiles."""
    ys, inputs = problem(correlation)
    jax.clear_caches()
    seconds, sizes = [], []
    for seed in (1, 2):
        start = time.perf_counter()
        result = jaxpf.pmmh(
            *(Counts(np.zeros(8), 0.5, 0.5), ys, jaxpf.ParticleFilter(SIZE)),
            key=jax.random.key(seed),
            inputs=inputs,
            prior=PRIOR,
            num_samples=NUM_SAMPLES,
            num_warmup=num_warmup,
            use_gradient=use_gradient,
            progress=False,
        )
        seconds.append(time.perf_counter() - start)
        sizes.append(np.hstack(jax.tree.leaves(result.ess)).min())
    figures = np.mean(sizes), *seconds, *(np.mean(sizes) / seconds)
    guide = "yes" if use_gradient else "no"
    return [correlation, guide, f"{num_warmup:,}", *(f"{x:,.0f}" for x in figures)]


def main():
    runs = (True, 500), (False, 500), (False, 2500)
    rows = [measure(correlation, *run) for correlation in (0, 0.99) for run in runs]
    header = ["correlation", "gradient", "warm-up", "least ESS", "first run, s", "later run, s"]
    header += ["ESS a second, first", "later"]
    timing.publish("performance.md", "pmmh gradient", timing.table(header, rows))


if __name__ == "__main__":
    main()
