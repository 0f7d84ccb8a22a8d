"""The move of a compartment model over one short step."""

import math
import operator
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real, UInt32
from numpyro.distributions import constraints

from jaxpf._jax.numerics.special import polynomial
from jaxpf._jax.programs import declarations
from jaxpf.distributions._counts.binomial import binomial_from_words
from jaxpf.distributions._counts.interface import (
    CountDistribution,
    along_path,
    as_integer,
    restrict,
    slope_in_total,
)
from jaxpf.distributions._counts.precision import (
    Whole,
    align,
    as_count,
    as_floats,
    as_total,
    is_count,
    known_size,
)
from jaxpf.distributions._counts.saddle_point import (
    log_or_minus_inf,
    log_peak,
    poisson_log_mass,
)

_LEAST_SHARE = 1e-12


class EulerMultinomial(CountDistribution):
    """How many of `total_count` individuals leave by each of K competing routes in time `dt`.

    Each leaves with probability `1 - exp(-sum(rates) * dt)`, by a route chosen in proportion to
    `rates[..., k]` (Bretó, He, Ionides and King, 2009). Unlike K separate binomials, it never
    removes more than there are. A draw has shape `(K,)` and omits those who stay. It costs K draws
    of `Binomial`, and shares their error.
    """

    arg_constraints = {  # noqa: RUF012
        "total_count": constraints.nonnegative_integer,
        "rates": constraints.independent(constraints.nonnegative, 1),
        "dt": constraints.nonnegative,
    }

    def __init__(
        self,
        total_count: ArrayLike,
        rates: ArrayLike | Sequence[ArrayLike],
        dt: ArrayLike,
        *,
        validate_args: bool = False,
    ):
        self.total_count = as_total(total_count)
        self._known_size = known_size(total_count)
        self.rates, self.dt = as_floats(jnp.asarray(rates), dt)
        if self.rates.ndim == 0 or self.rates.shape[-1] == 0:
            raise ValueError(
                f"EulerMultinomial needs one rate for each route, but `rates` has shape "
                f"{self.rates.shape}. For a single route, pass `jnp.array([rate])`."
            )
        shape = jnp.broadcast_shapes(self.total_count.shape, self.rates.shape[:-1], self.dt.shape)
        super().__init__(shape, self.rates.shape[-1:], validate_args=validate_args)

    def _sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Int[Array, "... K"]:
        words = jax.random.bits(key, self.shape(sample_shape), jnp.uint32)
        return _from_words(words, *lax.stop_gradient((self.total_count, self._hazards())))

    @declarations.smooth
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        value = as_count(value)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"EulerMultinomial has {self.event_shape[0]} routes, but the value has shape "
                f"{value.shape}. Give one count for each route, and none for those who stay."
            )
        hazards = self._hazards()
        log_mass = _log_prob(value, as_count(self.total_count), hazards)
        slope = slope_in_total(self.total_count, value.sum(-1), -hazards.sum(-1))
        return operator.add(*align(log_mass, slope))

    @declarations.smooth
    def _follow(self, key: PRNGKeyArray, counts: Float[Array, "... K"], largest: int) -> Array:
        """Route by route, as they are drawn."""
        total = self.total_count[..., None].astype(counts.dtype)
        counts, (remaining,), hazards = _by_route(counts, total, self._hazards())
        counts, routes = jnp.where(remaining[None] < largest, counts, jnp.nan), []
        for count, prob, later in zip(counts, *_shares(hazards), strict=True):
            either = jnp.maximum(prob + later, _LEAST_SHARE)
            mean = remaining * (prob / either)
            routes.append(along_path(count, mean, mean * (later / either)))
            remaining = remaining - routes[-1]
        return jnp.stack(routes, axis=-1)

    def _hazards(self) -> Float[Array, "... K"]:
        """`rates * dt`, or NaN where either is invalid."""
        rates, dt = align(self.rates, self.dt[..., None])
        return jnp.where((rates >= 0) & (dt >= 0), rates * dt, jnp.nan)

    def _probs(self) -> Float[Array, "... K"]:
        return jnp.moveaxis(_probabilities(*_by_route(self._hazards())), 0, -1)

    @constraints.dependent_property(is_discrete=True, event_dim=1)  # pyright: ignore[reportArgumentType]
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _AtMost(self.total_count)

    @property
    def mean(self) -> Float[Array, "*batch K"]:
        total, probs = align(self.total_count[..., None], self._probs())
        return total.astype(probs.dtype) * probs

    @property
    def variance(self) -> Float[Array, "*batch K"]:
        mean, probs = align(self.mean, self._probs())
        return mean * (1 - probs)


class _AtMost(constraints.Constraint):
    """Vectors of counts that add up to `total` or less."""

    is_discrete = True
    event_dim = 1

    def __init__(self, total: Real[Array, "..."]):
        self.total = total

    def __call__(self, x: Any) -> Bool[Array, "..."]:
        x, total = align(as_integer(as_count(x)), as_integer(self.total)[..., None])
        return jnp.all((x >= 0) & (jnp.cumsum(x, axis=-1) <= total), axis=-1)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self):
        return (self.total,), (("total",), {})


def _probabilities(hazards: Float[Array, "K *batch"]) -> Float[Array, "K *batch"]:
    total = hazards.sum(axis=0, keepdims=True)
    # (1 - exp(-total)) / total, by a series where the quotient would spoil its derivatives.
    is_small = total < 0.5
    terms = 15 if total.dtype == jnp.float64 else 9
    coefficients = [1 / math.factorial(j + 1) for j in range(terms)]
    series = polynomial(coefficients, -jnp.where(is_small, total, 0.0))
    return hazards * jnp.where(is_small, series, (1 - jnp.exp(-total)) / jnp.maximum(total, 0.25))


def _shares(hazards: Float[Array, "K *batch"]) -> tuple[Array, Array]:
    """The probability of each route, and that of taking a later one or staying."""
    probs, stay = _probabilities(hazards), jnp.exp(-hazards.sum(axis=0))
    return probs, jnp.stack([*accumulate(jnp.unstack(probs)[:0:-1], initial=stay)][::-1])


def _by_route(*arrays: Array) -> list[Array]:
    """The arrays at one rank, with the last axis moved to the front."""
    return [jnp.moveaxis(array, -1, 0) for array in align(*arrays)]


@jax.jit
def _from_words(
    words: UInt32[Array, "*shape K"], total: Real[Array, "..."], hazards: Float[Array, "... K"]
) -> Int[Array, "*shape K"]:
    """Each route in turn takes a binomial share of those whom no earlier route took."""
    words, total, hazards = _by_route(words, as_integer(total)[..., None], hazards)
    hazard, (probs, later) = hazards.sum(axis=0), _shares(hazards)

    def take(remaining: Array, route: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        word, prob, later = route
        rare = jnp.minimum(prob, later) / jnp.maximum(prob + later, jnp.finfo(prob.dtype).tiny)
        count = binomial_from_words(word, remaining, rare, prob > later)
        return remaining - jnp.maximum(count, 0), count

    present = jnp.broadcast_to(jnp.where(jnp.isfinite(hazard), total[0], -1), words.shape[1:])
    return jnp.moveaxis(lax.scan(take, present, (words, probs, later))[1], 0, -1)


@jax.jit
def _log_prob(
    value: Real[Array, "... K"], total: Real[Array, "..."], hazards: Float[Array, "... K"]
) -> Float[Array, "..."]:
    value, (total,), hazards = _by_route(value, total[..., None], hazards)
    hazard, trials = hazards.sum(axis=0), Whole.of(total, hazards.dtype)
    n, log_n = trials.rounded, log_or_minus_inf(trials.rounded)

    def leave(route: tuple[Whole, Array]) -> tuple[Array, Array]:
        count, prob = route
        excess = count.excess_over(n * prob)
        return poisson_log_mass(count.rounded, excess, log_n + log_or_minus_inf(prob)), excess

    # One route at a time, because a CPU vectorises only along the innermost axis.
    leavers = Whole.of(jnp.where(is_count(value), value, 0), hazards.dtype)
    log_masses, excesses = lax.map(leave, (leavers, _probabilities(hazards)))
    stayers = trials.minus(Whole(leavers.high.sum(axis=0), leavers.low.sum(axis=0)))
    # Work from the smaller group, whose expected size has the smaller rounding error.
    excess = jnp.where(hazard < 1, -excesses.sum(axis=0), stayers.excess_over(n * jnp.exp(-hazard)))
    log_stay = poisson_log_mass(stayers.rounded, excess, log_n - hazard)

    possible = is_count(value).all(axis=0) & (stayers.rounded >= 0)
    defined = is_count(total) & jnp.isfinite(hazard) & ~jnp.isnan(value).any(axis=0)
    return restrict(log_masses.sum(axis=0) + log_stay - log_peak(n), possible, defined)
