"""The one scan, which takes any filter's recursion through a series."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._differentiation import Derivatives, Mode, Plan, differentiable
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.speed import switch
from jaxpf._model import parameters
from jaxpf._model.conditionals import example_particle
from jaxpf._model.series import Series, last_observed
from jaxpf._model.state_space import StateSpaceModel, Step, first_step
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import state as states
from jaxpf.filters._shared.beliefs import Belief
from jaxpf.filters._shared.recursion import Recursion, Smoother, as_shown
from jaxpf.filters._shared.state import FilterState

# Enough particles to keep the cores busy, and few enough to stay in the cache.
_PARTICLES_IN_CHUNK = 2**16
_MIN_CHUNK = 4
# Of particles. That fills an accelerator, and leaves room for all that a step makes of them.
_BYTES_IN_BATCH = 2**26
# Fewer particles are not worth a trace of the model to find their size.
_MANY_PARTICLES = 10**6
# Besides a particle and its parent, a step holds two weights, an ancestor and a running sum.
_BYTES_OF_BOOKKEEPING = 16

Recorder = Callable[[Belief, PyTree], PyTree] | None


class Trace(NamedTuple):
    """A whole run: the final state, and what was recorded at each step."""

    state: FilterState
    increments: Float[Array, " time"]
    records: PyTree


@eqx.filter_jit
def log_likelihood(
    pf: Recursion, model: StateSpaceModel, series: Series, key: PRNGKeyArray
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The log-likelihood and `failed_at`, for arguments that have been checked."""
    return _whole(pf, model, series, prng.mixed_key_data(key), None, None)


def trace(
    pf: Recursion,
    model: StateSpaceModel,
    series: Series,
    start: FilterState | PRNGKeyArray,
    record: Recorder,
    smoother: Smoother = None,
) -> Trace:
    """Runs the filter from a key or a state, and keeps `record(belief, extra)` for every step.

    Args:
        smoother: one whose derivatives are to be right, if they are taken.
    """
    origin = start if isinstance(start, FilterState) else prng.mixed_key_data(start)
    return _whole(pf, model, series, origin, record, smoother)[0]


@eqx.filter_jit
def next_state(
    pf: Recursion, model: StateSpaceModel, row: Series, state: FilterState | PRNGKeyArray
) -> FilterState:
    """Filters one observation, from the state before it or, at the start, from a key."""
    state, row = ready(model, row, state)
    args = (pf, model, row, state)
    return differentiable(_single, args, is_scalar=False, chunk=chunk_size(pf))[0]


def ready(
    model: StateSpaceModel, row: Series, state: FilterState | PRNGKeyArray
) -> tuple[FilterState, Series]:
    """A state and a row for `one_step`."""
    if not isinstance(state, FilterState):
        state = states.before_start(prng.mixed_key_data(state), row.ys, model.observation_memory)
    state, y = states.with_matching_memory(state, row.ys)
    return state, Series(y, row.inputs)


def one_step(
    mode: Mode, plan: Plan, pf: Recursion, model: StateSpaceModel, row: Series, state: FilterState
) -> FilterState:
    plan, pf, model, row = plan.guard(pf, model, row)
    tick, derivatives = states.next_tick(state, row), Derivatives(mode, plan)
    if state.belief is None:
        _check_particles(pf, model, tick.step)
        state, _ = _early(pf, model, state, row, derivatives)
    belief, increment, _ = pf.advance(model, state.belief, tick, derivatives)
    state = states.after(state, row.ys, *_fail_if_invalid(model, (belief, increment)))
    return plan.guard_output(state)


def chunk_size(pf: object) -> int | None:
    """How many members of a batch to run at a time on a CPU, or `None` for all."""
    if not hasattr(pf, "resampler"):
        return None
    chunk = _PARTICLES_IN_CHUNK // getattr(pf, "num_particles", 1)
    return chunk if chunk >= _MIN_CHUNK else 1


def runs_in_batch(pf: object, model: StateSpaceModel, series: Series) -> int:
    """How many independent runs an accelerator may take at once."""
    if not switch.is_accelerator():
        return 1
    particle = jax.eval_shape(lambda: example_particle(model, first_step(model, series)))
    each = trees.num_bytes(particle)
    # A Kalman filter keeps a covariance, and a twisted one makes matrices as large.
    size = max(getattr(pf, "num_particles", 0), each)
    return max(_BYTES_IN_BATCH // (size * (each + _BYTES_OF_BOOKKEEPING)), 1)


def _whole(
    pf: Recursion,
    model: StateSpaceModel,
    series: Series,
    origin: FilterState | KeyData,
    record: Recorder,
    smoother: Smoother,
) -> tuple[PyTree, Int[Array, ""]]:
    return differentiable(
        _series,
        (pf, model, series, origin, record, smoother),
        is_scalar=record is None,
        chunk=chunk_size(pf),
        may_store=lambda pf, model, series, *_: pf.may_store(model, first_step(model, series)),
    )


def _series(
    mode: Mode,
    pf: Recursion,
    model: StateSpaceModel,
    series: Series,
    origin: FilterState | KeyData,
    record: Recorder,
    smoother: Smoother,
) -> tuple[PyTree, Int[Array, ""]]:
    """The trace, or with nothing to record the log-likelihood, and `failed_at`."""
    _check_particles(pf, model, first_step(model, series))
    if isinstance(origin, FilterState):
        start, ys = states.with_matching_memory(origin, series.ys, has_time=True)
        series = series._replace(ys=ys)
    else:
        start = states.before_start(origin, trees.index(series.ys, 0), model.observation_memory)
    plan = (
        Plan() if mode == "value" else pf.plan(model, Tick.first(model, series), smoother=smoother)
    )
    plan, pf, model, series = plan.guard(pf, model, series)
    last_seen = last_observed(series.ys)
    if isinstance(origin, FilterState):
        plan = dataclasses.replace(plan, start=origin.t.astype(int))
        last_seen += origin.t.astype(int) + 1

    def step(
        derivatives: Derivatives,
        given: PyTree,
        state: FilterState,
        row: Series,
        known: PyTree = None,
    ) -> tuple[FilterState, PyTree]:
        (pf, model), belief = given, state.belief
        tick = states.next_tick(state, row, state.t >= last_seen.astype(state.t.dtype))
        is_unused = tick.is_padding & (record is None or trees.any_nan((row.inputs, belief)))
        derivatives, model, belief = derivatives.gated(
            model, belief, is_unused, state.failed_at >= 0
        )
        derivatives = derivatives._replace(known=known and (known[0].belief, known[1]))
        new, increment, extra = pf.advance(model, belief, tick, derivatives)
        if belief is None:
            new, increment = _fail_if_invalid(model, (new, increment))
        return states.after(state, tick.y, new, increment), extra

    def keep(state: FilterState, extra: PyTree) -> PyTree:
        return record and (
            state.log_likelihood_increment,
            record(as_shown(state.belief), extra),
        )

    derivatives, first_row = Derivatives(mode, plan), trees.index(series, 0)
    start, extra = _early(pf, model, start, first_row, derivatives)
    is_early = start.belief is not None and not isinstance(origin, FilterState)
    first = (start, extra) if is_early else step(derivatives, (pf, model), start, first_row)
    state, kept = derivatives.scan(step, (pf, model), keep, first, series, is_early=is_early)
    out = state.log_likelihood if record is None else Trace(as_shown(state), *kept)
    return plan.guard_output(out), state.failed_at


def _single(
    mode: Mode, pf: Recursion, model: StateSpaceModel, row: Series, state: FilterState
) -> tuple[FilterState, Int[Array, ""]]:
    tick = states.next_tick(state, row)
    plan = Plan() if mode == "value" else pf.plan(model, tick, is_online=True)
    state = one_step(mode, plan, pf, model, row, state)
    return as_shown(state), state.failed_at


def _check_particles(pf: Recursion, model: StateSpaceModel, step: Step) -> None:
    if (size := getattr(pf, "num_particles", 0)) >= _MANY_PARTICLES:
        each = trees.num_bytes(example_particle(model, step))
        _errors.check_arrays("num_particles", size, 2 * each + _BYTES_OF_BOOKKEEPING)


def _early(
    pf: Recursion, model: StateSpaceModel, start: FilterState, row: Series, derivatives: Derivatives
) -> tuple[FilterState, PyTree]:
    is_new = start.belief is None
    found = is_new and pf.early_belief(model, states.next_tick(start, row), derivatives)
    belief, extra = found or (start.belief, None)
    return states.with_belief(start, _fail_if_invalid(model, belief)), extra


def _fail_if_invalid(model: StateSpaceModel, tree: PyTree) -> PyTree:
    """A traced parameter outside its constraint cannot raise, so it fails the run."""
    return trees.nan_unless(parameters.is_valid(model), tree)
