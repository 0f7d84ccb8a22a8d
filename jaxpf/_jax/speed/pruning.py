"""Drops, at the last moment, all that was kept only in case of one more derivative.

The operand of `derivative_of` is dead once nobody can differentiate again, which is known only when
a program is lowered. In a gradient it is a third of the code, a whole replay of the filter among
it. XLA would drop that too, but only after spending a fifth of the compile time on it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs.jaxprs import Program, aval, live, opened, traced, tracing
from jaxpf._jax.speed import switch

T = TypeVar("T")


def pruned(fn: Callable[..., T], *args: PyTree) -> T:
    """`fn(*args)`, with the same derivatives. Every leaf of `args` is an array."""
    if not switch.is_on("pruning"):
        return fn(*args)
    program, consts, shapes = traced(fn, *args)
    call = _whole if program.effects else _CALL.bind
    outputs = call(*consts, *jax.tree.leaves(args), jaxpr=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _whole(*operands: Array, jaxpr: Program) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *operands)


def _without_dead_code(*operands: Array, jaxpr: Program) -> list[Array]:
    @functools.cache
    def cut(program: Program) -> Program:
        if opened(program) is not program:
            return program.replace(jaxpr=cut(opened(program)))
        return program.replace(eqns=list(map(equation, program.eqns)))

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive is autodiff.DERIVATIVE_OF:
            return eqn.replace(primitive=_ZEROS, invars=[], params={"like": aval(eqn.outvars[0])})
        inner = {k: parameter(v) for k, v in eqn.params.items() if any(jaxprs_in_params({k: v}))}
        return eqn.replace(params=eqn.params | inner) if inner else eqn

    def parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        return cut(value) if hasattr(value, "eqns") else value

    return _whole(*operands, jaxpr=live(cut(jaxpr)))


def _jvp(xs: Sequence[Array], dxs: Sequence[Any], *, jaxpr: Program) -> tuple[list, list]:
    moving = {i: dx for i, dx in enumerate(dxs) if not isinstance(dx, ad.Zero)}

    def call(own: dict[int, Array]) -> list[Array]:
        return _whole(*(dict(enumerate(xs)) | own).values(), jaxpr=jaxpr)

    outputs, slopes = jax.jvp(call, ({i: xs[i] for i in moving},), (moving,))
    return outputs, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if dx.dtype == jax.dtypes.float0 else dx
        for x, dx in zip(outputs, slopes, strict=True)
    ]


def _batch(_: Any, xs: Sequence[Array], axes: Sequence[Any], *, jaxpr: Program) -> tuple:
    if set(axes) <= {None}:
        return _CALL.bind(*xs, jaxpr=jaxpr), [None] * len(jaxpr.outvars)
    members = jax.vmap(functools.partial(_whole, jaxpr=jaxpr), tuple(axes))
    return pruned(members, *xs), [0] * len(jaxpr.outvars)


# A call. Every transformation sees the whole of its program, and the compiler only the live part.
_CALL = Primitive("jaxpf_pruned")
_CALL.multiple_results = True
_CALL.def_impl(_whole)
_CALL.def_abstract_eval(lambda *_, jaxpr: list(map(aval, jaxpr.outvars)))
mlir.register_lowering(_CALL, tracing()(mlir.lower_fun(_without_dead_code)))
ad.primitive_jvps[_CALL] = _jvp
batching.fancy_primitive_batchers[_CALL] = _batch

_ZEROS = Primitive("jaxpf_zeros")
_ZEROS.def_abstract_eval(lambda *, like: like)
mlir.register_lowering(
    _ZEROS, mlir.lower_fun(lambda *, like: jnp.zeros(like.shape, like.dtype), False)
)
