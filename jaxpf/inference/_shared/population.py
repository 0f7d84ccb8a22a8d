"""A weighted population of parameters, which takes in a likelihood by raising it to a power."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpf._model.particles import Cloud, LogWeights, Parents
from jaxpf._model.weighted_sample import effective_size, normalise
from jaxpf._smc.core import FeynmanKac, Outcome

Points = Float[Array, "n parameters"]
Power = Float[Array, ""]

# Each half of a population needs a spread, to shape the moves of the other.
MIN_SIZE = 8
# The share of the population that stays effective at each stage, which is the usual choice.
_ESS_SHARE = 0.5
# A power always rises by this much, so the stages end. It binds past about 10⁴ dimensions.
_MIN_GROWTH, _MIN_POWER = 1.01, 1e-30


class Members(NamedTuple):
    """Points of an unconstrained space, for the densities `base × factor ** power`."""

    points: Points
    log_base: Float[Array, " n"]
    log_factor: Float[Array, " n"]

    def log_density(self, power: Power) -> Float[Array, " n"]:
        """For a positive power. What is NaN or infinite has no density."""
        return finite_or_impossible(self.log_base + power * self.log_factor)


class Tempering(FeynmanKac):
    """A step that moves nothing, and weights by the factor to as high a power as can be borne.

    Its particles are the members, and whatever else each of them carries.
    """

    power: Power
    """That which the weights have taken in so far."""
    next_power: Power = 1.0  # pyright: ignore[reportAssignmentType]
    top: Float[Array, ""] = 0.0  # pyright: ignore[reportAssignmentType]
    """The largest log-factor. It is kept out of the weights, whose digits it would swamp."""
    nan_share: Float[Array, ""] = 0.0  # pyright: ignore[reportAssignmentType]
    """Of the weight, on members whose factor is NaN or infinite."""

    def adapted(self, parents: Parents) -> "Tempering":
        return _adapted(self.power, parents.log_weights, parents.particles[0].log_factor)

    def log_potential(self, particles: tuple[Members, PyTree]) -> LogWeights:
        centred = finite_or_impossible(particles[0].log_factor) - self.top
        return (self.next_power - self.power) * centred

    @eqx.filter_jit
    def cloud(self, parents: Parents) -> Cloud:
        return super().cloud(parents)


def gain(outcome: Outcome[Tempering]) -> Float[Array, ""]:
    """The step's change in the log-evidence."""
    model = outcome.model
    return outcome.increment + (model.next_power - model.power) * model.top


@jax.jit
def _adapted(power: Power, log_weights: LogWeights, log_factor: Float[Array, " n"]) -> Tempering:
    is_faulty = jnp.isnan(log_factor) | (log_factor == jnp.inf)
    return Tempering(
        power=power,
        next_power=_next_power(log_weights, log_factor, power),
        top=_top(log_factor),
        nan_share=jnp.sum(jnp.where(is_faulty, jnp.exp(normalise(log_weights)), 0)),
    )


def finite_or_impossible(log_values: Array) -> Array:
    return jnp.where(jnp.isfinite(log_values), log_values, -jnp.inf)


def _next_power(log_weights: LogWeights, log_factor: Float[Array, " n"], power: Power) -> Power:
    """The highest power, up to 1, at which half of the population stays effective."""
    from blackjax.smc.solver import dichotomy

    centred = finite_or_impossible(log_factor) - _top(log_factor)

    def surplus(rise: Array) -> Array:
        raised = log_weights + jnp.maximum(rise, _MIN_POWER) * centred
        ess = effective_size(jnp.exp(raised - jnp.max(raised)))
        return ess / len(log_weights) - _ESS_SHARE

    with jax.numpy_dtype_promotion("standard"):
        # NaN if the factor is zero for too many. The least rise then removes just those.
        rise = jnp.nan_to_num(dichotomy(surplus, jnp.zeros_like(power), 1 - power))
    least = jnp.maximum(_MIN_GROWTH * power, _MIN_POWER)
    return jnp.where(rise >= 1 - power, 1, jnp.clip(power + rise, least, 1))


def _top(log_factor: Float[Array, " n"]) -> Float[Array, ""]:
    top = jnp.max(finite_or_impossible(log_factor))
    return jnp.where(top > -jnp.inf, top, 0)
