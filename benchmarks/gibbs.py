"""Effective samples a second from particle Gibbs on stochastic volatility, beside `particles`.

This file also runs in the environment of `particles`, so each half imports what it needs.
"""

import json
import subprocess
import sys
import time

import numpy as np

from benchmarks import environments

LENGTH, SIZE, NUM_WARMUP = 300, 16, 100
START = {"mu": -1.0, "rho": 0.8, "sigma": 0.8}


def returns():
    random, (mu, rho, sigma) = np.random.RandomState(0), START.values()
    xs = [random.normal(mu, sigma / np.sqrt(1 - rho**2))]
    while len(xs) < LENGTH:
        xs.append(random.normal(mu + rho * (xs[-1] - mu), sigma))
    return random.normal(0, np.exp(np.array(xs) / 2))


def with_particles(num_samples=1000):
    from particles import distributions as dists
    from particles import mcmc
    from particles import state_space_models as ssm

    def log_density(xs, mu, rho, sigma):
        if abs(rho) >= 1 or not 0 < sigma < 2:
            return -np.inf
        squares = (1 - rho**2) * (xs[0] - mu) ** 2 + np.sum(
            (xs[1:] - mu - rho * (xs[:-1] - mu)) ** 2
        )
        return np.log1p(-(rho**2)) / 2 - LENGTH * np.log(sigma) - squares / 2 / sigma**2 - mu**2 / 8

    class Gibbs(mcmc.ParticleGibbs):
        def update_theta(self, theta, x):
            """Users write this. It is near to an exact draw, and cheap beside the filter."""
            xs, point = np.ravel(x), np.array([theta[name] for name in START])
            current = log_density(xs, *point)
            for _ in range(60):
                proposed = point + np.random.normal(0, [0.3, 0.045, 0.045])
                if np.log(np.random.rand()) < (new := log_density(xs, *proposed)) - current:
                    point, current = proposed, new
            return np.array(tuple(point), theta.dtype)

        def step(self, n):
            """The path is drawn given the new parameters, where the base class uses the old."""
            self.chain.theta[n] = self.update_theta(self.chain.theta[n - 1], self.x)
            self.x = self.update_states(self.chain.theta[n], self.x)

    np.random.seed(0)
    laws = {"mu": dists.Normal(0, 2), "rho": dists.Uniform(-1, 1), "sigma": dists.Uniform(0, 2)}
    prior = dists.StructDist(laws)
    sampler = Gibbs(
        ssm_cls=ssm.StochVol,
        prior=prior,
        data=returns(),
        theta0=np.array([tuple(START.values())], prior.dtype),
        Nx=SIZE,
        niter=NUM_WARMUP + num_samples,
        backward_step=True,
    )
    start = time.perf_counter()
    sampler.run()
    draws = [sampler.chain.theta[name][None, NUM_WARMUP:].tolist() for name in START]
    return draws, time.perf_counter() - start


def with_jaxpf(num_samples=10_000):
    import jax

    import jaxpf
    from jaxpf import distributions as dist

    start = time.perf_counter()
    result = jaxpf.particle_gibbs(
        *(jaxpf.models.StochasticVolatility(**START), returns(), jaxpf.ParticleFilter(SIZE)),
        key=jax.random.key(0),
        prior={"mu": dist.Normal(0, 2), "rho": dist.Uniform(-1, 1), "sigma": dist.Uniform(0, 2)},
        num_samples=num_samples,
        num_warmup=NUM_WARMUP,
        progress=False,
    )
    return [getattr(result.samples, name) for name in START], time.perf_counter() - start


def main():
    from numpyro.diagnostics import effective_sample_size

    from benchmarks import timing

    command = [environments.python("numpy1"), "-m", "benchmarks.gibbs", "particles"]
    runs = {"jaxpf": with_jaxpf(), "particles": json.loads(subprocess.check_output(command))}
    rows = []
    for name, (draws, seconds) in runs.items():
        draws = np.asarray(draws, float)
        ess = min(map(effective_sample_size, draws))
        means = ", ".join(f"{x:.3f}" for x in draws.mean(axis=(1, 2)))
        figures = f"{ess:.0f}", f"{seconds:.0f}", f"{ess / seconds:.2f}"
        rows.append([name, "{} × {:,}".format(*draws.shape[1:]), means, *figures])
    header = ["", "draws", "means of μ, ρ, σ", "least ESS", "seconds", "ESS a second"]
    timing.publish("performance.md", "gibbs", timing.table(header, rows))


if __name__ == "__main__":
    print(json.dumps(with_particles())) if sys.argv[1:] else main()
