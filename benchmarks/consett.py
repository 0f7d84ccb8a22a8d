"""Measles in Consett, as King and Ionides's course writes it: the start is a rounded share."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import timing
from benchmarks.twisted_problems import reference
from jaxpf import distributions as dist
from jaxpf.constraints import positive, unit_interval

POPULATION, WEEKS, PF = 38_000, 42, jaxpf.ParticleFilter(300)


class SIR(jaxpf.ContinuousTimeModel):
    beta: jax.Array = jaxpf.parameter(positive)
    rho: jax.Array = jaxpf.parameter(unit_interval)
    eta: jax.Array = jaxpf.parameter(unit_interval)

    counters = ("H",)

    def start(self, sub):
        return {"S": jnp.round(self.eta * POPULATION).astype(int), "I": 1, "H": 0}

    def substep(self, x, sub, key):
        first, second = jax.random.split(key)
        force = self.beta * x["I"] / POPULATION
        infected = dist.Binomial(x["S"], -jnp.expm1(-force * sub.dt)).sample(first)
        recovered = dist.Binomial(x["I"], -jnp.expm1(-2 * sub.dt)).sample(second)
        return {"S": x["S"] - infected, "I": x["I"] + infected - recovered, "H": x["H"] + recovered}

    def observation(self, x, step):
        return dist.NegativeBinomial(self.rho * x["H"], 10.0)


START, PUBLISHED = SIR(15.0, 0.5, 0.06), SIR(3.788, 0.0579, 0.588)


def data():
    weeks, cases = np.loadtxt(reference("consett.csv"), delimiter=",", skiprows=1)[:WEEKS].T
    return cases, jaxpf.Timeline(weeks, start=0, max_dt=1 / 7)


def log_likelihood(model, runs=5):
    (ys, timeline), pf = data(), jaxpf.ParticleFilter(20_000)
    keys = jax.random.split(jax.random.key(99), runs)
    values = np.array([pf.log_likelihood(model, ys, key=key, inputs=timeline) for key in keys])
    return float(np.logaddexp.reduce(values) - np.log(runs))


def study(num_fits=5):
    (ys, timeline), rows = data(), []
    for seed in range(num_fits):
        started = time.perf_counter()
        fitted = jaxpf.fit(START, ys, PF, key=jax.random.key(seed), inputs=timeline, progress=False)
        seconds = time.perf_counter() - started
        estimates = (f"{x:.3g}" for x in jax.tree.leaves(fitted.model))
        verdict = "yes" if fitted.converged else "no"
        rows.append(
            [seed, *estimates, f"{log_likelihood(fitted.model):.1f}", verdict, f"{seconds:.0f}"]
        )
        print(*rows[-1], fitted.verdict, flush=True)
    started = time.perf_counter()
    found = jaxpf.profile(
        START, ys, PF, key=jax.random.key(0), inputs=timeline, parameter="rho", progress=False
    )
    print(found.summary(), flush=True)
    low, high = found.interval()
    header = ["key", "β", "ρ", "η", "log-likelihood", "converged", "seconds"]
    return (
        f"{timing.table(header, rows)}\n\nThe published estimate gives "
        f"{log_likelihood(PUBLISHED):.1f}. The profile's interval for ρ is from {low:.3f} to "
        f"{high:.3f}, in {time.perf_counter() - started:.0f} s."
    )
