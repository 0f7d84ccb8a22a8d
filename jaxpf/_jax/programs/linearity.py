"""Reads from a trace whether each output is constant, affine or neither in the argument.

It knows the operations that keep a value affine, and takes any other for nonlinear. It reads what
the code computes, and no derivative rule.
"""

import enum
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxpf._jax.programs.declarations import DECLARATION
from jaxpf._jax.programs.jaxprs import CALLS, CUSTOM_RULES, Atom, Program, aval
from jaxpf._jax.programs.walk import Loop, Walk


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    OTHER = 2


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
    return jax.tree.unflatten(
        jax.tree.structure(shapes), Degrees().program(program, [Degree.AFFINE])
    )


def highest(tree: PyTree) -> Degree:
    return max(jax.tree.leaves(tree), default=Degree.CONSTANT)


class Degrees(Walk[Degree]):
    calls = CALLS | CUSTOM_RULES

    def constant(self, atom: Atom, value: object) -> Degree:
        return Degree.CONSTANT

    def equation(self, eqn: JaxprEqn, operands: list[Degree]) -> Sequence[Degree]:
        if not any(operands):
            return [Degree.CONSTANT] * len(eqn.outvars)
        return super().equation(eqn, operands)

    def primitive(self, eqn: JaxprEqn, operands: list[Degree]) -> list[Degree]:
        if eqn.primitive.name in _PASSED_ON:
            return operands[: len(eqn.outvars)]
        return [max(operands) if _stays_affine(eqn, operands) else Degree.OTHER] * len(eqn.outvars)

    def branch(
        self, eqn: JaxprEqn, index: Degree, branches: Sequence[Program], operands: list[Degree]
    ) -> list[Degree]:
        if index:
            return [Degree.OTHER] * len(eqn.outvars)
        return list(map(highest, zip(*(self.program(b, operands) for b in branches), strict=True)))

    def loop(self, eqn: JaxprEqn, loop: Loop[Degree]) -> list[Degree]:
        carry, stacked = self.turn(loop, loop.carry, loop.rows)
        if (grown := list(map(max, loop.carry, carry))) != loop.carry:
            return self.loop(eqn, loop._replace(carry=grown))
        if loop.test is not None and self.test(loop, grown):
            return [Degree.OTHER] * len(grown)
        return grown + stacked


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
        inner = Degrees().program(eqn.params["update_jaxpr"], operands[::2])
        return not operands[1] and inner[0] <= Degree.AFFINE
    if name == "integer_pow":
        return eqn.params["y"] == 1
    if name == "custom_linear_solve":
        return not any(operands[: sum(eqn.params["const_lengths"])])
    return moving == sum(map(bool, operands[_AFFINE_IN[name]]))
