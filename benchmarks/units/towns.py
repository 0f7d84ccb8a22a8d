"""Measles in twenty towns, coupled by gravity (Ionides, Ning and Wheeler, 2022), from pypomp."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpf
from benchmarks import published_data, timing
from benchmarks.published_models import Measles
from jaxpf import distributions as dist
from jaxpf.constraints import nonnegative

NAMES = list(pd.read_csv(published_data.FOLDER / "uk_measles/AK_mles.csv").town)
EARTH, WEEKS, KEY = 6371.0, 156, jax.random.key(0)
_HEADER = ["", "gravity", "mean log-likelihood", "its variance", "seconds", "variance × time"]


class Towns(Measles):
    """Each parameter but `gravity` has a value for each town."""

    gravity: jax.Array = jaxpf.parameter(nonnegative)
    travel: jax.Array = jaxpf.parameter(frozen=True)

    def start(self, sub):
        shares = self.shares.T / self.shares.sum(axis=1)
        people = jnp.round(sub.covariates["pop"] * shares).astype(int)
        return {"S": people[0], "E": people[1], "I": people[2], "cases": 0 * people[0]}

    def substep(self, x, sub, key):
        c, dt, keys = sub.covariates, sub.dt, jax.random.split(key, 5)
        season = jnp.where(c["in_term"], 1 + self.amplitude * 0.2411 / 0.7589, 1 - self.amplitude)
        beta = self.R0 * season * -jnp.expm1(-(self.gamma + self.mu) * dt) / dt
        prevalence = x["I"] / c["pop"]
        visitors = self.gravity * (self.travel @ prevalence - self.travel.sum(axis=1) * prevalence)
        noise = dist.Gamma(dt / self.sigmaSE**2, dt / self.sigmaSE**2).sample(keys[0])
        force = (
            beta * jnp.maximum(x["I"] + self.iota + visitors, 0) ** self.alpha / c["pop"] * noise
        )
        entering = (1 - self.cohort) * dt + self.cohort * c["is_admission"]
        births = dist.Poisson(c["birthrate"] * entering).sample(keys[1])
        leaving = {
            name: dist.EulerMultinomial(x[name], jnp.stack([rate, self.mu], axis=1), dt).sample(key)
            for name, rate, key in zip(
                "SEI", (force, self.sigma, self.gamma), keys[2:], strict=True
            )
        }
        entering = {"S": births, "E": leaving["S"][:, 0], "I": leaving["E"][:, 0]}
        new = {name: x[name] + entering[name] - leaving[name].sum(axis=1) for name in "SEI"}
        return new | {"cases": x["cases"] + leaving["I"][:, 0]}


def travel(populations):
    """The product of two populations over their distance, each in units of its mean."""
    places = pd.read_csv(published_data.FOLDER / "uk_measles/coord.csv", index_col="unit")
    east, north = np.radians(places.loc[NAMES].to_numpy().T)
    points = EARTH * np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
    distances, sizes = (
        np.linalg.norm(points[:, None] - points[..., None], axis=0),
        populations / populations.mean(),
    )
    typical = distances[distances > 0].mean()
    return np.outer(sizes, sizes) * typical / np.where(distances > 0, distances, np.inf)


def together(gravity=0.0):
    """One model at the twenty published maxima, the weekly cases, and their timeline."""
    models, cases, _ = zip(*map(published_data.measles, NAMES), strict=True)
    own = {name: np.stack([getattr(m, name) for m in models]) for name in vars(models[0])}
    timeline = published_data.measles_timeline(NAMES)
    model = Towns(**own, gravity=gravity, travel=travel(timeline.covariates["pop"].mean(axis=0)))
    return model, np.stack(cases, axis=1), timeline


def runs(pf, model, cases, timeline, count, key=KEY):
    """The log-likelihoods, and the median seconds of a run."""
    values, seconds = [], []
    for own in jax.random.split(key, count):
        began = time.perf_counter()
        values.append(float(pf.log_likelihood(model, cases, key=own, inputs=timeline)))
        seconds.append(time.perf_counter() - began)
    return np.array(values), np.median(seconds)


def compared(count=30):
    """As twenty models and as one, with and without a twist for each block."""
    separate = [(m, ys[:WEEKS], line[:WEEKS]) for m, ys, line in map(published_data.measles, NAMES)]
    keys = jax.random.split(jax.random.key(2), len(NAMES))
    pairs = zip(separate, keys, strict=True)
    found = [runs(jaxpf.ParticleFilter(1000), *town, count, key) for town, key in pairs]
    rows = [_row("twenty `ParticleFilter(1000)`", 0, *map(sum, zip(*found, strict=True)))]
    for gravity in (0, 60):
        model, cases, timeline = together(float(gravity))
        whole = model, cases[:WEEKS], timeline[:WEEKS]
        plain = runs(jaxpf.BlockFilter(1000), *whole, count)
        began, pf = time.perf_counter(), jaxpf.TwistedFilter(250, block_size=1)
        pf = jax.block_until_ready(pf.adapt(*whole[:2], key=jax.random.key(1), inputs=whole[2]))
        learning = time.perf_counter() - began
        rows += [
            _row("`BlockFilter(1000)`", gravity, *plain),
            _row("`TwistedFilter(250, block_size=1)`", gravity, *runs(pf, *whole, count)),
        ]
    text = f"{timing.table(_HEADER, rows)}\n\nLearning the last twist took {learning:.0f} seconds."
    timing.publish("units.md", "towns", text)


def timed(count=20):
    """The plain block filter alone, on JAX's default device."""
    model, cases, timeline = together(60.0)
    found = runs(jaxpf.BlockFilter(1000), model, cases[:WEEKS], timeline[:WEEKS], count)
    text = timing.table(_HEADER, [_row("`BlockFilter(1000)`", 60, *found)])
    print(f"{text}\n\nMeasured with {timing.machine()}.")


def _row(name, gravity, values, seconds):
    variance = values.var(ddof=1)
    mean = f"{values.mean():,.1f} ± {np.sqrt(variance / len(values)):.1f}"
    return [name, gravity, mean, *map(timing.short, (variance, seconds, variance * seconds))]
