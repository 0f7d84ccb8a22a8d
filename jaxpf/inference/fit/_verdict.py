"""What `fit` may claim, from what its stages and its audit found."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpf.inference._shared.objective import Evaluation
from jaxpf.inference.fit._audit import COLLAPSED, Edges
from jaxpf.inference.fit._information import Shape
from jaxpf.inference.fit._refine import Refinement

# In units of log-likelihood. With the bias below, and a quadratic model's errors, this keeps the
# exact shortfall within about 1.
_TOLERANCE = 0.4
# Less, since a bias that grows towards the maximum also adds curvature, and so hides its own size.
_BIAS_TOLERANCE = 0.15
# A history has levelled off if its last quarter gained less than this.
_LEVEL = 0.1


class Verdict(enum.IntEnum):
    """Results store the numbers."""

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


WORDS = {
    Verdict.CONVERGED: "Converged, to about {shortfall:.1g} below a maximum.",
    Verdict.FLAT: "Converged, but the maximum is flat or on an edge. The data do not determine the "
    "parameters whose standard error is NaN.",
    Verdict.BLURRED: "Converged, but where a standard error is NaN, the gradient is too noisy to "
    "show whether the data determine it. Fit again from this model with more particles, or take a "
    "`profile`.",
    Verdict.LEVEL: "Converged, as far as the history shows: it has stopped rising. Only "
    "standard_errors=True can show that this is a maximum.",
    Verdict.SHORT: "Not converged: it has not settled at a maximum, and sees a gain of about "
    "{shortfall:.2g} nearby. Fit again from this model, or take more steps.",
    Verdict.NOISY: "Not converged: the gradient's noise leaves about {shortfall:.2g}. {remedy}",
    Verdict.RISING: "Not converged: the history is still rising. Take more steps.",
    Verdict.FAILED: "Failed: the log-likelihood or its gradient is not finite here. Start from "
    "other values, or use more particles.",
    Verdict.INTERRUPTED: "Interrupted.",
    Verdict.BIASED: "Not converged: the filter is too rough here to show where the maximum is, and "
    "the exact likelihood may even be lower than at the start. {remedy}",
    Verdict.WORSE: "Not converged: it ended {loss:.3g} below its start. Use more particles, or a "
    "gentler optimiser.",
    Verdict.DISCORDANT: "Not converged: the gradient is zero here, but the log-likelihood still "
    "slopes. Leave the filter's `gradient` and `resampler` out, or use more particles. "
    "`check_gradient` shows which parameter is at fault.",
    Verdict.MISLED: "Not converged: the gradient is biased here, and led to a lower likelihood, so "
    "this is the better point from before. {remedy}",
}
SUCCESSES = (Verdict.CONVERGED, Verdict.FLAT, Verdict.LEVEL, Verdict.BLURRED)
MENDED_BY_PARTICLES = (
    Verdict.NOISY,
    Verdict.BIASED,
    Verdict.WORSE,
    Verdict.DISCORDANT,
    Verdict.MISLED,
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
    state: Refinement, shape: Shape, edges: Edges, bias: Array, first: Evaluation, last: Evaluation
) -> Judgement:
    is_near = (state.shortfall < _TOLERANCE) & (state.num_settled > 0) & ~shape.curves_upwards
    is_noisy = (state.noise > _TOLERANCE / 2) & (state.shortfall < 4 * state.noise)
    # The drift is the bias only where the search's own gradient is zero.
    bias = jnp.where(state.shortfall < _TOLERANCE + 4 * state.noise, bias, 0)
    loss, worst = _loss(first, last), last.worst_variance.astype(bias.dtype)
    verdict = _first_of(
        (loss > 0, Verdict.WORSE),
        ((bias > _BIAS_TOLERANCE) | (worst > COLLAPSED), Verdict.BIASED),
        (is_noisy & ~is_near, Verdict.NOISY),
        (~is_near | (edges.rise > 0), Verdict.SHORT),
        (state.discord > _BIAS_TOLERANCE, Verdict.DISCORDANT),
        (shape.is_blurred, Verdict.BLURRED),
        (shape.is_flat | edges.is_on_edge.any(), Verdict.FLAT),
        otherwise=Verdict.CONVERGED,
    )
    # Variances go as 1 / N, and the bias's shortfall as 1 / N². Aim at half of each tolerance.
    needs = [state.noise / _TOLERANCE, worst / COLLAPSED, jnp.sqrt(bias / _BIAS_TOLERANCE / 2)]
    shortfall = (jnp.sqrt(state.shortfall) + jnp.sqrt(bias)) ** 2
    return Judgement(
        verdict=verdict,
        shortfall=jnp.maximum(shortfall, jnp.maximum(edges.rise, state.discord)),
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


@eqx.filter_jit
def has_failed(judgement: Judgement) -> Bool[Array, ""]:
    return ~jnp.isin(judgement.verdict, jnp.array(SUCCESSES))


def was_better(earlier: Evaluation, last: Evaluation) -> Bool[Array, ""]:
    return _loss(earlier, last, num_errors=2) > 0


@eqx.filter_jit
def on_going_back(judgement: Judgement, first: Evaluation, earlier: Evaluation) -> Judgement:
    loss = _loss(first, earlier)
    verdict = _first_of((loss > 0, Verdict.WORSE), otherwise=Verdict.MISLED)
    return judgement._replace(verdict=verdict, loss=loss)


def _loss(first: Evaluation, last: Evaluation, num_errors: int = 3) -> Float[Array, ""]:
    loss = (first.log_likelihood + first.log_prior) - (last.log_likelihood + last.log_prior)
    # A rough start's estimate is too low if anything, so its own noise is no excuse.
    error = jnp.sqrt(2 * last.variance / len(last.values))
    rounding = 1e-6 * jnp.abs(last.log_likelihood)
    return jnp.where(loss > _TOLERANCE + num_errors * jnp.minimum(error, 1) + rounding, loss, 0)


def _first_of(*cases: tuple[Bool[Array, ""], Verdict], otherwise: Verdict) -> Int[Array, ""]:
    return jnp.select([test for test, _ in cases], [int(v) for _, v in cases], int(otherwise))
