"""What a filter is: one method to write, and the methods that every verb calls."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._data import intake, result_labels
from jaxpf._data.tables import Raw
from jaxpf._differentiation import called_on
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model import frames
from jaxpf._model.series import Series
from jaxpf._model.state_space import Observation, StateSpaceModel, Step, all_steps, check_model
from jaxpf.filters._shared import (
    failures,
    particle_smoother,
    passes,
    scan,
    stream,
    tangents,
)
from jaxpf.filters._shared.arguments import Key, already_checked, checked_arguments, key_for
from jaxpf.filters._shared.passes import Summary, nothing
from jaxpf.filters._shared.recursion import Smoother, as_filtered, recursion_of
from jaxpf.filters._shared.state import FilterState, tangents_of, with_key
from jaxpf.filters._shared.summands import Summand
from jaxpf.smoothing import AbstractSmoother


class AbstractFilter(eqx.Module):
    """A filter holds settings and no data. Subclass it and write `update`, and every verb takes it.

    The verbs use only the methods below, and three attributes. Set `is_random = False` if the
    filter needs no key. `fit` and `smc2` may raise a field `num_particles`, if there is one, and a
    field `max_bytes` bounds what a verb stores.
    """

    is_random: ClassVar[bool] = True
    _caveat: ClassVar[str] = ""
    """What a verb's result is to say of an approximate likelihood."""
    __setstate__ = trees.unpickle

    def update(
        self, model: StateSpaceModel, belief: Any, y: Observation, step: Step, key: PRNGKeyArray
    ) -> tuple[Any, Float[Array, ""], PyTree]:
        """Takes in one observation, which is NaN where it is missing. JAX differentiates this.

        Args:
            belief: what the last call returned, or `None` at the first step.
            key: a new one at each step.

        Returns:
            The new belief, `log p(y | earlier ys)`, and any `info` for a smoother, or `None`. A
            belief is a `WeightedSample`, a `GaussianLaw`, or a pytree whose method `filtered` gives
            one. An `info` that holds an index for each particle is taken for their ancestors.
        """
        raise TypeError(
            f"{type(self).__name__} lacks the method `update(model, belief, y, step, key)`, which "
            "this call needs. See AbstractFilter.update."
        )

    def prepare(self, model: StateSpaceModel, ys: PyTree, steps: Step, key: PRNGKeyArray) -> Self:
        """The filter to run on this series, for one that looks at all the data before it starts.

        A filter that overrides this cannot go on from a state, and so does not serve `smc2`.

        Args:
            steps: with a leading axis of time.
            key: independent of those that `update` gets.
        """
        return self

    @verb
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
        key, series = checked_arguments(self, model, ys, key, inputs)
        pf = prepared(self, model, series, key)
        with called_on(self, model, series, key):
            value, failed_at = scan.log_likelihood(recursion_of(pf), model, series, key)
        pf._report(model, series, key, value, failed_at)  # noqa: SLF001
        return value

    @verb
    def run(
        self,
        model: StateSpaceModel,
        ys: PyTree,
        *,
        key: Key = None,
        inputs: PyTree = None,
        summary: Summary = None,
        state: FilterState | None = None,
    ) -> Any:
        """Filters the series, and keeps the law of the state at every step.

        Args:
            summary: keep only `summary(filtered)` for each step, as `result.summary`. For example,
                `lambda filtered: filtered.mean()`.
            state: go on from this, with `ys` the observations that follow it. It carries the key,
                which `key` would replace.
        """
        if state is None:
            start, series = checked_arguments(self, model, ys, key, inputs)
            pf = prepared(self, model, series, start)
        else:
            pf, start = self, _resumable(self, state, key)
            check_model(model)
            earlier = stream.headers_of(state), state.t + 1
            series = intake.series_for(as_filtered(self, model), ys, inputs, 1, *earlier)
        with called_on(pf, model, series, start):
            result = passes.run(pf, model, series, start, summary)
        pf._report(model, series, start, result.log_likelihood, result.failed_at)
        last = stream.after_series(result.state, state, ys, inputs)
        result = result if last is result.state else dataclasses.replace(result, state=last)
        return _with_times(result, ys, inputs, state)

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
        check_state(self, state)
        advance = scan.next_state if tangents_of(state) is None else tangents.next_state
        return self._online(advance, model, y, input, state)

    @verb
    def smooth(
        self,
        model: StateSpaceModel,
        ys: PyTree,
        *,
        key: Key = None,
        inputs: PyTree = None,
        method: AbstractSmoother | None = None,
    ) -> Any:
        """What `jaxpf.smooth` calls. By default it chooses among the filter's particles.

        For a `GaussianLaw` those are 1,000 draws. With your own `update` it has no gradient.
        """
        if not isinstance(method, AbstractSmoother | None):
            raise TypeError(f"`method` must be like jaxpf.smoothing.Genealogy(), not {method!r}.")
        self._check_method(method)
        key, series = checked_arguments(
            self, model, ys, prng.as_key(key) if method else key, inputs
        )
        pf = prepared(self, model, series, key)
        result = passes.smooth(pf, model, series, key, method)
        pf._report(model, series, key, result.log_likelihood, result.failed_at)  # noqa: SLF001
        particle_smoother.report_lost_paths(result)
        return _with_times(result, ys, inputs)

    def _filtering(self) -> "AbstractFilter":
        """One whose beliefs are the filtered laws, if this one's look ahead."""
        return self

    def _report(
        self,
        model: StateSpaceModel,
        series: Series,
        start: FilterState | PRNGKeyArray,
        value: Float[Array, ""],
        failed_at: Array,
    ) -> None:
        if failures.is_nan(value):
            y = trees.index(series.ys, 0)
            self._check_failure(
                model, y, lambda: passes.run(self, model, series, start, nothing).state
            )
        earlier = start if isinstance(start, FilterState) else None
        failures.report(as_filtered(self, model), series, value, failed_at, earlier)

    def _check_failure(
        self, model: StateSpaceModel, y: PyTree, last: Callable[[], FilterState]
    ) -> None:
        """Raises if a bare run gave NaN for a reason of this filter's own, as its end shows."""

    def _check_method(self, method: Smoother) -> None:
        """Raises if this filter cannot smooth by that method."""

    def _smoothed(
        self,
        model: StateSpaceModel,
        series: Series,
        key: PRNGKeyArray,
        method: Smoother,
        method_key: PRNGKeyArray,
    ) -> PyTree:
        return particle_smoother.smoothed(self, model, series, key, method, method_key)

    @verb
    def _online(
        self,
        advance: Callable[..., FilterState],
        model: StateSpaceModel,
        y: Raw,
        input: Raw,
        state: FilterState | PRNGKeyArray,
    ) -> FilterState:
        check_model(model)
        _check_online(self)
        if (row := already_checked(y, input)) is not None:
            return advance(recursion_of(self), model, row, state)
        previous = state if isinstance(state, FilterState) else None
        step = previous and functools.partial(stream.next_step, previous)
        seen = as_filtered(self, model)
        row, headers = intake.row_for(seen, y, input, stream.headers_of(previous), step)
        new = advance(recursion_of(self), model, row, stream.plain(previous) if previous else state)
        if failures.is_nan(new.log_likelihood_increment):
            self._check_failure(model, row.ys, lambda: new)
        failures.report_step(seen, row, new)
        return stream.after_row(new, previous, headers, y, input)


def check_filter(pf: object) -> None:
    if not isinstance(pf, AbstractFilter):
        raise TypeError(f"`pf` must be a filter, such as jaxpf.ParticleFilter(1000), not {pf!r}.")


def caveat_of(pf: AbstractFilter) -> str:
    return pf._caveat  # noqa: SLF001


def check_state(pf: AbstractFilter, state: FilterState) -> None:
    if not isinstance(state, FilterState):
        raise TypeError(
            f"`state` must come from `init`, `step` or a result's `state`, not be a {type(state)}."
        )
    recursion_of(pf).check_belief(state.belief)


def is_as_inherited(pf: AbstractFilter, method: str) -> bool:
    """Whether that method does no more than scan the filter's own step."""
    return all(
        getattr(type(pf), name) is getattr(AbstractFilter, name) for name in (method, "prepare")
    )


def preparing_key(key: PRNGKeyArray) -> PRNGKeyArray:
    return jax.random.fold_in(prng.derived_key(key), passes.PREPARING_FOLD)


def prepared(
    pf: AbstractFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray
) -> AbstractFilter:
    if type(pf).prepare is AbstractFilter.prepare:
        return pf
    own_key = preparing_key(key)
    if not isinstance(
        ready := pf.prepare(model, series.ys, all_steps(model, series), own_key), AbstractFilter
    ):
        raise TypeError(f"{type(pf).__name__}.prepare must return a filter, not {ready!r}.")
    return ready


def _with_times(result: Any, ys: Raw, inputs: Raw, earlier: FilterState | None = None) -> Any:
    if trees.is_traced(result.log_likelihood):
        return result
    times = result_labels.times_of(ys, inputs)
    if times is None and earlier is not None:
        times = int(earlier.t) + 1 + np.arange(len(result.log_likelihood_increments))
    return frames.labelled(result, frames.Labels(times))


def _check_online(pf: AbstractFilter) -> None:
    if type(pf).prepare is not AbstractFilter.prepare:
        raise TypeError(
            f"{type(pf).__name__}.prepare needs a whole series, so this filter lacks `init` and "
            "`step`, and cannot go on from a state."
        )


def _resumable(pf: AbstractFilter, state: FilterState, key: Key) -> FilterState:
    check_state(pf, state)
    _check_online(pf)
    if tangents_of(state) is not None:
        raise ValueError("This state carries a score or a sum, which only `step` takes on.")
    state = stream.plain(state)
    return state if key is None else with_key(state, prng.mixed_key_data(key))
