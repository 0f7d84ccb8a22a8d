"""Effective samples a second on New Zealand's cases, beside PMMH in `particles`.

`JAXPF_REFERENCE_DATA` names a folder that holds `nzcovid_moh.csv`. This file also runs in the
environment of `particles`, so each half imports what it needs.
"""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import environments

SIZE, NUM_WARMUP = 1000, 300


def cases():
    with (Path(os.environ["JAXPF_REFERENCE_DATA"]) / "nzcovid_moh.csv").open(
        encoding="utf-8-sig"
    ) as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["date"])
    return np.array([int(row["border"]) + int(row["local"]) for row in rows[:100]])


def with_particles():
    from particles import distributions as dists
    from particles import mcmc
    from particles import state_space_models as ssm
    from scipy import stats

    force = np.convolve(cases(), stats.gamma.pdf(np.arange(100), 2.36, scale=2.74))

    class Renewal(ssm.StateSpaceModel):
        def PX0(self):
            return dists.LogD(dists.Uniform(0, 10))

        def PX(self, t, xp):
            return dists.Normal(xp, self.sigma)

        def PY(self, t, xp, x):
            return dists.Poisson(np.exp(x) * force[t] if t else np.ones_like(x))

    prior = dists.StructDist({"sigma": dists.Uniform(0, 1)})
    first = np.array([(0.2,)], prior.dtype)
    sampler = mcmc.PMMH(
        ssm_cls=Renewal, prior=prior, data=cases(), Nx=SIZE, niter=2000 + NUM_WARMUP, theta0=first
    )
    start = time.perf_counter()
    sampler.run()
    return sampler.chain.theta["sigma"][None, NUM_WARMUP:].tolist(), time.perf_counter() - start


def with_jaxpf():
    import jax

    import jaxpf

    start = time.perf_counter()
    result = jaxpf.pmmh(
        *(jaxpf.models.Renewal(0.2), cases(), jaxpf.ParticleFilter(SIZE)),
        key=jax.random.key(0),
        prior={"sigma": jaxpf.distributions.Uniform(0, 1)},
        num_samples=4000,
        num_warmup=NUM_WARMUP,
        progress=False,
    )
    return result.samples.sigma, time.perf_counter() - start


def main():
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    from benchmarks import timing

    command = [environments.python("numpy1"), "-m", "benchmarks.pmmh", "particles"]
    runs = {"jaxpf": with_jaxpf(), "particles": json.loads(subprocess.check_output(command))}
    rows = []
    for name, (draws, seconds) in runs.items():
        draws = np.asarray(draws, float)
        ess, (low, high) = effective_sample_size(draws), np.quantile(draws, [0.025, 0.975])
        posterior = f"{draws.mean():.3f} ({low:.3f} to {high:.3f})"
        figures = (
            f"{split_gelman_rubin(draws):.3f}",
            f"{ess:.0f}",
            f"{seconds:.0f}",
            f"{ess / seconds:.1f}",
        )
        rows.append([name, "{} × {:,}".format(*draws.shape), posterior, *figures])
    header = ["", "draws", "posterior of σ", "R-hat", "ESS", "seconds", "ESS a second"]
    timing.publish("performance.md", "pmmh", timing.table(header, rows))


if __name__ == "__main__":
    print(json.dumps(with_particles())) if sys.argv[1:] else main()
