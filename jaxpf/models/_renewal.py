from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Real

from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._model import StateSpaceModel, Step
from jaxpf._model.parameters import parameter
from jaxpf.distributions._reading.kinds import Distribution


class Renewal(StateSpaceModel):
    """Daily cases that arise from earlier cases, at a reproduction number that drifts.

    The state is R, whose logarithm is a random walk. The data are the plain case counts. Day 0 only
    seeds the epidemic, so it needs a case, and is not scored.

    A missing day is not scored either. As a source of later cases, it counts as the straight line
    between the reports on either side, or as the last report until there is another. That suits a
    day or two. `RenewalWithGaps` treats the missing counts as unknown, and is exact for any gap.

    Attributes:
        sigma: the standard deviation of a day's change in log R.
        concentration: of negative-binomial reporting. `None` is Poisson.
        serial_shape, serial_scale: of the gamma density of the days between infections.
        seed_cases: the cases on day 0, for `simulate`.
    """

    sigma: Float[Array, ""] = parameter(constraints.positive)
    concentration: Float[Array, ""] | None = parameter(constraints.positive, default=None)
    serial_shape: Float[Array, ""] = parameter(constraints.positive, frozen=True, default=2.36)
    serial_scale: Float[Array, ""] = parameter(constraints.positive, frozen=True, default=2.74)
    seed_cases: int = eqx.field(static=True, default=10)
    observation_memory: int = eqx.field(static=True, default=100)

    def initial(self, step: Step) -> dist.Uniform:
        return dist.Uniform(0.0, 10.0)

    def transition(self, x: Float[Array, ""], step: Step) -> dist.LogNormal:
        return dist.LogNormal(jnp.log(x), self.sigma)

    def observation(self, x: Float[Array, ""], step: Step) -> Distribution:
        cases = self._cases(x, _interpolated(step.past_observations))
        return _Seeded(cases, step.t == 0, self.seed_cases)

    def _cases(self, r: Float[Array, ""], past: Float[Array, " days"]) -> Distribution:
        days = jnp.arange(1.0, self.observation_memory + 1)
        weights = jnp.exp(dist.Gamma(self.serial_shape, 1 / self.serial_scale).log_prob(days))
        mean = r * jnp.sum(weights * past)
        size = self.concentration
        return dist.Poisson(mean) if size is None else dist.NegativeBinomial(mean, size)


class RenewalWithGaps(Renewal):
    """`Renewal`, in which each particle draws its own count for a day that is missing.

    The state holds `R`, and `past`: the counts of the earlier days, latest first. That makes it
    slower than `Renewal`, so keep `observation_memory` to what the serial interval needs.
    """

    def initial(self, step: Step) -> dict[str, Distribution]:  # pyright: ignore[reportIncompatibleMethodOverride]
        past = jnp.zeros(self.observation_memory, int)
        return {"R": super().initial(step), "past": dist.Simulator(lambda key: past)}

    def transition(self, x: dict[str, Array], step: Step) -> dict[str, Distribution]:  # pyright: ignore[reportIncompatibleMethodOverride]
        report = step.past_observations[0]
        is_missing = jnp.isnan(report)

        def remember(key: PRNGKeyArray) -> Array:
            # A draw that is not needed is a certain zero, and so adds no noise to the gradient.
            drawn = self._cases(x["R"], jnp.where(is_missing, x["past"], 0).astype(float))
            latest = jnp.where(is_missing, drawn.sample(key), jnp.nan_to_num(report).astype(int))
            return jnp.concatenate([latest[None], x["past"][:-1]])

        return {"R": super().transition(x["R"], step), "past": dist.Simulator(remember)}

    def observation(self, x: dict[str, Array], step: Step) -> Distribution:  # pyright: ignore[reportIncompatibleMethodOverride]
        cases = self._cases(x["R"], x["past"].astype(float))
        return _Seeded(cases, step.t == 0, self.seed_cases)


def _interpolated(past: Real[Array, " days"]) -> Float[Array, " days"]:
    """The reports, latest first, with a straight line across each gap."""
    if not eqx.is_inexact_array(past):
        return past.astype(float)
    days, is_missing = jnp.arange(len(past)), jnp.isnan(past)
    newer = lax.cummax(jnp.where(is_missing, -1, days))
    older = lax.cummin(jnp.where(is_missing, len(past), days), reverse=True)
    newer, older = jnp.where(newer < 0, older, newer), jnp.where(older == len(past), newer, older)
    share = (days - newer).astype(float) / jnp.maximum(older - newer, 1).astype(float)
    return (1 - share) * past[newer].astype(float) + share * past[older].astype(float)


class _Seeded(NamedTuple):
    cases: Distribution
    is_seed: Bool[Array, ""]
    seed_cases: int

    def sample(self, key: PRNGKeyArray) -> Array:
        return jnp.where(self.is_seed, self.seed_cases, self.cases.sample(key))

    def log_prob(self, value: Array) -> Float[Array, ""]:
        return self.cases.log_prob(jnp.where(self.is_seed, 0, value))

    def is_invalid_draw(self, value: Array) -> Bool[Array, ""]:
        return value < 0
