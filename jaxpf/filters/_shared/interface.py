"""The methods that all filters share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._data import intake
from jaxpf._data.tables import Raw
from jaxpf._jax.random import key_reuse, prng
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, check_model
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import failures, scan, stream, tangents
from jaxpf.filters._shared.state import Belief, FilterState, belief_of, tangents_of
from jaxpf.filters._shared.summands import Summand

Key = PRNGKeyArray | None
Summary = Callable[[PyTree], PyTree] | None


class AbstractFilter(scan.Recursion):
    """A filter holds settings and no data. Every verb takes any filter that makes sense."""

    _belief_type: ClassVar[type]
    _result_type: ClassVar[type]
    is_random: ClassVar[bool] = True

    @key_reuse.exempt
    def log_likelihood(
        self,
        model: StateSpaceModel,
        ys: PyTree,
        *,
        key: Key = None,
        inputs: PyTree = None,
    ) -> Float[Array, ""]:
        """`log p(ys)`, in memory that does not grow with the length of the series.

        If the filter fails, this is `-inf` or NaN, its gradient is 0, and a bare call warns.
        """
        key, series = prepare(self, model, ys, key, inputs)
        value, failed_at = scan.log_likelihood(self, model, series, key)
        failures.report(model, series, value, failed_at)
        return value

    @key_reuse.exempt
    def run(
        self,
        model: StateSpaceModel,
        ys: PyTree,
        *,
        key: Key = None,
        inputs: PyTree = None,
        summary: Summary = None,
    ) -> Any:
        """Filters the series, and keeps the law of the state at every step.

        Args:
            summary: keep only `summary(filtered)` for each step, as `result.summary`. For example,
                `lambda filtered: filtered.mean()`.
        """
        key, series = prepare(self, model, ys, key, inputs)
        result = self._run(model, series, key, summary)
        failures.report(model, series, result.log_likelihood, result.failed_at)
        state = stream.after_series(result.state, ys, inputs)
        return result if state is result.state else dataclasses.replace(result, state=state)

    def init(
        self,
        model: StateSpaceModel,
        y: PyTree,
        *,
        key: Key = None,
        input: PyTree = None,
        score: bool = False,
        summand: Summand | None = None,
    ) -> FilterState:
        """Filters the first observation. With `step`, it gives what `run` gives for this key.

        Args:
            score: whether every state is to have `score`, the gradient of its increment. The model
                may then change from step to step. Time and memory grow with the parameters' number.
            summand: a function of `(previous, x, y, step)`, for two consecutive states. Every state
                then has `smoothed_sum`, its sum so far given the data. Only for `ParticleFilter`.
        """
        if not isinstance(score, bool):
            raise TypeError(f"`score` must be True or False, not {score!r}.")
        first = functools.partial(tangents.first_state, has_score=score, summand=summand)
        advance = first if score or summand is not None else scan.next_state
        return self._online(advance, model, y, input, key_for(self, key))

    def step(
        self, model: StateSpaceModel, state: FilterState, y: PyTree, *, input: PyTree = None
    ) -> FilterState:
        """Filters the next observation. The state carries the key."""
        self.check_state(state)
        advance = scan.next_state if tangents_of(state) is None else tangents.next_state
        return self._online(advance, model, y, input, state)

    def check_state(self, state: FilterState) -> None:
        if not isinstance(state, FilterState):
            raise TypeError(f"`state` must come from `init` or `step`, not be a {type(state)}.")
        if not isinstance(belief_of(state), self._belief_type):
            raise ValueError(f"This state was not made by a {type(self).__name__}.")

    def _check_run(self, model: StateSpaceModel, series: Series) -> None:
        """Raises if a whole history would be too large."""

    @eqx.filter_jit
    def _run(
        self, model: StateSpaceModel, series: Series, key: PRNGKeyArray, summary: Summary
    ) -> PyTree:
        def record(belief: Belief, extra: PyTree) -> PyTree:
            law = belief.filtered()
            return getattr(belief, "ess", None), summary(law) if summary else law

        if summary is None:
            self._check_run(model, series)
        state, increments, (ess, kept) = scan.trace(self, model, series, key, record)
        plan = self.plan(model, Tick.first(model, series))
        outcome = {
            "log_likelihood": state.log_likelihood,
            "log_likelihood_increments": increments,
            "ess": ess,
            "failed_at": state.failed_at,
            "summary": kept if summary else None,
            "state": state,
            "gradient": plan.estimator if plan.is_usable else None,
        }
        found = outcome if summary else vars(kept) | outcome
        names = [field.name for field in dataclasses.fields(self._result_type)]
        return self._result_type(**{name: found.get(name) for name in names})

    @key_reuse.exempt
    def _online(
        self,
        advance: Callable[..., FilterState],
        model: StateSpaceModel,
        y: Raw,
        input: Raw,
        state: FilterState | PRNGKeyArray,
    ) -> FilterState:
        check_model(model)
        previous = state if isinstance(state, FilterState) else None
        step = previous and functools.partial(stream.next_step, previous)
        row, headers = intake.row_for(model, y, input, stream.headers_of(previous), step)
        new = advance(self, model, row, stream.plain(previous) if previous else state)
        failures.report_step(model, row, new)
        return stream.after_row(new, previous, headers, y, input)


def check_filter(pf: object) -> None:
    if not isinstance(pf, AbstractFilter):
        raise TypeError(f"`pf` must be a filter, such as jaxpf.ParticleFilter(1000), not {pf!r}.")


def prepare(
    pf: AbstractFilter, model: StateSpaceModel, ys: Raw, key: Key, inputs: Raw, axes: int = 1
) -> tuple[PRNGKeyArray, Series]:
    """Checks and cleans what a user passed to a verb."""
    check_model(model)
    series = intake.series_for(model, ys, inputs, axes)
    return key_for(pf, key), series


def key_for(pf: AbstractFilter, key: Key) -> PRNGKeyArray:
    return jax.random.key(0) if key is None and not pf.is_random else prng.as_key(key)
