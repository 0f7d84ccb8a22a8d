"""The slope of what a function computes, past any `stop_gradient` or rule for affine code."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Float, PyTree

from jaxpf._jax.programs import jaxprs, linearity
from jaxpf._jax.programs.jaxprs import CALLS, Program, body_of, opened
from jaxpf._jax.programs.linearity import CUSTOM_RULES, Degree

Vector = Float[Array, " n"]
Function = Callable[[Vector], tuple[Vector, PyTree]]
_HIDING = CUSTOM_RULES | {"stop_gradient"}


def slope_and_value(fn: Function, point: Vector) -> tuple[Float[Array, "m n"], PyTree]:
    """Like `jax.jacfwd(fn, has_aux=True)(point)`."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(point)

    def bare(point: Vector) -> tuple[Vector, PyTree]:
        return jax.tree.unflatten(jax.tree.structure(shapes), _call(program, [True], point))

    return jax.jacfwd(bare, has_aux=True)(point)


def _hides(eqn: JaxprEqn, moving: Sequence[bool]) -> bool:
    """Whether the argument meets a derivative rule here that is better done without."""
    if not any(moving):
        return False
    inner = (name for j in jaxprs_in_params(eqn.params) for name in jaxprs.primitives_in(j))
    names = {eqn.primitive.name, *inner}
    if not names & _HIDING:
        return False
    # Curved code needs its rules: they mend a removable kink, as `softplus` has at 0, and keep the
    # derivative out of a solver's step control.
    is_solver = "while" in names and eqn.primitive.name not in CALLS
    if is_solver or eqn.primitive.name == "custom_jvp_call":
        degrees = linearity.of_equation(eqn, [Degree(moves) for moves in moving])
        return linearity.highest(degrees) <= Degree.AFFINE
    return True


def _call(program: Program, moving: Sequence[bool], *operands: Array) -> list[Array]:
    return _run(opened(program), jaxprs.bound(program, operands), moving)


def _run(jaxpr: Program, values: jaxprs.Values, moving: Sequence[bool]) -> list[Array]:
    seeds = [v for v, moves in zip(jaxpr.invars, moving, strict=True) if moves]
    reached = jaxprs.downstream(jaxpr.eqns, seeds)
    for eqn in jaxpr.eqns:
        operands = jaxprs.read(values, eqn.invars)
        moving = [jaxprs.is_among(v, reached) for v in eqn.invars]
        is_opened = _hides(eqn, moving)
        outputs = _opened_up(eqn, operands, moving) if is_opened else jaxprs.bind(eqn, operands)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [jnp.asarray(x) for x in jaxprs.read(values, jaxpr.outvars)]


def _opened_up(eqn: JaxprEqn, operands: list[Array], moving: list[bool]) -> list[Array]:
    name = eqn.primitive.name
    if name == "stop_gradient":
        return operands
    if name in CALLS | CUSTOM_RULES:
        return _call(body_of(eqn), moving, *operands)
    if jaxprs.is_plain_cond(eqn):
        branches = [functools.partial(_call, b, moving[1:]) for b in eqn.params["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    if name == "scan":
        return _scan(eqn, operands, moving)
    if name == "while":
        return _while_loop(eqn, operands, moving)
    return jaxprs.bind(eqn, operands)


def _scan(eqn: JaxprEqn, operands: list[Array], moving: list[bool]) -> list[Array]:
    first, count = jaxprs.scan_layout(eqn)
    moving = [*moving[:first], *[True] * count, *moving[first + count :]]

    def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = _call(body_of(eqn), moving, *operands[:first], *carry, *row)
        return outputs[:count], outputs[count:]

    start, rows = operands[first : first + count], operands[first + count :]
    carry, stacked = lax.scan(body, start, rows, **jaxprs.scan_options(eqn))
    return [*carry, *stacked]


def _while_loop(eqn: JaxprEqn, operands: list[Array], moving: list[bool]) -> list[Array]:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    moving = [*moving[first:second], *[True] * len(eqn.outvars)]

    def goes_on(carry: list[Array]) -> Array:
        given = [*operands[:first], *carry]
        return _call(eqn.params["cond_jaxpr"], [False] * len(given), *given)[0]

    def body(carry: list[Array]) -> list[Array]:
        return _call(eqn.params["body_jaxpr"], moving, *operands[first:second], *carry)

    return lax.while_loop(goes_on, body, operands[second:])
