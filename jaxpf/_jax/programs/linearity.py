"""Reads from a trace whether each output is constant, affine or neither in the argument.

It knows the operations that keep a value affine, and takes any other for nonlinear. It reads what
the code computes, and no derivative rule.
"""

import enum
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxpf._jax.programs.declarations import DECLARATION
from jaxpf._jax.programs.jaxprs import CALLS, Atom, Program, aval, body_of, opened, scan_layout


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    OTHER = 2


CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})

_ALL = slice(None)
# The operands in which each primitive is jointly affine, while the others are constant.
_AFFINE_IN = {
    **dict.fromkeys(["add", "add_any", "sub", "neg", "cumsum", "reduce_sum", "fft"], _ALL),
    **dict.fromkeys(["reduce_window_sum", "real", "imag", "complex", "conj"], _ALL),
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"], _ALL),
    **dict.fromkeys(["concatenate", "stack", "unstack", "split", "slice", "pad"], _ALL),
    **dict.fromkeys(["convert_element_type", "copy", "stop_gradient", "name"], _ALL),
    **dict.fromkeys(["sharding_constraint", "reshard"], _ALL),
    **dict.fromkeys(["div", "gather", "dynamic_slice", "scatter-mul", "scatter_mul"], slice(1)),
    **dict.fromkeys(["scatter", "scatter-add", "scatter_add", "scatter-sub"], slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, 2),
    "tridiagonal_solve": slice(3, 4),
}
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
_PRODUCTS |= {"bcoo_dot_general", "bcsr_dot_general"}
_PASSED_ON = frozenset({"optimization_barrier", "device_put", DECLARATION.name})


def degrees(fn: Callable[[Array], PyTree], point: Array) -> PyTree:
    """A `Degree` for each leaf of `fn(point)`."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(point)
    return jax.tree.unflatten(jax.tree.structure(shapes), of_program(program, [Degree.AFFINE]))


def highest(tree: PyTree) -> Degree:
    return max(jax.tree.leaves(tree), default=Degree.CONSTANT)


def of_program(program: Program, operands: Sequence[Degree]) -> list[Degree]:
    jaxpr = opened(program)
    known = dict(zip(jaxpr.invars, operands, strict=True))

    def read(atoms: Sequence[Atom]) -> list[Degree]:
        constant = Degree.CONSTANT
        return [constant if isinstance(a, Literal) else known.get(a, constant) for a in atoms]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, of_equation(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def of_equation(eqn: JaxprEqn, operands: list[Degree]) -> list[Degree]:
    name, count = eqn.primitive.name, len(eqn.outvars)
    if not any(operands):
        return [Degree.CONSTANT] * count
    if name in CALLS | CUSTOM_RULES:
        return of_program(body_of(eqn), operands)
    if name in _PASSED_ON:
        return operands[:count]
    if name == "scan":
        return _of_loop(body_of(eqn), operands, *scan_layout(eqn))
    if name == "cond" and not operands[0]:
        branches = [of_program(branch, operands[1:]) for branch in eqn.params["branches"]]
        return [max(same) for same in zip(*branches, strict=True)]
    if name == "while":
        first, num_consts = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        carried = _of_loop(eqn.params["body_jaxpr"], operands[first:], num_consts, count)
        test = of_program(eqn.params["cond_jaxpr"], operands[:first] + carried)
        return [Degree.OTHER] * count if any(test) else carried
    return [max(operands) if _stays_affine(eqn, operands) else Degree.OTHER] * count


def _stays_affine(eqn: JaxprEqn, operands: list[Degree]) -> bool:
    name, moving = eqn.primitive.name, sum(map(bool, operands))
    if name not in _PRODUCTS | _AFFINE_IN.keys() | {"integer_pow", "custom_linear_solve"}:
        return False
    if not all(jnp.issubdtype(aval(out).dtype, jnp.inexact) for out in eqn.outvars):
        return False
    if name in _PRODUCTS:
        return moving == 1
    if name == "scatter" and eqn.params.get("update_jaxpr") is not None:
        # `x.at[i].apply(fn)`. A plain `set` has no function, or one that returns the update.
        inner = of_program(eqn.params["update_jaxpr"], operands[::2])
        return not operands[1] and inner[0] <= Degree.AFFINE
    if name == "integer_pow":
        return eqn.params["y"] == 1
    if name == "custom_linear_solve":
        return not any(operands[: sum(eqn.params["const_lengths"])])
    return moving == sum(map(bool, operands[_AFFINE_IN[name]]))


def _of_loop(body: Program, operands: list[Degree], first: int, num_carried: int) -> list[Degree]:
    operands, carried = list(operands), slice(first, first + num_carried)
    while True:
        outputs = of_program(body, operands)
        grown = list(map(max, operands[carried], outputs))
        if grown == operands[carried]:
            return grown + outputs[num_carried:]
        operands[carried] = grown
