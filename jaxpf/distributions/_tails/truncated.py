"""Truncated laws, with NumPyro's names, arguments and leaves, that hold far from the bound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes

from jaxpf._jax import trees
from jaxpf._jax.programs import declarations
from jaxpf._jax.random import marked_draws
from jaxpf.distributions._counts.gamma import Gamma
from jaxpf.distributions._counts.noise import split_uniform
from jaxpf.distributions._counts.precision import align, as_floats, as_total
from jaxpf.distributions._counts.saddle_point import log_or_minus_inf
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.distributions._tails import intervals, laws
from jaxpf.distributions._tails.interface import HasTails, Tails
from jaxpf.distributions._tails.normal import AnchoredNormal
from jaxpf.distributions._tails.quantiles import quantile

# The tanh-sinh rule on (0, 1), as the log-odds of its nodes and its weights.
_STEPS = np.linspace(-3, 3, 25)
_LOG_ODDS = np.pi * np.sinh(_STEPS)
_WEIGHTS = np.cosh(_STEPS) / np.cosh(_LOG_ODDS / 2) ** 2


class _Truncated(HasTails):
    """`base_dist`, given that it lies from `low` to `high`, both included."""

    base_dist: Any
    _batch_shape: tuple[int, ...]

    def _truncate(self, base: Distribution, validate_args: bool | None, **bounds: Any) -> None:
        if base.event_shape:
            raise ValueError(
                f"Only a law of scalars can be truncated, but this {type(base).__name__} has events"
                f" of shape {base.event_shape}. Call `.to_event` after truncating."
            )
        shape = jnp.broadcast_shapes(base.batch_shape, *map(jnp.shape, bounds.values()))
        self.base_dist, promoted = jax.tree.map(
            lambda leaf: promote_shapes(leaf, shape=(1,) * len(shape))[0], (base, bounds)
        )
        vars(self).update(promoted)
        self._support = _support(base, bounds.get("low"), bounds.get("high"))
        nd.Distribution.__init__(self, shape, validate_args=validate_args)  # pyright: ignore[reportArgumentType]

    @property
    def has_rsample(self) -> bool:
        return not laws.is_count(self.base_dist)

    @property
    def is_invalid_draw(self) -> Any:
        """There only if the base is one of our counts."""
        return self.base_dist.is_invalid_draw

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        law, low, high = self._interval()
        x = as_total(value) if laws.is_count(law) else trees.as_float(value)
        is_outside = jnp.isinf(x)
        if low is not None:
            is_outside |= x <= low if laws.is_count(law) else x < low
        if high is not None:
            is_outside |= x > high
        log_density = laws.log_density(law, jnp.where(is_outside, laws.inner_point(law, x), x))
        return self._normalised(jnp.where(is_outside, -jnp.inf, log_density))

    def log_tails(self, value: ArrayLike) -> Tails:
        law, low, high = self._interval()
        x = jnp.floor(as_total(value)) if laws.is_count(law) else trees.as_float(value)
        return _tails_within(law, low, high, x).nan_unless(self._is_ordered())

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(key: Array) -> Array:
            dtype = jnp.result_type(float)
            shape = (*sample_shape, *self._batch_shape)
            words = jax.random.bits(key, shape, f"uint{jnp.finfo(dtype).bits}")
            return self._quantile(Tails(*map(jnp.log, split_uniform(words, dtype))))

        return draw(key) if self.has_rsample else marked_draws.scored_draw(draw, self, key)

    def icdf(self, q: ArrayLike) -> Array:
        q = trees.as_float(q)
        x = self._quantile(Tails(log_or_minus_inf(q), log_or_minus_inf(1 - q)))
        support = self._support
        x = jnp.where(q == 0, getattr(support, "lower_bound", -jnp.inf), x)
        x = jnp.where(q == 1, getattr(support, "upper_bound", jnp.inf), x)
        return jnp.where((q >= 0) & (q <= 1), x, jnp.nan)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return self._moments()[0]

    @property
    def variance(self) -> Float[Array, "*batch"]:
        return self._moments()[1]

    def _moments(self) -> tuple[Array, Array]:
        """As integrals of the quantiles. The closed forms cancel to nothing in the tails."""
        if isinstance(self.base_dist, nd.Cauchy):
            return jnp.full(self._batch_shape, jnp.nan), jnp.full(self._batch_shape, jnp.nan)
        if not isinstance(self.base_dist, nd.Normal | nd.Gamma | Gamma):
            raise NotImplementedError("Only a truncated Normal or Gamma has known moments.")
        odds, weights = (
            jnp.asarray(x, float).reshape(-1, *(1,) * len(self._batch_shape))
            for x in (_LOG_ODDS, _WEIGHTS / _WEIGHTS.sum())
        )
        x = self._quantile(Tails(jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds)))
        median = x[len(x) // 2]
        shift = jnp.sum(weights * (x - median), axis=0)
        return median + shift, jnp.sum(weights * jnp.square(x - median - shift), axis=0)

    @declarations.smooth
    def _quantile(self, level: Tails) -> Array:
        x = quantile(*self._interval(), level)
        return jnp.where(self._is_ordered(), x, jnp.nan if self.has_rsample else -1)

    @declarations.smooth
    def _normalised(self, log_density: Array) -> Array:
        log_mass = intervals.log_mass(*self._interval())
        # A law that has no mass within its bounds can have produced nothing.
        log_ratio = jnp.where(log_mass == -jnp.inf, -jnp.inf, log_density - log_mass)
        return jnp.where(self._is_ordered(), log_ratio, jnp.nan)

    def _is_ordered(self) -> Array:
        return jnp.less_equal(getattr(self, "low", -jnp.inf), getattr(self, "high", jnp.inf))

    def _interval(self) -> tuple[Distribution, Array | None, Array | None]:
        """A law, and the ends of the `(low, high]` to which it is confined."""
        law, low, high = self.base_dist, getattr(self, "low", None), getattr(self, "high", None)
        if laws.is_count(law):
            low, high = jax.tree.map(as_total, (low, high))
            low = None if low is None else jnp.ceil(low) - 1
            return law, low, None if high is None else jnp.floor(high)
        low, high = jax.tree.map(trees.as_float, (low, high))
        return _anchored(law, low, high) if type(law) is nd.Normal else law, low, high


@declarations.smooth
def _anchored(d: Distribution, low: Array | None, high: Array | None) -> AnchoredNormal:
    """No result depends on the anchor, so it needs no derivative."""
    loc, scale = as_floats(d.loc, d.scale)
    return AnchoredNormal(*align(loc, scale, lax.stop_gradient(jnp.clip(loc, low, high))))


@declarations.smooth
def _tails_within(law: Distribution, low: Array | None, high: Array | None, x: Array) -> Tails:
    x = x if low is None else jnp.where(x < low, low, x)
    x = x if high is None else jnp.where(x > high, high, x)
    below, above = intervals.log_mass(law, low, x), intervals.log_mass(law, x, high)
    smaller = jnp.where(above < below, above, below)
    return Tails.of(smaller - jnp.logaddexp(below, above), above < below)


def _support(base: Distribution, low: Any, high: Any) -> Any:
    low = getattr(base.support, "lower_bound", None) if low is None else low
    high = getattr(base.support, "upper_bound", None) if high is None else high
    if laws.is_count(base):
        one_sided = constraints.integer_greater_than(low)
        return one_sided if high is None else constraints.integer_interval(low, high)
    if low is None:
        return constraints.less_than_eq(high)
    return constraints.greater_than_eq(low) if high is None else constraints.interval(low, high)


class LeftTruncatedDistribution(_Truncated, nd.LeftTruncatedDistribution):
    """`base_dist`, given that it is at least `low`."""

    def __init__(
        self, base_dist: Distribution, low: ArrayLike = 0.0, *, validate_args: bool | None = None
    ):
        self._truncate(base_dist, validate_args, low=low)


class RightTruncatedDistribution(_Truncated, nd.RightTruncatedDistribution):
    """`base_dist`, given that it is at most `high`."""

    def __init__(
        self, base_dist: Distribution, high: ArrayLike = 0.0, *, validate_args: bool | None = None
    ):
        self._truncate(base_dist, validate_args, high=high)


class TwoSidedTruncatedDistribution(_Truncated, nd.TwoSidedTruncatedDistribution):
    """`base_dist`, given that it lies from `low` to `high`."""

    def __init__(
        self,
        base_dist: Distribution,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ):
        self._truncate(base_dist, validate_args, low=low, high=high)


class LeftTruncatedGamma(_Truncated, nd.LeftTruncatedGamma):
    """A gamma law, given that it is at least `low`."""

    def __init__(
        self, base_dist: Distribution, low: ArrayLike = 0.0, *, validate_args: bool | None = None
    ):
        self._truncate(base_dist, validate_args, low=low)


class RightTruncatedGamma(_Truncated, nd.RightTruncatedGamma):
    """A gamma law, given that it is at most `high`."""

    def __init__(
        self, base_dist: Distribution, high: ArrayLike = 1.0, *, validate_args: bool | None = None
    ):
        self._truncate(base_dist, validate_args, high=high)


class TwoSidedTruncatedGamma(_Truncated, nd.TwoSidedTruncatedGamma):
    """A gamma law, given that it lies from `low` to `high`."""

    def __init__(
        self,
        base_dist: Distribution,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ):
        self._truncate(base_dist, validate_args, low=low, high=high)


def TruncatedDistribution(
    base_dist: Distribution,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    *,
    validate_args: bool | None = None,
) -> Distribution:
    """Any scalar law that has a `cdf`, given that it lies from `low` to `high`, both included.

    Its density, its draws and their derivatives are right however little mass lies there. For a
    reading that was made, but is known only to lie beyond a limit, use a censored law instead.
    """
    kinds = LeftTruncatedDistribution, RightTruncatedDistribution, TwoSidedTruncatedDistribution
    return _by_bounds(kinds, base_dist, low, high, validate_args)


def TruncatedNormal(
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    validate_args: bool | None = None,
) -> Distribution:
    """`TruncatedDistribution(Normal(loc, scale), low, high)`."""
    return TruncatedDistribution(nd.Normal(loc, scale), low, high, validate_args=validate_args)


def TruncatedCauchy(
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    validate_args: bool | None = None,
) -> Distribution:
    """`TruncatedDistribution(Cauchy(loc, scale), low, high)`."""
    return TruncatedDistribution(nd.Cauchy(loc, scale), low, high, validate_args=validate_args)


def TruncatedGamma(
    concentration: ArrayLike = 1.0,
    rate: ArrayLike = 1.0,
    *,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    validate_args: bool | None = None,
) -> Distribution:
    """A gamma law, given that it lies from `low` to `high`."""
    kinds = LeftTruncatedGamma, RightTruncatedGamma, TwoSidedTruncatedGamma
    # NumPyro's class, because a saved model holds its leaves.
    return _by_bounds(kinds, nd.Gamma(concentration, rate), low, high, validate_args)


def _by_bounds(
    kinds: tuple[type, ...], base: Distribution, low: Any, high: Any, validate_args: bool | None
) -> Distribution:
    bounds = [bound for bound in (low, high) if bound is not None]
    if not bounds:
        return base
    kind = kinds[0 if high is None else 1 if low is None else 2]
    return kind(base, *bounds, validate_args=validate_args)
