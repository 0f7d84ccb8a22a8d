"""The error of SMC²'s evidence for the time that it takes, beside `particles`, on the Nile's flows.

This file also runs in the environment of `particles`, so each half imports what it needs.
"""

import json
import subprocess
import sys
import time

import numpy as np
from scipy import special, stats

from benchmarks import environments

# The start of the level, and the log-normal prior of both q and r.
INITIAL_MEAN, INITIAL_SCALE, PRIOR_MEAN, PRIOR_SCALE = 1000.0, 500.0, 4.0, 1.0
NUM_SAMPLES, NUM_PARTICLES, NUM_RUNS = 1000, 100, 20
# Python's overhead makes further state particles nearly free there, and further models dear.
PEER_SAMPLES, PEER_PARTICLES, PEER_RUNS = 100, 300, 7
PEER_SETTINGS = {"waste-free": (True, 10), "three moves": (False, 4)}


def exact_log_evidence(ys):
    """By the Kalman recursion, on a grid of log q and log r."""
    nodes = np.linspace(-6, 6, 400)
    q, r = np.exp(PRIOR_MEAN + PRIOR_SCALE * np.array(np.meshgrid(nodes, nodes)))
    log_masses = special.log_softmax(-(nodes**2) / 2)
    total, mean, variance = np.add.outer(log_masses, log_masses), INITIAL_MEAN, INITIAL_SCALE**2
    for y in ys:
        total += stats.norm.logpdf(y, mean, np.sqrt(variance + r**2))
        gain = variance / (variance + r**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance + q**2
    return special.logsumexp(total)


def timed(run, num_runs):
    """Rows of the log-evidence and the seconds. One more run comes first, and compiles."""
    rows = []
    for seed in range(num_runs + 1):
        start = time.perf_counter()
        rows.append((float(run(seed)), time.perf_counter() - start))
    return rows


def with_particles(ys, setting, num_runs=PEER_RUNS):
    import particles
    from particles import distributions as dists
    from particles import smc_samplers
    from particles import state_space_models as ssm

    class LocalLevel(ssm.StateSpaceModel):
        def PX0(self):
            return dists.Normal(INITIAL_MEAN, INITIAL_SCALE)

        def PX(self, t, xp):
            return dists.Normal(xp, np.exp(self.log_q))

        def PY(self, t, xp, x):
            return dists.Normal(x, np.exp(self.log_r))

    # Both libraries then move in the same space.
    prior = dists.StructDist({n: dists.Normal(PRIOR_MEAN, PRIOR_SCALE) for n in ("log_q", "log_r")})
    is_waste_free, length = PEER_SETTINGS[setting]

    def run(seed):
        np.random.seed(seed)
        fk = smc_samplers.SMC2(
            ssm_cls=LocalLevel,
            prior=prior,
            data=np.array(ys),
            init_Nx=PEER_PARTICLES,
            wastefree=is_waste_free,
            len_chain=length,
        )
        sampler = particles.SMC(fk=fk, N=PEER_SAMPLES // (length if is_waste_free else 1))
        sampler.run()
        return sampler.logLt

    return timed(run, num_runs)


def with_jaxpf(ys, num_runs=NUM_RUNS):
    import jax

    import jaxpf

    model = jaxpf.models.LocalLevel(50.0, 50.0, INITIAL_MEAN, INITIAL_SCALE)
    prior = dict.fromkeys("qr", jaxpf.distributions.LogNormal(PRIOR_MEAN, PRIOR_SCALE))

    def run(seed):
        return jaxpf.smc2(
            *(model, ys, jaxpf.ParticleFilter(NUM_PARTICLES)),
            key=jax.random.key(seed),
            prior=prior,
            num_samples=NUM_SAMPLES,
            progress=False,
        ).log_evidence

    return timed(run, num_runs)


def main():
    import jaxpf
    from benchmarks import timing

    ys = np.asarray(jaxpf.datasets.nile(), float).tolist()
    runs = {("jaxpf", NUM_SAMPLES, NUM_PARTICLES): with_jaxpf(ys)}
    for setting in PEER_SETTINGS:
        command = [environments.python("numpy1"), "-m", "benchmarks.smc2", setting, json.dumps(ys)]
        label = f"particles, {setting}", PEER_SAMPLES, PEER_PARTICLES
        runs[label] = json.loads(subprocess.check_output(command))
    exact, rows, target = exact_log_evidence(ys), [], None
    for (name, num_samples, num_particles), found in runs.items():
        values, seconds = np.transpose(found)
        error, each = np.sqrt(np.mean((values - exact) ** 2)), np.mean(seconds[1:])
        target = target or error
        figures = error, seconds[0], each, each * (error / target) ** 2
        size = f"{num_samples:,} × {num_particles}"
        rows.append([name, size, len(values), *map(timing.short, figures)])
    header = ["", "models × particles", "runs", "RMS error", "first run, s", "later runs, s"]
    timing.publish("evidence.md", "smc2", timing.table([*header, "s at jaxpf's error"], rows))


if __name__ == "__main__":
    print(json.dumps(with_particles(json.loads(sys.argv[2]), sys.argv[1]))) if sys.argv[
        1:
    ] else main()
