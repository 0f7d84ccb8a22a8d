"""The compiled programs behind a filter's `run` and `smooth`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from jaxpf._jax.random import prng
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import (
    beliefs,
    results,
    scan,
)
from jaxpf.filters._shared.beliefs import Belief
from jaxpf.filters._shared.recursion import Smoother, recursion_of
from jaxpf.filters._shared.state import FilterState
from jaxpf.gradients import AbstractGradient

Summary = Callable[[PyTree], PyTree] | None

# The filter gets the key itself. What goes before it and after it gets these folds of the key.
SMOOTHING_FOLD, PREPARING_FOLD = 1, 2


def estimator_of(pf: Any, model: StateSpaceModel, series: Series) -> AbstractGradient | None:
    """The one that differentiating this filter runs, if it is consistent."""
    plan = recursion_of(pf).plan(model, Tick.first(model, series))
    return plan.estimator if plan.is_usable else None


def nothing(law: object) -> None:
    """A `summary` for a run of which only the outcome is wanted."""


@eqx.filter_jit
def run(
    pf: Any,
    model: StateSpaceModel,
    series: Series,
    start: FilterState | PRNGKeyArray,
    summary: Summary,
) -> PyTree:
    def record(belief: Belief, info: PyTree) -> PyTree:
        law = beliefs.filtered(belief)
        kept = (summary(law), None) if summary else (law, results.ancestors_in(info, law))
        return beliefs.effective_size(belief), *kept

    if summary is None:
        remedy = "Use log_likelihood, or keep less with run(..., summary=lambda s: s.mean())."
        results.check_history(pf, model, series, remedy)
    filtering = pf._filtering()  # noqa: SLF001
    state, increments, (ess, kept, ancestors) = scan.trace(
        recursion_of(filtering), model, series, start, record
    )
    if filtering is not pf and not isinstance(start, FilterState):
        better = scan.log_likelihood(recursion_of(pf), model, series, start)[0]
        state, increments = results.with_total(better, state, increments, ess)
    value = state.log_likelihood
    if isinstance(start, FilterState):
        value = jnp.where(state.failed_at < 0, jnp.sum(increments), value)
    outcome = {
        "log_likelihood": value,
        "log_likelihood_increments": increments,
        "ess": ess,
        "failed_at": state.failed_at,
        "summary": kept if summary else None,
        "state": state,
        "gradient": estimator_of(pf, model, series),
        "ancestors": ancestors,
    }
    if summary is None:
        return results.result_of(type(kept), vars(kept) | outcome)
    return results.result_of(type(jax.eval_shape(beliefs.filtered, state.belief)), outcome)


@eqx.filter_jit
def smooth(
    pf: Any, model: StateSpaceModel, series: Series, key: PRNGKeyArray, method: Smoother
) -> PyTree:
    results.check_history(pf, model, series, "Use fewer particles, or smooth a part of the series.")
    method_key = jax.random.fold_in(prng.derived_key(key), SMOOTHING_FOLD)
    return pf._smoothed(model, series, key, method, method_key)  # noqa: SLF001
