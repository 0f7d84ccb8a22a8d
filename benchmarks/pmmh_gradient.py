"""What the gradient is worth to PMMH: counts with eight covariates and a hidden autoregression."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import timing
from jaxpf import constraints
from jaxpf import distributions as dist

LENGTH, SIZE = 200, 200
PRIOR = {"slopes": dist.Normal(0, 1), "rho": dist.Uniform(-1, 1), "sigma": dist.LogNormal(-1, 1)}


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


def problem():
    """A level, a trend and three harmonics of a monthly season."""
    months = np.arange(LENGTH)
    waves = [f(2 * np.pi * k * months / 12) for k in (1, 2, 3) for f in (np.cos, np.sin)]
    inputs = np.stack([np.ones(LENGTH), months / LENGTH, *waves], axis=1)
    model = Counts([1.0, -0.5, 0.4, -0.4, 0.2, -0.2, 0.1, 0.0], 0.7, 0.4)
    _, ys = jaxpf.simulate(model, key=jax.random.key(0), num_steps=LENGTH, inputs=inputs)
    return model, ys, inputs


def main():
    (model, ys, inputs), rows = problem(), []
    for name, use_gradient, num_warmup, num_samples in (
        ("`use_gradient=True`", True, 500, 3000),
        ("without", False, 500, 10_000),
        ("without, with a long warm-up", False, 5000, 10_000),
    ):
        start = time.perf_counter()
        result = jaxpf.pmmh(
            *(model, ys, jaxpf.ParticleFilter(SIZE)),
            key=jax.random.key(1),
            inputs=inputs,
            prior=PRIOR,
            num_samples=num_samples,
            num_warmup=num_warmup,
            use_gradient=use_gradient,
            progress=False,
        )
        seconds, ess = time.perf_counter() - start, np.hstack(jax.tree.leaves(result.ess))
        draws = f"4 × ({num_warmup:,} + {num_samples:,})"
        rates = (f"{x / seconds:.1f}" for x in (ess.min(), np.median(ess)))
        rows.append([name, draws, f"{result.samples.sigma.mean():.3f}", f"{seconds:.0f}", *rates])
    header = ["", "draws", "mean of σ", "seconds", "least ESS a second", "median"]
    timing.publish("performance.md", "pmmh gradient", timing.table(header, rows))


if __name__ == "__main__":
    main()
