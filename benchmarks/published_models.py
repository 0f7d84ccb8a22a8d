"""Two published models, written as a user would: on a timeline, and as plain simulators.

Cholera in Dacca is from King, Ionides, Pascual and Bouma (2008), and measles from He, Ionides and
King (2010). `published_data` reads their data and estimates.
"""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
from jax.scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.constraints import nonnegative, positive, unit_interval

# Both papers add this to the likelihood of each observation.
FLOOR = 1e-18


class Dacca(jaxpf.ContinuousTimeModel):
    """Susceptible, severely and mildly infected, three stages of immunity, and a month's deaths."""

    recovery: jax.Array = jaxpf.parameter(positive)
    waning: jax.Array = jaxpf.parameter(positive)
    mild_waning: jax.Array = jaxpf.parameter(nonnegative)
    fatality: jax.Array = jaxpf.parameter(positive)
    mortality: jax.Array = jaxpf.parameter(positive)
    severe: jax.Array = jaxpf.parameter(unit_interval)
    mixing: jax.Array = jaxpf.parameter(positive)
    trend: jax.Array = jaxpf.parameter()
    log_beta: jax.Array = jaxpf.parameter()
    log_omega: jax.Array = jaxpf.parameter()
    sigma: jax.Array = jaxpf.parameter(positive)
    tau: jax.Array = jaxpf.parameter(positive)
    shares: jax.Array = jaxpf.parameter(nonnegative)

    counters = ("deaths",)

    def start(self, sub):
        people = sub.covariates["pop"] * self.shares / self.shares.sum()
        return dict(zip(["S", "I", "Y", "R1", "R2", "R3"], people, strict=True), deaths=0.0)

    def substep(self, x, sub, key):
        c, dt, waning = sub.covariates, sub.dt, 3 * self.waning
        beta = jnp.exp(self.trend * c["trend"] + c["seasons"] @ self.log_beta)
        beta += self.sigma * jax.random.normal(key) / jnp.sqrt(dt)
        force = jnp.exp(c["seasons"] @ self.log_omega) + beta * (x["I"] / c["pop"]) ** self.mixing
        infections, births = force * x["S"], c["dpopdt"] + self.mortality * c["pop"]
        flows = {
            "S": births - infections + waning * x["R3"] + self.mild_waning * x["Y"],
            "I": self.severe * infections - (self.fatality + self.recovery) * x["I"],
            "Y": (1 - self.severe) * infections - self.mild_waning * x["Y"],
            "R1": self.recovery * x["I"] - waning * x["R1"],
            "R2": waning * (x["R1"] - x["R2"]),
            "R3": waning * (x["R2"] - x["R3"]),
        }
        new = {k: jnp.maximum(x[k] + (flows[k] - self.mortality * x[k]) * dt, 0) for k in flows}
        return new | {"deaths": x["deaths"] + self.fatality * x["I"] * dt}

    def observation(self, x, step):
        return FlooredNormal(x["deaths"], self.tau * x["deaths"] + FLOOR)


class Measles(jaxpf.ContinuousTimeModel):
    """Susceptible, exposed and infectious people, and a week's cases."""

    R0: jax.Array = jaxpf.parameter(positive)
    sigma: jax.Array = jaxpf.parameter(positive)
    gamma: jax.Array = jaxpf.parameter(positive)
    mu: jax.Array = jaxpf.parameter(positive)
    iota: jax.Array = jaxpf.parameter(positive)
    alpha: jax.Array = jaxpf.parameter(positive)
    sigmaSE: jax.Array = jaxpf.parameter(positive)
    amplitude: jax.Array = jaxpf.parameter(unit_interval)
    cohort: jax.Array = jaxpf.parameter(unit_interval)
    rho: jax.Array = jaxpf.parameter(unit_interval)
    psi: jax.Array = jaxpf.parameter(positive)
    shares: jax.Array = jaxpf.parameter(positive, frozen=True)

    counters = ("cases",)

    def start(self, sub):
        people = jnp.round(sub.covariates["pop"] * self.shares / self.shares.sum()).astype(int)
        return {"S": people[0], "E": people[1], "I": people[2], "cases": 0}

    def substep(self, x, sub, key):
        c, dt, keys = sub.covariates, sub.dt, jax.random.split(key, 5)
        season = jnp.where(c["in_term"], 1 + self.amplitude * 0.2411 / 0.7589, 1 - self.amplitude)
        beta = self.R0 * season * -jnp.expm1(-(self.gamma + self.mu) * dt) / dt
        noise = dist.Gamma(dt / self.sigmaSE**2, dt / self.sigmaSE**2).sample(keys[0])
        force = beta * (x["I"] + self.iota) ** self.alpha / c["pop"] * noise
        entering = (1 - self.cohort) * dt + self.cohort * c["is_admission"]
        births = dist.Poisson(c["birthrate"] * entering)
        S = dist.EulerMultinomial(x["S"], [force, self.mu], dt)
        E = dist.EulerMultinomial(x["E"], [self.sigma, self.mu], dt)
        I = dist.EulerMultinomial(x["I"], [self.gamma, self.mu], dt)  # noqa: E741
        births, S, E, I = map(self.draw, (births, S, E, I), keys[1:])  # noqa: E741
        return {
            "S": x["S"] + births - S.sum(),
            "E": x["E"] + S[0] - E.sum(),
            "I": x["I"] + E[0] - I.sum(),
            "cases": x["cases"] + I[0],
        }

    def draw(self, law, key):
        return law.sample(key)

    def observation(self, x, step):
        mean = self.rho * x["cases"]
        return RoundedNormal(mean, jnp.sqrt(mean * (1 - self.rho + self.psi**2 * mean) + FLOOR))


class MeaslesByPath(Measles):
    """The same counts as floats, whose gradient follows their paths."""

    def start(self, sub):
        return jax.tree.map(lambda x: jnp.asarray(x, float), super().start(sub))

    def draw(self, law, key):
        return law.rsample(key)


class FlooredNormal:
    def __init__(self, mean, scale):
        self.mean, self.scale = mean, scale

    def sample(self, key):
        return self.mean + self.scale * jax.random.normal(key)

    def log_prob(self, y):
        return jnp.logaddexp(stats.norm.logpdf(y, self.mean, self.scale), jnp.log(FLOOR))


class RoundedNormal(FlooredNormal):
    def sample(self, key):
        return jnp.maximum(jnp.round(super().sample(key)), 0)

    def log_prob(self, y):
        # The lower tail keeps its digits, and the two are alike.
        low, high = ((half - jnp.abs(y - self.mean)) / self.scale for half in (-0.5, 0.5))
        between, none = (
            special.ndtr(high) - special.ndtr(low),
            special.ndtr((0.5 - self.mean) / self.scale),
        )
        return jnp.log(jnp.where(y > 0, between, none) + FLOOR)


class Plain(jaxpf.StateSpaceModel):
    """Either model as a `Simulator` around a `scan`. An input holds one interval's covariates."""

    equations: Dacca | Measles

    def initial(self, step):
        first = jax.tree.map(lambda c: c[0], step.input["covariates"])
        x = self.equations.start(SimpleNamespace(covariates=first))
        return jaxpf.transition_from(self, x, step)

    def transition(self, x, step):
        def substep(x, row):
            sub = SimpleNamespace(covariates=row[0], dt=step.input["dt"])
            return self.equations.substep(x, sub, row[1]), None

        def simulate(key):
            covariates = step.input["covariates"]
            keys = jax.random.split(key, len(covariates["pop"]))
            restarted = x | {name: jnp.zeros_like(x[name]) for name in self.equations.counters}
            return jax.lax.scan(substep, restarted, (covariates, keys))[0]

        return dist.Simulator(simulate)

    def observation(self, x, step):
        return self.equations.observation(x, step)


class PlainVector(Plain):
    """The same with a vector for the state, and with the key in the carry of a `fori_loop`."""

    def initial(self, step):
        first = jax.tree.map(lambda c: c[0], step.input["covariates"])
        x = self.equations.start(SimpleNamespace(covariates=first))
        return jaxpf.transition_from(self, jnp.array([x[name] for name in self.names]), step)

    def transition(self, x, step):
        def substep(i, carry):
            key, now = jax.random.split(carry[1])
            covariates = jax.tree.map(lambda c: c[i], step.input["covariates"])
            sub = SimpleNamespace(covariates=covariates, dt=step.input["dt"])
            new = self.equations.substep(dict(zip(self.names, carry[0], strict=True)), sub, now)
            return jnp.array([new[name] for name in self.names]), key

        size = len(step.input["covariates"]["pop"])
        return dist.Simulator(
            lambda key: jax.lax.fori_loop(0, size, substep, (x.at[-1].set(0), key))[0]
        )

    def observation(self, x, step):
        return self.equations.observation(dict(zip(self.names, x, strict=True)), step)

    @property
    def names(self):
        is_dacca = isinstance(self.equations, Dacca)
        return ["S", "I", "Y", "R1", "R2", "R3", "deaths"] if is_dacca else ["S", "E", "I", "cases"]


def as_plain(model, ys, timeline, writing=Plain):
    return writing(model), ys, {"covariates": timeline.substeps.covariates, "dt": timeline.dt}
