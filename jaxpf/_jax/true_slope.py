"""The slope of what a function computes, whatever `stop_gradient` or a custom rule says of it."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf._jax import autodiff, jaxprs, linearity, trees
from jaxpf._jax.jaxprs import CALLS, Program, body_of, opened
from jaxpf._jax.linearity import CUSTOM_RULES, Degree

Vector = Float[Array, " n"]
Function = Callable[[Vector], tuple[Vector, PyTree]]
_HIDING = CUSTOM_RULES | {"stop_gradient"}


def slope_and_value(fn: Function, point: Vector) -> tuple[Float[Array, "m n"], PyTree]:
    """Like `jax.jacfwd(fn, has_aux=True)(point)`."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(point)
    jaxpr = opened(program)
    reached = jaxprs.downstream(jaxpr.eqns, jaxpr.invars)
    is_affine = linearity.of_program(program, [Degree.AFFINE])[0] <= Degree.AFFINE
    opener = _Opener(opens_solvers=is_affine)
    hiding = [eqn for eqn in jaxpr.eqns if jaxprs.reads_any(eqn, reached) and opener.hides(eqn)]
    if not hiding or not point.size:
        return jax.jacfwd(fn, has_aux=True)(point)

    def bare(consts: Sequence[Array], point: Vector) -> tuple[Vector, PyTree]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, point], strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), opener.run(jaxpr, values, [True]))

    of_bare = jax.jacfwd(bare, argnums=1, has_aux=True)
    if is_affine:
        return of_bare(program.consts, point)
    # An honest rule is the better one where the code has a removable kink, as `softplus` has at 0.
    names = {name for eqn in hiding for name in _primitives(eqn)}
    if "custom_jvp_call" not in names or "custom_vjp_call" in names:
        return of_bare(program.consts, point)
    ruled = jax.jacfwd(fn, has_aux=True)(point)
    fixed = autodiff.stop_gradient((program.consts, point))
    is_bare = _is_no_worse(of_bare(*fixed)[0], ruled[0], functools.partial(bare, fixed[0]), point)
    found = of_bare(*autodiff.differentiate_if(is_bare, (program.consts, point)))
    return trees.where(is_bare, found, ruled)


def _is_no_worse(slope: Array, rival: Array, fn: Function, point: Vector) -> Bool[Array, ""]:
    """Whether `slope` is about as near to central differences as `rival` is."""
    point = lax.stop_gradient(point)
    steps = float(jnp.finfo(point.dtype).eps) ** (1 / 3) * jnp.maximum(jnp.abs(point), 1)
    rises = jax.vmap(lambda h: fn(point + h)[0] - fn(point - h)[0])(jnp.diag(steps))
    differences = rises.T / (2 * steps[None])
    own, other = (jnp.sum(jnp.abs(x - differences)) for x in (slope, rival))
    return own <= 2 * other


def _primitives(eqn: JaxprEqn) -> set[str]:
    inner = (name for j in jaxprs_in_params(eqn.params) for name in jaxprs.primitives_in(j))
    return {eqn.primitive.name, *inner}


class _Opener:
    """Runs a trace without the derivative rules that lie on the argument's way."""

    def __init__(self, *, opens_solvers: bool) -> None:
        self.opens_solvers = opens_solvers

    def hides(self, eqn: JaxprEqn) -> bool:
        names = _primitives(eqn)
        # An iterative solver needs its rules: they keep the derivative out of its step control.
        is_solver = "while" in names and eqn.primitive.name not in CALLS
        return bool(names & _HIDING) and (self.opens_solvers or not is_solver)

    def call(self, program: Program, moving: Sequence[bool], *operands: Array) -> list[Array]:
        return self.run(opened(program), jaxprs.bound(program, operands), moving)

    def run(self, jaxpr: Program, values: jaxprs.Values, moving: Sequence[bool]) -> list[Array]:
        seeds = [v for v, moves in zip(jaxpr.invars, moving, strict=True) if moves]
        reached = jaxprs.downstream(jaxpr.eqns, seeds)
        for eqn in jaxpr.eqns:
            operands = jaxprs.read(values, eqn.invars)
            moving = [jaxprs.is_among(v, reached) for v in eqn.invars]
            is_opened = any(moving) and self.hides(eqn)
            outputs = self.open(eqn, operands, moving) if is_opened else jaxprs.bind(eqn, operands)
            values.update(zip(eqn.outvars, outputs, strict=True))
        return [jnp.asarray(x) for x in jaxprs.read(values, jaxpr.outvars)]

    def open(self, eqn: JaxprEqn, operands: list[Array], moving: list[bool]) -> list[Array]:
        name = eqn.primitive.name
        if name == "stop_gradient":
            return operands
        if name in CALLS | CUSTOM_RULES:
            return self.call(body_of(eqn), moving, *operands)
        if jaxprs.is_plain_cond(eqn):
            branches = [functools.partial(self.call, b, moving[1:]) for b in eqn.params["branches"]]
            return lax.switch(operands[0], branches, *operands[1:])
        if name == "scan":
            return self.scan(eqn, operands, moving)
        if name == "while":
            return self.while_loop(eqn, operands, moving)
        return jaxprs.bind(eqn, operands)

    def scan(self, eqn: JaxprEqn, operands: list[Array], moving: list[bool]) -> list[Array]:
        first, count = jaxprs.scan_layout(eqn)
        moving = [*moving[:first], *[True] * count, *moving[first + count :]]

        def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = self.call(body_of(eqn), moving, *operands[:first], *carry, *row)
            return outputs[:count], outputs[count:]

        start, rows = operands[first : first + count], operands[first + count :]
        carry, stacked = lax.scan(body, start, rows, **jaxprs.scan_options(eqn))
        return [*carry, *stacked]

    def while_loop(self, eqn: JaxprEqn, operands: list[Array], moving: list[bool]) -> list[Array]:
        first = eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]
        moving = [*moving[first:second], *[True] * len(eqn.outvars)]

        def goes_on(carry: list[Array]) -> Array:
            given = [*operands[:first], *carry]
            return self.call(eqn.params["cond_jaxpr"], [False] * len(given), *given)[0]

        def body(carry: list[Array]) -> list[Array]:
            return self.call(eqn.params["body_jaxpr"], moving, *operands[first:second], *carry)

        return lax.while_loop(goes_on, body, operands[second:])
