"""A step that carries its own derivatives, and so gives scores and smoothed sums as it goes.

Beside the belief go its slopes in each parameter, and forward mode takes them one step on. The
slope of the step's increment is the observation's score. If the parameters have changed meanwhile,
it is the score of recursive maximum likelihood.

A smoothed sum is a score too. Multiply each transition's density by `exp(tilt × summand)`: at
`tilt = 0`, the log-likelihood's slope is the summands' total, given all the data.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._differentiation import Plan
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.vectorise import columns
from jaxpf._model import parameters
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, model_name
from jaxpf.filters._shared import scan, summands
from jaxpf.filters._shared import state as states
from jaxpf.filters._shared.recursion import Recursion
from jaxpf.filters._shared.results import max_bytes_of
from jaxpf.filters._shared.state import FilterState, Tangents
from jaxpf.filters._shared.summands import Summand

_NO_DERIVATIVE = (
    "A state made with `score` or `summand` carries its own derivatives, and cannot be "
    "differentiated again. Read state.score, and take it through `constrain` with jax.vjp."
)
_ONLY_REVERSE = (
    "A score is carried in forward mode, which a custom_vjp does not have. Give diffrax "
    "adjoint=diffrax.ForwardMode(), or write the rule as a custom_jvp."
)


class _Point(NamedTuple):
    """What the slopes are taken in."""

    parameters: list[Array]
    """Those that are not frozen, or none if no score is wanted."""
    tilts: PyTree
    """Zeros, shaped like a summand."""


Advance = Callable[[_Point, FilterState], FilterState]


@eqx.filter_jit
def first_state(
    pf: Recursion,
    model: StateSpaceModel,
    row: Series,
    key: PRNGKeyArray,
    has_score: bool,
    summand: Summand | None,
) -> FilterState:
    model, row = autodiff.refuse_derivative((model, row), _NO_DERIVATIVE)
    start, row = scan.ready(model, row, key)
    tilts = None if summand is None else summands.zeros(summand, pf, model, start, row)
    point = _Point(_free(model) if has_score else [], tilts)
    if has_score and not point.parameters:
        raise ValueError(
            f"{model_name(model)} has no score, as it has no parameter that is not frozen. Declare "
            "one with jaxpf.parameter()."
        )
    advance = _stepper(pf, model, row, start, summand)
    is_moved = _moved_leaves(advance, point, start)
    first, slopes = _pushed(advance, point, start, {}, is_moved)
    _errors.check_size(
        f"Carrying {len(ravel_pytree(point)[0]):,} derivatives of the filter",
        trees.num_bytes(slopes),
        max_bytes_of(pf),
        "Use fewer particles, or freeze some parameters.",
    )
    return _with_results(model, point, first, slopes, summand)


@eqx.filter_jit
def next_state(
    pf: Recursion, model: StateSpaceModel, row: Series, state: FilterState
) -> FilterState:
    model, row, state = autodiff.refuse_derivative((model, row, state), _NO_DERIVATIVE)
    carried = states.tangents_of(state)
    assert carried is not None
    _check_same_parameters(model, carried)
    state, row = scan.ready(model, row, states.with_tangents(state, None))
    tilts = jax.tree.map(jnp.zeros_like, carried.smoothed_sum)
    point = _Point([] if carried.score is None else _free(model), tilts)
    advance = _stepper(pf, model, row, state, carried.summand)
    new, slopes = _pushed(advance, point, state, carried.slopes, list(carried.slopes))
    return _with_results(model, point, new, slopes, carried.summand)


def _stepper(
    pf: Recursion,
    model: StateSpaceModel,
    row: Series,
    state: FilterState,
    summand: Summand | None,
) -> Advance:
    # The plan of a whole run, since this state has room for a window.
    plan = pf.plan(model, states.next_tick(state, row))

    def step(plan: Plan, point: _Point, state: FilterState) -> FilterState:
        moved = _with_free(model, point.parameters)
        try:
            return columns.joined(scan.one_step("forward", plan, pf, moved, row, state))
        except TypeError as error:
            plain = jax.make_jaxpr(lambda: scan.one_step("value", Plan(), pf, model, row, state))()
            if "custom_vjp_call" in jaxprs.primitives_in(plain):
                error.add_note(_ONLY_REVERSE)
            raise

    if summand is None:
        return functools.partial(step, plan)

    def tilted_step(point: _Point, state: FilterState) -> FilterState:
        tick = states.next_tick(state, row)
        tilt = functools.partial(summands.tilted, summand, point.tilts, tick)
        new = step(dataclasses.replace(plan, tilt=tilt), point, state)
        # A missing observation's increment is set to 0, but its step still has a term.
        is_blank = tick.guided_by(getattr(pf, "proposal", None)).is_blank
        unbooked = jnp.where(is_blank, new.belief.log_total, 0)
        return states.with_added(new, autodiff.derivative_of(unbooked))

    return tilted_step


def _pushed(
    advance: Advance, point: _Point, state: FilterState, slopes: dict[str, Array], wanted: list[str]
) -> tuple[FilterState, dict[str, Array]]:
    """The next state, and the slopes of the wanted leaves, given those of this one's."""
    flat, unflatten = ravel_pytree(point)

    def step(flat: Array, moving: dict[str, Array]) -> tuple[dict[str, Array], FilterState]:
        given = jax.tree.map_with_path(lambda path, x: moving.get(_name(path), x), state)
        new = advance(unflatten(flat), given)
        return _leaves(new, wanted), new

    def along(direction: Array, slopes: dict[str, Array]) -> tuple[FilterState, dict[str, Array]]:
        primals = flat, _leaves(state, list(slopes))
        _, slopes, new = jax.jvp(step, primals, (direction, slopes), has_aux=True)
        return new, slopes

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(flat), dtype=flat.dtype), slopes)


def _moved_leaves(advance: Advance, point: _Point, start: FilterState) -> list[str]:
    """The leaves that some step gives a slope.

    The others must not carry zeros: a held count of 0 may well meet an infinite slope.
    """
    found = {*states.SUMS}

    @jax.custom_jvp
    def note(state: FilterState) -> FilterState:
        return state

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        slopes = jax.tree.leaves_with_path(tangents[0])
        found.update(_name(path) for path, x in slopes if not isinstance(x, SymbolicZero))
        return primals[0], tangents[0]

    def run(point: _Point) -> FilterState:
        first = advance(point, start)
        return note(jax.lax.scan(lambda s, _: (advance(point, s), None), first, length=2)[0])

    note.defjvp(rule, symbolic_zeros=True)
    jax.eval_shape(lambda: jax.jvp(run, (point,), (point,))[0])
    return sorted(found)


def _with_results(
    model: StateSpaceModel,
    point: _Point,
    state: FilterState,
    slopes: dict[str, Array],
    summand: Summand | None,
) -> FilterState:
    def unflatten(flat: Float[Array, " directions"]) -> _Point:
        like, undo = ravel_pytree(point)
        return undo(flat.astype(like.dtype))

    increment, total, lost_digits = (slopes[name] for name in states.SUMS)
    is_sound, score = state.failed_at < 0, None
    if point.parameters:
        zeros = jax.tree.map(jnp.zeros_like, eqx.filter(model, eqx.is_inexact_array))
        score = _with_free(zeros, unflatten(jnp.where(is_sound, increment, 0)).parameters)
    smoothed_sum = unflatten(jnp.where(is_sound, total - lost_digits, jnp.nan)).tilts
    tangents = Tangents(slopes=slopes, score=score, smoothed_sum=smoothed_sum, summand=summand)
    return states.with_tangents(state, tangents)


def _check_same_parameters(model: StateSpaceModel, carried: Tangents) -> None:
    def described(tree: PyTree) -> str:
        pairs = parameters.declared(tree)
        return ", ".join(f"{d.name}{list(x.shape) or ''}" for d, x in pairs if not d.frozen)

    if carried.score is not None and described(carried.score) != described(model):
        raise ValueError(
            f"This state carries the score in {described(carried.score)}, but the parameters of "
            f"{model_name(model)} are {described(model)}. Start again with `init`."
        )


def _free(model: StateSpaceModel) -> list[Array]:
    return [leaf for d, leaf in parameters.declared(model) if not d.frozen]


def _with_free(model: StateSpaceModel, free: list[Array]) -> StateSpaceModel:
    """With these for its free parameters, or as it is if there are none."""
    rest = iter(free)
    return parameters.map_declared(lambda d, x: x if d.frozen else next(rest, x), model)


def _leaves(state: FilterState, names: list[str]) -> dict[str, Array]:
    named = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}
    return {name: named[name] for name in names}


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path).removeprefix(".")
