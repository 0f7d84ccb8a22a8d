"""The binomial distribution."""

import operator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real, UInt32
from numpyro.distributions import constraints

from jaxpf._jax.programs import declarations
from jaxpf._jax.trees import computed_once
from jaxpf.distributions._counts.interface import (
    ScalarCount,
    as_integer,
    restrict,
    slope_in_total,
)
from jaxpf.distributions._counts.inversion import invert
from jaxpf.distributions._counts.precision import (
    Whole,
    align,
    as_count,
    as_floats,
    as_total,
    is_count,
    known_size,
)
from jaxpf.distributions._counts.saddle_point import log_or_minus_inf, log_peak, poisson_log_mass
from jaxpf.distributions._tails.incomplete import beta_tails
from jaxpf.distributions._tails.interface import Tails


class Binomial(ScalarCount):
    """The number of successes in `total_count` independent trials.

    Give either `probs` or `logits`. Prefer `logits` where success is nearly certain, because
    float32 cannot hold a probability within 6e-8 of one. For several competing outcomes, see
    `EulerMultinomial`. Draws are approximate when more than 8.5 successes and failures are
    each expected, to within 1e-4 in total variation.
    """

    arg_constraints = {  # noqa: RUF012
        "total_count": constraints.nonnegative_integer,
        "probs": constraints.unit_interval,
    }
    pytree_data_fields = ("total_count", "_probs", "_logits")

    def __init__(
        self,
        total_count: ArrayLike = 1,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
        *,
        validate_args: bool = False,
    ):
        if (probs is None) == (logits is None):
            given = "neither" if probs is None else "both"
            raise ValueError(f"Binomial needs either `probs` or `logits`, but was given {given}.")
        self.total_count = as_total(total_count)
        self._known_size = known_size(total_count)
        self._probs = None if probs is None else as_floats(probs)[0]
        self._logits = None if logits is None else as_floats(logits)[0]
        shape = jnp.broadcast_shapes(self.total_count.shape, self.probs.shape)
        super().__init__(shape, validate_args=validate_args)

    def _sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Int[Array, "..."]:
        words = jax.random.bits(key, self.shape(sample_shape), jnp.uint32)
        return binomial_from_words(words, *lax.stop_gradient((self.total_count, *self._rarer())))

    @declarations.smooth
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        rare, is_failure = self._rarer()
        if self._logits is None:
            log_rare = log_or_minus_inf(rare)
        else:
            log_rare = jnp.where(is_failure, -self._logits, self._logits) + jnp.log1p(-rare)
        value, total = as_count(value), as_count(self.total_count)
        log_stay = jnp.where(is_failure, log_rare, jnp.log1p(-rare))
        log_mass = _log_prob(value, total, rare, log_rare, is_failure)
        return operator.add(*align(log_mass, slope_in_total(self.total_count, value, log_stay)))

    @declarations.smooth
    def _follow(self, key: PRNGKeyArray, counts: Float[Array, "..."], largest: int) -> Array:
        counts, total = align(counts, self.total_count.astype(counts.dtype))
        return super()._follow(key, jnp.where(total < largest, counts, jnp.nan), largest)

    @declarations.smooth
    def _tails_before(self, count: Whole) -> Tails:
        a, total, rare, is_failure = align(count.rounded, self.total_count, *self._rarer())
        trials = Whole.of(total, rare.dtype)
        failures = trials.minus(Whole(count.high, count.low - 1))
        is_after = failures.rounded <= 0
        # Work from the rarer outcome, whose expected count has the smaller rounding error.
        hits = Whole(*(jnp.where(is_failure, *pair) for pair in zip(failures, count, strict=True)))
        head, rest = trials.times(rare)
        excess = hits.excess_over(head) - rest - rare
        log_odds = self._logits
        if log_odds is None:
            log_odds = log_or_minus_inf(self.probs) - log_or_minus_inf(1 - self.probs)
        tails = beta_tails(
            a,
            jnp.where(is_after, 1, failures.rounded),
            jnp.where(is_after, -jnp.inf, align(log_odds, a)[0]),
            jnp.where(is_failure, -excess, excess),
        )
        return tails.swapped(True).nan_unless(is_count(total) & (rare >= 0))

    def _rarer(self) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
        """The probability of the rarer outcome, and whether that outcome is failure."""
        if self._logits is None:
            is_failure = self.probs > 0.5
            return jnp.where(is_failure, 1 - self.probs, self.probs), is_failure
        is_failure = self._logits > 0
        return jax.nn.sigmoid(jnp.where(is_failure, -self._logits, self._logits)), is_failure

    @property
    def probs(self) -> Float[Array, "..."]:
        return jax.nn.sigmoid(self.logits) if self._probs is None else self._probs

    @property
    def logits(self) -> Float[Array, "..."]:
        return jax.scipy.special.logit(self.probs) if self._logits is None else self._logits

    @constraints.dependent_property(is_discrete=True, event_dim=0)  # pyright: ignore[reportArgumentType]
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleMethodOverride]
        return constraints.integer_interval(0, self.total_count)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        total, probs = align(self.total_count, self.probs)
        return total.astype(probs.dtype) * probs

    @property
    def variance(self) -> Float[Array, "*batch"]:
        total, rare = align(self.total_count, self._rarer()[0])
        return total.astype(rare.dtype) * rare * (1 - rare)


@jax.jit
def binomial_from_words(
    words: UInt32[Array, "*shape"],
    total: Real[Array, "..."],
    rare: Float[Array, "..."],
    is_failure: Bool[Array, "..."],
) -> Int[Array, "*shape"]:
    """One draw for each random word, given the probability of the rarer outcome."""
    words, total, rare, is_failure = align(
        words, as_integer(total), computed_once(rare), is_failure
    )
    count = jnp.minimum(invert(words, rare, total), total)
    return jnp.where((total >= 0) & (rare >= 0), jnp.where(is_failure, total - count, count), -1)


@jax.jit
def _log_prob(
    value: Real[Array, "..."],
    total: Real[Array, "..."],
    rare: Float[Array, "..."],
    log_rare: Float[Array, "..."],
    is_failure: Bool[Array, "..."],
) -> Float[Array, "..."]:
    value, total, rare, log_rare, is_failure = align(value, total, rare, log_rare, is_failure)
    defined = is_count(total) & (rare >= 0) & ~jnp.isnan(value)
    trials = Whole.of(total, rare.dtype)
    successes = Whole.of(jnp.where(is_count(value), value, 0), rare.dtype)
    failures = trials.minus(successes)
    possible = is_count(value) & (failures.rounded >= 0)

    hits = Whole(*(jnp.where(is_failure, *pair) for pair in zip(failures, successes, strict=True)))
    head, rest = trials.times(rare)
    excess = hits.excess_over(head) - rest
    log_trials = log_or_minus_inf(trials.rounded)
    log_mass = (
        poisson_log_mass(hits.rounded, excess, log_trials + log_rare)
        + poisson_log_mass(trials.minus(hits).rounded, -excess, log_trials + jnp.log1p(-rare))
        - log_peak(trials.rounded)
    )
    return restrict(log_mass, possible, defined)
