"""The slope of what a function computes, past any `stop_gradient` or rule for affine code."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree

from jaxpf._jax.programs import jaxprs
from jaxpf._jax.programs.jaxprs import CALLS, CUSTOM_RULES, Atom
from jaxpf._jax.programs.linearity import Degree, Degrees
from jaxpf._jax.programs.walk import Replay

Vector = Float[Array, " n"]
Function = Callable[[Vector], tuple[Vector, PyTree]]


def slope_and_value(fn: Function, point: Vector) -> tuple[Float[Array, "m n"], PyTree]:
    """Like `jax.jacfwd(fn, has_aux=True)(point)`."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(point)

    def bare(point: Vector) -> tuple[Vector, PyTree]:
        outputs = _WithoutRules().program(program, [_Value(point, moves=True)])
        arrays = [jnp.asarray(x.array) for x in outputs]
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    return jax.jacfwd(bare, has_aux=True)(point)


class _Value(eqx.Module):
    array: Array
    moves: bool = eqx.field(static=True)
    """Whether it may depend on the argument."""


class _WithoutRules(Replay[_Value]):
    calls = CALLS | CUSTOM_RULES

    def array(self, value: _Value) -> Array:
        return value.array

    def value(self, array: Array) -> _Value:
        return _Value(array, moves=True)

    def constant(self, atom: Atom, value: Any) -> _Value:
        return _Value(value, moves=False)

    def equation(self, eqn: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        moving = [x.moves for x in operands]
        if not _hides(eqn, moving):
            return [_Value(x, any(moving)) for x in jaxprs.bind(eqn, [x.array for x in operands])]
        if eqn.primitive.name == "stop_gradient":
            return operands
        return super().equation(eqn, operands)


def _hides(eqn: JaxprEqn, moving: Sequence[bool]) -> bool:
    """Whether the argument meets a derivative rule here that is better done without."""
    name = eqn.primitive.name
    if not any(moving) or (name == "cond" and not jaxprs.is_plain_cond(eqn)):
        return False
    names = {each.primitive.name for each in jaxprs.with_inner(eqn)}
    if not names & (CUSTOM_RULES | {"stop_gradient"}):
        return False
    # Curved code needs its rules: they mend a removable kink, as `softplus` has at 0, and keep the
    # derivative out of a solver's step control.
    if ("while" in names and name not in CALLS) or name == "custom_jvp_call":
        return max(Degrees().equation(eqn, list(map(Degree, moving)))) <= Degree.AFFINE
    return True
