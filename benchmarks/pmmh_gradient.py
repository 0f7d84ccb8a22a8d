"""What the gradient is worth to PMMH: counts with eight covariates and a hidden autoregression."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import timing
from jaxpf import constraints
from jaxpf import distributions as dist

LENGTH, SIZE = 100, 100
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


def measure(correlation, use_gradient, num_warmup, num_samples):
    ys, inputs = problem(correlation)
    jax.clear_caches()
    start = time.perf_counter()
    result = jaxpf.pmmh(
        *(Counts(np.zeros(8), 0.5, 0.5), ys, jaxpf.ParticleFilter(SIZE)),
        key=jax.random.key(1),
        inputs=inputs,
        prior=PRIOR,
        num_samples=num_samples,
        num_warmup=num_warmup,
        use_gradient=use_gradient,
        progress=False,
    )
    seconds, ess = time.perf_counter() - start, np.hstack(jax.tree.leaves(result.ess))
    rates = (f"{x / seconds:.1f}" for x in (ess.min(), np.median(ess)))
    draws = f"4 × ({num_warmup:,} + {num_samples:,})"
    return [correlation, "yes" if use_gradient else "no", draws, f"{seconds:.0f}", *rates]


def main():
    runs = (True, 500, 4000), (False, 500, 16_000)
    rows = [measure(correlation, *run) for correlation in (0, 0.99) for run in runs]
    header = ["correlation", "gradient", "draws", "seconds", "least ESS a second", "median"]
    timing.publish("performance.md", "pmmh gradient", timing.table(header, rows))


if __name__ == "__main__":
    main()
