"""The methods that all filters share, and the one scan behind them."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxpf import _data, _parameters, _random, _tree
from jaxpf._model import StateSpaceModel, Step, check_model
from jaxpf.filters import _faults, _state
from jaxpf.filters._differentiate import Mode, differentiable
from jaxpf.filters._scan import checkpointed_scan
from jaxpf.filters._state import FilterState


class Tick(NamedTuple):
    """All that one step is given, besides the model and the previous belief."""

    y: PyTree
    step: Step
    words: UInt32[Array, "2"]
    is_padding: Bool[Array, ""]
    plan: Any
    """How to differentiate, from `_plan`. `None` when nobody does."""


class Trace(NamedTuple):
    """A whole run: the final state, and what was recorded at each step."""

    state: FilterState
    increments: Float[Array, " time"]
    records: PyTree


Recorder = Callable[[Any, Any], PyTree]


class AbstractFilter(eqx.Module):
    """A filter holds settings and no data. Every verb takes any filter that makes sense."""

    _belief_type: ClassVar[type]

    def log_likelihood(
        self,
        model: StateSpaceModel,
        ys: PyTree,
        *,
        key: PRNGKeyArray | None = None,
        inputs: PyTree = None,
    ) -> Float[Array, ""]:
        """`log p(ys)`, in memory that does not grow with the length of the series.

        If the filter fails, this is `-inf` or NaN, its gradient is 0, and a bare call warns.
        """
        key, ys, inputs = self._prepare(model, ys, key, inputs)
        value, failed_at = checked_log_likelihood(self, model, ys, inputs, key)
        _faults.report(model, ys, inputs, value, failed_at)
        return value

    def run(
        self,
        model: StateSpaceModel,
        ys: PyTree,
        *,
        key: PRNGKeyArray | None = None,
        inputs: PyTree = None,
        summary: Callable[[Any], PyTree] | None = None,
    ) -> Any:
        """Filters the series, and keeps the law of the state at every step.

        Args:
            summary: keep only `summary(filtered)` for each step, as `result.summary`. For example,
                `lambda filtered: filtered.mean()`.
        """
        key, ys, inputs = self._prepare(model, ys, key, inputs)
        result = _run(self, model, ys, inputs, key, summary)
        _faults.report(model, ys, inputs, result.log_likelihood, result.failed_at)
        return result

    def init(
        self,
        model: StateSpaceModel,
        y: PyTree,
        *,
        key: PRNGKeyArray | None = None,
        input: PyTree = None,
    ) -> FilterState:
        """Filters the first observation. With `step`, it gives what `run` gives for this key."""
        return self._online(model, None, y, input, self._key(key))

    def step(
        self, model: StateSpaceModel, state: FilterState, y: PyTree, *, input: PyTree = None
    ) -> FilterState:
        """Filters the next observation. The state carries the key."""
        self._check_state(state)
        return self._online(model, state, y, input, None)

    @abc.abstractmethod
    def _advance(self, model: Any, belief: Any, tick: Tick) -> tuple[Any, Float[Array, ""], Any]:
        """One step: the new belief, the log-likelihood increment, and what a smoother may need.

        `belief` is `None` at the first step. A belief has a method `filtered()`.
        """

    @abc.abstractmethod
    def _result(self, model: Any, ys: PyTree, inputs: PyTree, key: Any, summary: Any) -> Any:
        """What `run` returns, from a call of `trace`."""

    def _plan(self, model: Any, y: PyTree, step: Step, mode: Mode) -> Any:
        """How to differentiate this model: an object with `guard` and `guard_output`, or `None`."""
        return None

    @property
    def _is_random(self) -> bool:
        return True

    @property
    def _chunk(self) -> int | None:
        """How many members of a batch to run at a time on a CPU, or `None` for all."""
        return None

    def _check_state(self, state: Any) -> None:
        if not isinstance(state, FilterState):
            raise TypeError(f"`state` must come from `init` or `step`, not be a {type(state)}.")
        if not isinstance(state._belief, self._belief_type):
            raise ValueError(f"This state was not made by a {type(self).__name__}.")

    def _key(self, key: PRNGKeyArray | None) -> PRNGKeyArray:
        if key is None and not self._is_random:
            return jax.random.key(0)
        return _random.as_key(key)

    def _prepare(
        self, model: Any, ys: Any, key: Any, inputs: Any, axes: int = 1
    ) -> tuple[PRNGKeyArray, PyTree, PyTree]:
        """Checks and cleans what a user passed to a verb."""
        check_model(model)
        clean, inputs = _data.as_series(ys, inputs, axes)
        _faults.check_counts(model, ys, (clean, inputs), axes)
        return self._key(key), clean, inputs

    def _online(self, model: Any, state: Any, y: Any, input: Any, key: Any) -> FilterState:
        check_model(model)
        clean, input = _data.as_arrays(y, "y"), _data.as_arrays(input, "input")
        if not jax.tree.leaves(clean):
            raise ValueError("`y` is empty. If it is missing, pass NaN in an observation's shape.")
        _faults.check_counts(model, y, (clean, input), 0)
        new = _step(self, model, state, clean, input, key)
        _faults.report_step(model, clean, input, new)
        return new


def check_filter(pf: Any) -> None:
    if not isinstance(pf, AbstractFilter):
        raise TypeError(f"`pf` must be a filter, such as jaxpf.ParticleFilter(1000), not {pf!r}.")


@eqx.filter_jit
def checked_log_likelihood(
    pf: AbstractFilter, model: Any, ys: PyTree, inputs: PyTree, key: PRNGKeyArray
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The log-likelihood and `failed_at`, for arguments that `_prepare` has seen."""

    def evaluate(mode: Mode, *args: Any) -> tuple[Float[Array, ""], Int[Array, ""]]:
        state = _filter(None, mode, *args).state
        return state.log_likelihood, state.failed_at

    args = (pf, model, ys, inputs, _random.key_words(key))
    return differentiable(evaluate, args, is_scalar=True, chunk=pf._chunk)


def trace(
    pf: AbstractFilter, model: Any, ys: PyTree, inputs: PyTree, key: PRNGKeyArray, record: Recorder
) -> Trace:
    """Runs the filter, and keeps `record(belief, extra)` for every step."""

    def evaluate(mode: Mode, *args: Any) -> tuple[Trace, Int[Array, ""]]:
        out = _filter(record, mode, *args)
        return out, out.state.failed_at

    args = (pf, model, ys, inputs, _random.key_words(key))
    return differentiable(evaluate, args, is_scalar=False, chunk=pf._chunk)[0]


@eqx.filter_jit
def final_state(pf: AbstractFilter, model: Any, ys: Any, inputs: Any, key: Any) -> FilterState:
    return trace(pf, model, ys, inputs, key, lambda belief, extra: None).state


@eqx.filter_jit
def _run(pf: AbstractFilter, model: Any, ys: Any, inputs: Any, key: Any, summary: Any) -> Any:
    return pf._result(model, ys, inputs, key, summary)


@eqx.filter_jit
def _step(pf: AbstractFilter, model: Any, state: Any, y: Any, input: Any, key: Any) -> FilterState:
    if state is None:
        state = _state.before_start(_random.key_words(key), y, model.observation_memory)
    state, y = _state.with_matching_memory(state, y)

    def evaluate(mode: Mode, pf: Any, model: Any, state: Any, y: Any, input: Any) -> Any:
        plan, (pf, model, y, input) = _ready(mode, pf, model, y, input, state, (y, input))
        new, _ = _advance(pf, plan, model, state, (y, input, jnp.array(False)), check=True)
        return _guard_output(plan, new), new.failed_at

    args = (pf, model, state, y, input)
    return differentiable(evaluate, args, is_scalar=False, chunk=pf._chunk)[0]


def _filter(
    record: Recorder | None, mode: Mode, pf: Any, model: Any, ys: Any, inputs: Any, words: Any
) -> Trace:
    first_row = _tree.index((ys, inputs), 0)
    state = _state.before_start(words, first_row[0], model.observation_memory)
    plan, (pf, model, ys, inputs) = _ready(mode, pf, model, ys, inputs, state, first_row)
    last_seen = _data.last_observed(ys)

    def body(state: FilterState, row: Any, check: bool = False) -> tuple[FilterState, PyTree]:
        y, input, is_padding = row[0], row[1], state.t >= last_seen.astype(state.t.dtype)
        own_model = model
        if mode == "reverse":
            # Padding may hold anything, and a zero cotangent times NaN is NaN.
            is_junk = is_padding & (record is None or _tree.any_nan((input, state._belief)))
            own_model, belief = _tree.differentiate_if(~is_junk, (model, state._belief))
            state = _state.with_belief(state, belief)
        state, extra = _advance(pf, plan, own_model, state, (y, input, is_padding), check)
        kept = record and (state.log_likelihood_increment, record(state._belief, extra))
        return state, kept or (None, None)

    state, first = body(state, _tree.index((ys, inputs), 0), check=True)
    if mode == "reverse":
        state, rest = checkpointed_scan(body, state, _tree.index((ys, inputs), slice(1, None)))
        kept: Any = _tree.prepend(first, rest)
    else:
        # Indexing and writing in place, where slicing off the first row would copy the history.
        def in_place(carry: tuple[FilterState, PyTree], _: None) -> tuple[Any, None]:
            state, new = body(carry[0], _tree.index((ys, inputs), carry[0].t + 1))
            return (state, _tree.put(carry[1], state.t, new)), None

        carry = state, _tree.repeat(first, _tree.length(ys))
        (state, kept), _ = lax.scan(in_place, carry, length=_tree.length(ys) - 1)
    return _guard_output(plan, Trace(state, *kept))


def _advance(
    pf: AbstractFilter, plan: Any, model: Any, state: FilterState, row: Any, check: bool
) -> tuple[FilterState, Any]:
    y, input, is_padding = row
    tick = Tick(y, _state.next_step(state, input), state._words, is_padding, plan)
    belief, increment, extra = pf._advance(model, state._belief, tick)
    if check:
        # A traced parameter outside its constraint cannot raise, so it fails the run.
        belief, increment = _tree.nan_unless(_parameters.is_valid(model), (belief, increment))
    return _state.after(state, y, belief, increment), extra


def _ready(
    mode: Mode, pf: Any, model: Any, ys: Any, inputs: Any, state: FilterState, row: Any
) -> tuple[Any, tuple[Any, ...]]:
    """The plan for this mode, and the arguments with its refusals attached."""
    args = (pf, _parameters.hold_frozen(model), ys, inputs)
    y, input = row
    plan = None if mode == "value" else pf._plan(model, y, _state.next_step(state, input), mode)
    return plan, args if plan is None else plan.guard(*args)


def _guard_output(plan: Any, out: Any) -> Any:
    return out if plan is None else plan.guard_output(out)
