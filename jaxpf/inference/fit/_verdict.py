"""What `fit` may claim, from what its stages and its audit found."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpf.inference._shared.objective import Evaluation
from jaxpf.inference.fit._audit import COLLAPSED
from jaxpf.inference.fit._refine import Refinement
from jaxpf.inference.fit._ridges import Ridges

# In units of log-likelihood. With the bias below, and a quadratic model's errors, this keeps the
# exact shortfall within about 1.
_TOLERANCE = 0.4
# Less, since a bias that grows towards the maximum also adds curvature, and so hides its own size.
_BIAS_TOLERANCE = 0.15
# A history has levelled off if its last quarter gained less than this.
_LEVEL = 0.1


class Verdict(enum.IntEnum):
    """Results store the numbers. Only those from earlier releases hold `BLURRED` or `MISLED`."""

    CONVERGED = 0
    FLAT = 1
    LEVEL = 2
    SHORT = 3
    NOISY = 4
    RISING = 5
    FAILED = 6
    INTERRUPTED = 7
    BIASED = 8
    WORSE = 9
    DISCORDANT = 10
    BLURRED = 11
    MISLED = 12
    UNRESOLVED = 13


SUCCESSES = (Verdict.CONVERGED, Verdict.FLAT, Verdict.LEVEL, Verdict.BLURRED)
MENDED_BY_PARTICLES = (
    Verdict.NOISY,
    Verdict.BIASED,
    Verdict.WORSE,
    Verdict.DISCORDANT,
    Verdict.UNRESOLVED,
)


class Judgement(NamedTuple):
    verdict: Int[Array, ""]
    shortfall: Float[Array, ""]
    loss: Float[Array, ""]
    """How far the objective is below the start's, or 0 if not clearly at all."""
    growth: Float[Array, ""]
    """How many times more particles a verdict would take."""


@eqx.filter_jit
def by_curvature(
    state: Refinement, ridges: Ridges, bias: Array, first: Evaluation, last: Evaluation
) -> Judgement:
    is_near = (state.shortfall < _TOLERANCE) & (state.num_settled > 0) & ~ridges.curves_upwards
    is_noisy = (state.noise > _TOLERANCE / 2) & (state.shortfall < 4 * state.noise)
    # The drift is the bias only where the search's own gradient is zero.
    bias = jnp.where(state.shortfall < _TOLERANCE + 4 * state.noise, bias, 0)
    loss, worst = _loss(first, last), last.worst_variance.astype(bias.dtype)
    verdict = _first_of(
        (loss > 0, Verdict.WORSE),
        ((bias > _BIAS_TOLERANCE) | (worst > COLLAPSED), Verdict.BIASED),
        (is_noisy & ~is_near, Verdict.NOISY),
        (~is_near | (ridges.rise > 0), Verdict.SHORT),
        (state.discord > _BIAS_TOLERANCE, Verdict.DISCORDANT),
        (ridges.is_unresolved, Verdict.UNRESOLVED),
        ((ridges.is_level | ridges.is_on_edge).any(), Verdict.FLAT),
        otherwise=Verdict.CONVERGED,
    )
    # Variances go as 1 / N, and the bias's shortfall as 1 / N². Aim at half of each tolerance.
    needs = [state.noise / _TOLERANCE, worst / COLLAPSED, jnp.sqrt(bias / _BIAS_TOLERANCE / 2)]
    shortfall = (jnp.sqrt(state.shortfall) + jnp.sqrt(bias)) ** 2
    return Judgement(
        verdict=verdict,
        shortfall=jnp.maximum(shortfall, jnp.maximum(ridges.rise, state.discord)),
        loss=loss,
        growth=2 * jnp.nanmax(jnp.stack(needs)),
    )


@eqx.filter_jit
def by_history(history: Float[Array, " steps"], first: Evaluation, last: Evaluation) -> Judgement:
    """Compares the last quarter of the history with the one before."""
    size = max(len(history) // 4, 1)
    history = jnp.where(jnp.isfinite(history), history, jnp.nan)
    before, after = history[-2 * size : -size], history[-size:]
    # Differences of neighbours measure the noise, and not the trend.
    error = jnp.nanstd(jnp.diff(after)) / size**0.5
    is_level = jnp.abs(jnp.nanmean(after) - jnp.nanmean(before)) < _LEVEL + 2 * error
    loss = _loss(first, last)
    verdict = _first_of(
        (loss > 0, Verdict.WORSE),
        (~is_level, Verdict.RISING),
        (last.worst_variance > COLLAPSED, Verdict.BIASED),
        otherwise=Verdict.LEVEL,
    )
    growth = 2 * last.worst_variance / COLLAPSED
    return Judgement(verdict, jnp.full((), jnp.nan, float), loss, growth)


def _loss(first: Evaluation, last: Evaluation) -> Float[Array, ""]:
    loss = (first.log_likelihood + first.log_prior) - (last.log_likelihood + last.log_prior)
    # A rough start's estimate is too low if anything, so its own noise is no excuse.
    error = jnp.sqrt(2 * last.variance / len(last.values))
    rounding = 1e-6 * jnp.abs(last.log_likelihood)
    return jnp.where(loss > _TOLERANCE + 3 * jnp.minimum(error, 1) + rounding, loss, 0)


def _first_of(*cases: tuple[Bool[Array, ""], Verdict], otherwise: Verdict) -> Int[Array, ""]:
    return jnp.select([test for test, _ in cases], [int(v) for _, v in cases], int(otherwise))
