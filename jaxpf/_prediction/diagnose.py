"""Are there enough particles, and where does the model fail?"""

import contextlib
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.speed import independent, threads
from jaxpf._jax.verbs import verb
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, Step, all_steps
from jaxpf._model.weighted_sample import WeightedSample, log_mean_exp, normalise
from jaxpf._prediction.simulate import draw_step
from jaxpf.filters._shared import failures
from jaxpf.filters._shared.arguments import checked, checked_arguments
from jaxpf.filters._shared.beliefs import NUM_GAUSSIAN_DRAWS, Belief, effective_size, weighted
from jaxpf.filters._shared.interface import (
    AbstractFilter,
    caveat_of,
    check_filter,
    is_as_inherited,
    nothing,
    prepared,
)
from jaxpf.filters._shared.recursion import recursion_of
from jaxpf.filters._shared.results import check_history
from jaxpf.filters._shared.scan import runs_in_batch, trace
from jaxpf.filters.twisted._filter import twisted_form

_NUM_WORST = 5
# A twisted particle costs up to this many plain ones.
_WORTHWHILE_GAIN = 3
_RUNS, _CHECKS = range(2)


class _Outcome(NamedTuple):
    log_likelihood: Float[Array, ""]
    failed_at: Int[Array, ""]
    increments: Float[Array, " time"]
    ess: Float[Array, " time"] | None


class Diagnostics(eqx.Module):
    """What several independent runs of a filter say about it, and about the model.

    Attributes:
        log_likelihood: the logarithm of the runs' mean likelihood.
        standard_error: of the log-likelihood of **one** run.
        suggested_particles: the N that would bring that error to the target. 0 for a filter that
            has no particles, and -1 if a run failed.
        log_likelihood_increments: the mean over runs. A low one marks a surprising observation.
        increment_errors: their standard deviation, which shows where the noise arises.
        ess: the mean over runs, or `None` for a Kalman filter.
        predictive_mean: of `ys[t]` given `ys[:t]`, shaped like `ys`.
        predictive_ranks: the predictive probability below each observation, with ties split at
            random. If the model is right they are uniform, and independent over time.
        twisted_gain: roughly how many times a `TwistedFilter` with as many particles would cut the
            variance. A bare call tries one if a plain filter's error is over a third of the target.
    """

    log_likelihood: Float[Array, ""]
    standard_error: Float[Array, ""]
    suggested_particles: Int[Array, ""]
    log_likelihood_increments: Float[Array, " time"]
    increment_errors: Float[Array, " time"]
    ess: Float[Array, " time"] | None
    predictive_mean: PyTree
    predictive_ranks: PyTree
    # A pickle may lack this.
    twisted_gain: Float[Array, ""] | None = None
    _caveat: str = eqx.field(static=True, default="", repr=False)

    __setstate__ = trees.unpickle

    def summary(self) -> str:
        """The error of one run, the calibration, and the least likely steps, as text."""
        ranks = np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.predictive_ranks)])
        ranks = ranks[~np.isnan(ranks)]
        lines = [
            f"log-likelihood {self.log_likelihood:.2f}, with a standard error of "
            f"{self.standard_error:.2g} in one run",
            f"suggested particles: {int(self.suggested_particles):,}",
            *self._on_twisting(),
            *filter(None, [self._caveat]),
            f"observations inside their 90% predictive interval: "
            f"{np.sum(np.abs(ranks - 0.5) < 0.45)} of {len(ranks)}",
            "least likely steps:",
        ]
        increments = np.asarray(self.log_likelihood_increments)
        for t in np.argsort(np.nan_to_num(increments, nan=-np.inf))[:_NUM_WORST]:
            ess = "" if self.ess is None else f", ESS {self.ess[t]:.0f}"
            lines.append(f"  t = {t}: {increments[t]:.2f} ± {self.increment_errors[t]:.2f}{ess}")
        return "\n".join(lines)

    def _on_twisting(self) -> list[str]:
        if self.twisted_gain is None:
            return []
        if self.twisted_gain < _WORTHWHILE_GAIN:
            return ["twisting would gain little here"]
        gain = float(f"{self.twisted_gain:.2g}")
        return [f"a TwistedFilter would help: it cuts the variance about {gain:,.10g} times"]


@verb
def diagnose(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    num_runs: int = 20,
    target_error: float = 1.0,
) -> Diagnostics:
    """Runs the filter `num_runs` times, and checks each observation against its prediction.

    Args:
        target_error: the standard error of the log-likelihood that `suggested_particles` aims at.
            About 1 suits `pmmh`. Comparing two models may need 0.1.
    """
    check_filter(pf)
    _errors.check_count("num_runs", num_runs, 2)
    if not target_error > 0:
        raise ValueError(f"`target_error` must be positive, but is {target_error}.")
    key, series = checked_arguments(pf, model, ys, prng.as_key(key), inputs)
    result, worst = _diagnose(pf, model, series, key, num_runs, target_error)
    failures.report(model, series, *worst)
    twisted = twisted_form(pf)
    if (
        twisted
        and not trees.is_traced(result)
        and not float(result.standard_error) <= target_error / 3
    ):
        # Nobody asked for a twist, so a model that it cannot take is no error.
        with contextlib.suppress(Exception), checked(series):
            gain = twisted.adapt(model, series.ys, key=key, inputs=series.inputs).gain
            result = dataclasses.replace(result, twisted_gain=jax.block_until_ready(gain))
    return result


def _diagnose(
    pf: AbstractFilter,
    model: StateSpaceModel,
    series: Series,
    key: PRNGKeyArray,
    num_runs: int,
    target: float,
) -> tuple[Diagnostics, tuple[Array, Array]]:
    model, series = autodiff.refuse_derivative((model, series), "diagnose has no gradient.")
    check_history(pf, model, series, "Diagnose a part of the series.")
    key_data, given = trees.on_host(prng.mixed_key_data(key)), (pf, model, series)
    run_key, check_key = (prng.standard_key(prng.substream(key_data, _CHECKS, i)) for i in (0, 1))
    # The constants include any traced value that the model closes over.
    program, shapes = jax.make_jaxpr(lambda: _followed(*given, run_key), return_shape=True)()
    xp = trees.namespace((given, key, program.consts))
    # One program then serves the runs and the predictions.
    is_plain = is_as_inherited(pf, "run") and pf._filtering() is pf  # noqa: SLF001

    def run(number: Int[Array, ""]) -> _Outcome:
        key = prng.standard_key(prng.substream(key_data, _RUNS, number))
        return _followed(*given, key)[0] if is_plain else _run(*given, key)

    if xp is np:
        blank = jax.tree.map(_blank, shapes[1])
        threads.compile_together(
            (_followed, *given, run_key), (_predictive_checks, *given, blank, check_key)
        )
    most = max(runs_in_batch(pf, model, series) // (trees.length(series) if is_plain else 1), 1)
    values, failed_at, increments, ess = independent.mapping(run, most, is_traced=xp is jnp)(
        np.arange(num_runs if pf.is_random else 2, dtype=np.int32)
    )
    beliefs = _followed(pf, model, series, run_key)[1]
    with np.errstate(invalid="ignore"):
        error = values.std(ddof=1)
        # The variance of the log-likelihood falls like 1 / N.
        wanted = xp.ceil(getattr(pf, "num_particles", 0) * (error / target) ** 2)
        wanted = xp.clip(wanted, int(pf.is_random), 2e9)
        result = Diagnostics(
            log_mean_exp(values),
            error,
            xp.where(xp.isfinite(error), wanted, -1).astype(int),
            increments.mean(axis=0),
            increments.std(axis=0, ddof=1),
            None if ess is None else ess.mean(axis=0),
            *_predictive_checks(pf, model, series, beliefs, check_key),
            _caveat=caveat_of(pf),
        )
    return trees.on_device(result), trees.index((values, failed_at), xp.argmax(failed_at))


def _blank(like: jax.ShapeDtypeStruct) -> ArrayLike:
    """Zeros that take no memory, unless they are keys."""
    is_plain = isinstance(like.dtype, np.dtype)
    return (
        np.broadcast_to(np.zeros((), like.dtype), like.shape) if is_plain else jnp.zeros_like(like)
    )


@eqx.filter_jit
def _run(pf: AbstractFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray) -> _Outcome:
    with checked(series):
        out = pf.run(model, series.ys, key=key, inputs=series.inputs, summary=nothing)
    increments, ess = out.log_likelihood_increments, getattr(out, "ess", None)
    return _Outcome(out.log_likelihood, out.failed_at, increments, ess)


@eqx.filter_jit
def _followed(
    pf: AbstractFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray
) -> tuple[_Outcome, Belief]:
    """A run, with its belief at every step."""
    recursion = recursion_of(prepared(pf, model, series, key)._filtering())  # noqa: SLF001
    state, increments, (ess, beliefs) = trace(
        recursion, model, series, key, lambda belief, _: (effective_size(belief), belief)
    )
    return _Outcome(state.log_likelihood, state.failed_at, increments, ess), beliefs


@eqx.filter_jit
def _predictive_checks(
    pf: AbstractFilter, model: StateSpaceModel, series: Series, beliefs: Belief, key: PRNGKeyArray
) -> tuple[PyTree, PyTree]:
    size = getattr(pf, "num_particles", NUM_GAUSSIAN_DRAWS)

    def check(belief: Belief, step: Step, y: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        belief_key, draw_key, tie_key = jax.random.split(key, 3)
        previous, log_weights = weighted(model, belief, belief_key, size)
        log_weights = jnp.where(step.t == 0, 0, log_weights)
        keys = jax.random.split(draw_key, len(log_weights))
        drawn = jax.vmap(lambda p, key: draw_step(model, p, step, key, may_start=True).y)(
            previous, keys
        )
        predicted = WeightedSample(jax.tree.map(trees.as_float, drawn), normalise(log_weights))
        y, leaves = jax.tree.map(trees.as_float, y), jax.tree.structure(y)
        tie_keys = jax.tree.unflatten(leaves, list(jax.random.split(tie_key, leaves.num_leaves)))

        def below(draw: Array, y: Array, key: PRNGKeyArray) -> Array:
            tie = jax.random.uniform(key, y.shape, y.dtype)
            return jnp.where(
                jnp.isnan(y), jnp.nan, jnp.where(draw == y, tie, trees.as_float(draw < y))
            )

        ranks = predicted.expectation(lambda draw: jax.tree.map(below, draw, y, tie_keys))
        return predicted.mean(), ranks

    # The first step ignores the belief that it is given.
    earlier = np.maximum(np.arange(trees.length(series)) - 1, 0)
    rows = earlier, all_steps(model, series), series.ys, jax.random.split(key, len(earlier))
    return lax.map(lambda row: check(trees.row(beliefs, row[0]), *row[1:]), rows)
