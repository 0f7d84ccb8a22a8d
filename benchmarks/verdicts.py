"""Whether "Converged" is true, on 140 fits whose exact likelihood is known."""

import os
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

import jaxpf
from benchmarks import ridges, timing
from benchmarks.linear_settings import SETTINGS, Autoregression
from jaxpf import distributions as dist
from jaxpf.constraints import positive

NUTRIA_MAXIMUM = -16.01


class Nutria(jaxpf.StateSpaceModel):
    """The theta-logistic model of a population's logarithm."""

    tau0: jax.Array = jaxpf.parameter(positive)
    tau1: jax.Array = jaxpf.parameter(positive)
    tau2: jax.Array = jaxpf.parameter(positive)
    sigma_x: jax.Array = jaxpf.parameter(positive)
    sigma_y: jax.Array = jaxpf.parameter(positive)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x + self.tau0 - self.tau1 * jnp.exp(self.tau2 * x), self.sigma_x)

    def observation(self, x, step):
        return dist.Normal(x, self.sigma_y)


class Structural(jaxpf.StateSpaceModel):
    """A level, a slope and three quarterly effects."""

    level: jax.Array = jaxpf.parameter(positive)
    slope: jax.Array = jaxpf.parameter(positive)
    season: jax.Array = jaxpf.parameter(positive)
    noise: jax.Array = jaxpf.parameter(positive)

    def initial(self, step):
        return dist.Normal(jnp.zeros(5), jnp.array([1.0, 0.1, 1.0, 1.0, 1.0]))

    def transition(self, x, step):
        mean = jnp.array([x[0] + x[1], x[1], x[3], -x[2], -x[4]])
        return dist.Normal(mean, jnp.array([self.level, self.slope, *[self.season] * 3]))

    def observation(self, x, step):
        return dist.Normal(x[0] + x[2] + x[4], self.noise)


def nutria_by_quadrature(model, ys):
    """On a grid around each observation, which stays fine however small `sigma_y` is."""
    tau0, tau1, tau2, sigma_x, sigma_y = map(float, jax.tree.leaves(model))
    z = np.linspace(-8, 8, 201)
    masses, total, last = stats.norm.pdf(z) * (z[1] - z[0]), 0.0, None
    for y in ys:
        x = y + sigma_y * z
        if last is None:
            density = stats.norm.pdf(x)
        else:
            mean = last[0] + tau0 - tau1 * np.exp(tau2 * last[0])
            density = stats.norm.pdf(x[:, None], mean, sigma_x) @ last[1]
        total += np.log(masses @ density)
        last = x, masses * density / (masses @ density)
    return total


@jax.jit
@jax.value_and_grad
def kalman_loss(free, ys):
    return -jaxpf.KalmanFilter().log_likelihood(jaxpf.constrain(free), ys)


def shortfall(model, ys, inputs):
    """How far the exact log-likelihood is below the maximum that SciPy reaches from there."""
    if hasattr(model, "shortfall"):
        return model.shortfall(ys, inputs)
    if isinstance(model, Nutria):
        return NUTRIA_MAXIMUM - nutria_by_quadrature(model, ys)
    with jax.enable_x64():
        wide = jax.tree.map(lambda x: jnp.asarray(x, float), model)
        start, unflatten = ravel_pytree(jaxpf.unconstrain(wide))

        def loss(z):
            value, gradient = kalman_loss(unflatten(z), np.asarray(ys, float))
            return float(value), np.asarray(ravel_pytree(gradient)[0])

        options = {"ftol": 1e-13, "gtol": 1e-8}
        found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return loss(start)[0] - found.fun


class Problem(NamedTuple):
    start: eqx.Module
    data: object
    num_particles: int
    num_fits: int


def simulated(truth, length):
    return lambda seed: np.asarray(jaxpf.simulate(truth, length, key=jax.random.key(seed))[1])


def with_outliers(seed):
    ys = simulated(Autoregression(0.9, 0.5, 0.1), 100)(seed).copy()
    ys[[30, 70]] += [4.0, -4.0]
    return ys


def nutria(seed):
    return np.loadtxt(Path(os.environ["JAXPF_REFERENCE_DATA"]) / "nutria.txt")


TREND = ridges.Trend(0.5, 0.5, 1.0, 0.0, 0.0)
START = Autoregression(0.5, 1.0, 0.5)
PROBLEMS = {
    "easy: (0.9, 0.5, 1)": Problem(START, simulated(SETTINGS["(0.9, 0.5, 1)"], 200), 500, 25),
    "easy: (0.98, 0.15, 1)": Problem(START, simulated(SETTINGS["(0.98, 0.15, 1)"], 200), 500, 25),
    "a maximum on an edge": Problem(
        jaxpf.models.LocalLevel(0.5, 0.5), simulated(jaxpf.models.LocalLevel(1e-4, 1), 100), 500, 20
    ),
    "sharp, with outliers": Problem(START, with_outliers, 300, 15),
    "five dimensions": Problem(
        Structural(0.3, 0.1, 0.2, 0.5), simulated(Structural(0.2, 0.03, 0.1, 0.5), 80), 1000, 10
    ),
    "nutria": Problem(Nutria(0.15, 0.12, 0.1, 0.47, 0.39), nutria, 1000, 5),
    "ridge: a trend in the year": Problem(TREND, TREND.data, 500, 10),
    "ridge: the year in seconds": Problem(TREND, lambda seed: TREND.data(seed, 3.15e7), 500, 5),
    "ridge: a product": Problem(ridges.Product(20.0, 1.0, 1.0), ridges.Product.data, 500, 15),
    "ridge: a rounded start": Problem(ridges.Decline(0.6, 0.8, 0.3), ridges.Decline.data, 500, 10),
}


def study(name, seeds=None):
    """For each fit: its verdict, exact shortfall and final particles, and whether it twisted."""
    problem, outcomes = PROBLEMS[name], []
    for seed in seeds or range(problem.num_fits):
        data, pf = problem.data(seed), jaxpf.ParticleFilter(problem.num_particles)
        ys, inputs = data if isinstance(data, tuple) else (data, None)
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            fitted = jaxpf.fit(
                problem.start, ys, pf, key=jax.random.key(~seed), inputs=inputs, progress=False
            )
        below, size = shortfall(fitted.model, ys, inputs), int(fitted.num_particles)
        seconds = time.perf_counter() - started
        print(f"{name} {seed}: {below:.2f} below, N = {size}, {seconds:.0f} s. {fitted.verdict}")
        outcomes.append((bool(fitted.converged), below, size, fitted._is_switched))
    return map(np.array, zip(*outcomes, strict=True))


def table():
    rows = []
    for name, problem in PROBLEMS.items():
        converged, below, sizes, twisted = study(name)
        worst = [f"{x.max():.2f}" if len(x) else "" for x in (below[converged], below[~converged])]
        counts = f"{converged.sum()} of {len(below)}", f"{problem.num_particles:,}"
        found = counts[0], (below < 1).sum(), *worst
        rows.append([name, counts[1], f"{sizes.max():,}", twisted.sum(), *found])
    header = [
        "problem",
        "N",
        "most N used",
        "twisted",
        "converged",
        "within 1",
        "worst converged",
        "worst of the others",
    ]
    return timing.table(header, rows)
