"""Are there enough particles, and where does the model fail?"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _limits, _random, _tracing, _tree
from jaxpf._forecast import NUM_GAUSSIAN_DRAWS
from jaxpf._model import StateSpaceModel, Step, all_steps
from jaxpf._simulate import draw_step
from jaxpf._weighted import WeightedSample, normalise
from jaxpf.filters import _faults
from jaxpf.filters._base import AbstractFilter, check_filter, trace
from jaxpf.filters._sampling import AbstractSamplingFilter

_NUM_WORST = 5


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
    """

    log_likelihood: Float[Array, ""]
    standard_error: Float[Array, ""]
    suggested_particles: Int[Array, ""]
    log_likelihood_increments: Float[Array, " time"]
    increment_errors: Float[Array, " time"]
    ess: Float[Array, " time"] | None
    predictive_mean: PyTree
    predictive_ranks: PyTree

    def summary(self) -> str:
        ranks = np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.predictive_ranks)])
        ranks = ranks[~np.isnan(ranks)]
        lines = [
            f"log-likelihood {self.log_likelihood:.2f}, with a standard error of "
            f"{self.standard_error:.2g} in one run",
            f"suggested particles: {int(self.suggested_particles):,}",
            f"observations inside their 90% predictive interval: "
            f"{np.sum(np.abs(ranks - 0.5) < 0.45)} of {len(ranks)}",
            "least likely steps:",
        ]
        increments = np.asarray(self.log_likelihood_increments)
        for t in np.argsort(np.nan_to_num(increments, nan=-np.inf))[:_NUM_WORST]:
            ess = "" if self.ess is None else f", ESS {self.ess[t]:.0f}"
            lines.append(f"  t = {t}: {increments[t]:.2f} ± {self.increment_errors[t]:.2f}{ess}")
        return "\n".join(lines)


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
    _limits.check_count("num_runs", num_runs, 2)
    if not target_error > 0:
        raise ValueError(f"`target_error` must be positive, but is {target_error}.")
    key, ys, inputs = pf._prepare(model, ys, _random.as_key(key), inputs)
    result, worst = _diagnose(pf, model, ys, inputs, key, num_runs, target_error)
    _faults.report(model, ys, inputs, *worst)
    return result


@eqx.filter_jit
def _diagnose(
    pf: Any, model: Any, ys: PyTree, inputs: PyTree, key: Any, num_runs: int, target: float
) -> tuple[Diagnostics, tuple[Array, Array]]:
    model, ys, inputs = _tracing.refuse_derivative((model, ys, inputs), "diagnose has no gradient.")
    if isinstance(pf, AbstractSamplingFilter):
        pf._check_history(model, ys, inputs, "Diagnose a part of the series.")
    keys = jax.random.split(_random.standard_key(_random.key_words(key)), num_runs + 2)

    def run(key: PRNGKeyArray) -> Any:
        out = trace(pf, model, ys, inputs, key, lambda belief, _: getattr(belief, "ess", None))
        return out.state.log_likelihood, out.state.failed_at, out.increments, out.records

    values, failed_at, increments, ess = lax.map(run, keys[2:] if pf._is_random else keys[2:4])
    error = jnp.std(values, ddof=1)
    # The variance of the log-likelihood falls like 1 / N.
    wanted = jnp.ceil(getattr(pf, "num_particles", 0) * (error / target) ** 2)
    wanted = jnp.clip(wanted, int(pf._is_random), 2e9)
    beliefs = trace(pf, model, ys, inputs, keys[0], lambda belief, _: belief).records
    result = Diagnostics(
        jax.nn.logsumexp(values) - math.log(len(values)),
        error,
        jnp.where(jnp.isfinite(error), wanted, -1).astype(int),
        increments.mean(axis=0),
        increments.std(axis=0, ddof=1),
        None if ess is None else ess.mean(axis=0),
        *_predictive_checks(pf, model, ys, inputs, beliefs, keys[1]),
    )
    return result, _tree.index((values, failed_at), jnp.argmax(failed_at))


def _predictive_checks(
    pf: Any, model: Any, ys: PyTree, inputs: PyTree, beliefs: Any, key: PRNGKeyArray
) -> tuple[PyTree, PyTree]:
    size = getattr(pf, "num_particles", NUM_GAUSSIAN_DRAWS)

    def check(belief: Any, step: Step, y: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        belief_key, draw_key, tie_key = jax.random.split(key, 3)
        previous, log_weights = (
            (None, jnp.zeros(size, float)) if belief is None else belief.weighted(belief_key, size)
        )
        keys = jax.random.split(draw_key, size)
        drawn = jax.vmap(lambda p, key: draw_step(model, p, step, key).y)(previous, keys)
        predicted = WeightedSample(jax.tree.map(_tree.as_float, drawn), normalise(log_weights))
        y, leaves = jax.tree.map(_tree.as_float, y), jax.tree.structure(y)
        tie_keys = jax.tree.unflatten(leaves, list(jax.random.split(tie_key, leaves.num_leaves)))

        def below(draw: Array, y: Array, key: PRNGKeyArray) -> Array:
            tie = jax.random.uniform(key, y.shape, y.dtype)
            return jnp.where(
                jnp.isnan(y), jnp.nan, jnp.where(draw == y, tie, _tree.as_float(draw < y))
            )

        ranks = predicted.expectation(lambda draw: jax.tree.map(below, draw, y, tie_keys))
        return predicted.mean(), ranks

    rows = all_steps(model, ys, inputs), ys, jax.random.split(key, _tree.length(ys))
    later = _tree.index(beliefs, slice(-1)), *_tree.index(rows, slice(1, None))
    return _tree.prepend(check(None, *_tree.index(rows, 0)), lax.map(lambda r: check(*r), later))
