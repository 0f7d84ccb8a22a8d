"""A weighted population of parameters, which takes in a likelihood by raising it to a power."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpf._model.particles import LogWeights

Points = Float[Array, "n parameters"]
Power = Float[Array, ""]

# Each half of a population needs a spread, to shape the moves of the other.
MIN_SIZE = 8
# The share of the population that stays effective at each stage, which is the usual choice.
_ESS_SHARE = 0.5
# A power always rises by this much, so the stages end. It binds past about 10⁴ dimensions.
_MIN_GROWTH, _MIN_POWER = 1.01, 1e-30
# Where a draw stands that has rounded onto the edge of its support. Its exponential fits float32.
_EDGE = 80.0


class Members(NamedTuple):
    """Points of an unconstrained space, for the densities `base × factor ** power`."""

    points: Points
    log_base: Float[Array, " n"]
    log_factor: Float[Array, " n"]

    def log_density(self, power: Power) -> Float[Array, " n"]:
        """For a positive power. What is NaN or infinite has no density."""
        return finite_or_impossible(self.log_base + power * self.log_factor)


def finite_or_impossible(log_values: Array) -> Array:
    return jnp.where(jnp.isfinite(log_values), log_values, -jnp.inf)


def off_the_edge(points: Array) -> Array:
    return jnp.where(jnp.isinf(points), jnp.sign(points) * _EDGE, points)


def equal_weights(size: int) -> LogWeights:
    return jnp.full(size, -math.log(size), float)


def effective_size(log_weights: LogWeights) -> Float[Array, ""]:
    """NaN if no member has any weight."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    return jnp.sum(weights) ** 2 / jnp.sum(weights**2)


def next_power(log_weights: LogWeights, log_factor: Float[Array, " n"], power: Power) -> Power:
    """The highest power, up to 1, at which half of the population stays effective."""
    from blackjax.smc.solver import dichotomy

    centred = finite_or_impossible(log_factor) - _top(log_factor)

    def surplus(rise: Array) -> Array:
        ess = effective_size(log_weights + jnp.maximum(rise, _MIN_POWER) * centred)
        return ess / len(log_weights) - _ESS_SHARE

    with jax.numpy_dtype_promotion("standard"):
        # NaN if the factor is zero for too many. The least rise then removes just those.
        rise = jnp.nan_to_num(dichotomy(surplus, jnp.zeros_like(power), 1 - power))
    least = jnp.maximum(_MIN_GROWTH * power, _MIN_POWER)
    return jnp.where(rise >= 1 - power, 1, jnp.clip(power + rise, least, 1))


def reweighted(
    log_weights: LogWeights, log_factor: Float[Array, " n"], rise: Power
) -> tuple[LogWeights, Float[Array, ""]]:
    """Normalised weights, after a rise in the power, and the change in the log-evidence."""
    top = _top(log_factor)
    raw = log_weights + rise * (finite_or_impossible(log_factor) - top)
    log_total = jax.nn.logsumexp(raw)
    return jnp.where(log_total > -jnp.inf, raw - log_total, raw), log_total + rise * top


def _top(log_factor: Float[Array, " n"]) -> Float[Array, ""]:
    top = jnp.max(finite_or_impossible(log_factor))
    return jnp.where(top > -jnp.inf, top, 0)
