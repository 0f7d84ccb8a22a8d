"""Factors a matrix once, before a loop, if no turn of the loop changes it.

XLA leaves such work in the loop, and a backward pass would differentiate it in each turn. The loop
is traced again, and each factorisation that reads only what the loop closes over is done outside.

Between the two there may be a gate: `differentiate_if` with one flag, which may change from turn to
turn. If all the derivatives that enter a function pass the same gates, so may those that leave it.

It is done even if it lies in a branch that is never taken. If it fails there, the gradient is NaN.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, set_current_trace, take_current_trace
from jaxtyping import Array, Bool

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.programs.jaxprs import CALLS, Atom, bind, body_of
from jaxpf._jax.programs.walk import Loop, Replay
from jaxpf._jax.speed import switch

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_DECLARED = "jaxpf_factorisation"
_LIBRARY = frozenset({"cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve"})


def factorisation(fn: F) -> F:
    """Declares a function of arrays to be one, however it is written."""

    def declared(*args: Array) -> Any:
        return fn(*args)

    declared.__name__ = _DECLARED
    return functools.wraps(fn)(functools.partial(jax.jit(declared)))  # pyright: ignore[reportReturnType]


def once(loops: Callable[[], T]) -> T:
    """`loops()`, whose result holds only arrays."""
    if not switch.is_on("factoring"):
        return loops()
    program, shapes = jax.make_jaxpr(loops, return_shape=True)()
    with take_current_trace() as outside:
        pass
    outputs = _Factoring(outside).program(program, [])
    return jax.tree.unflatten(jax.tree.structure(shapes), [x.array for x in outputs])


class _Fixed(NamedTuple):
    """A value that is the same in each turn."""

    outside: Callable[[], Array]
    gates: dict[int, Bool[Array, ""]] | None
    """The flags that its derivative has passed, by their `id`. `None` if it has no derivative."""
    held: "_Fixed | None" = None
    """What this is the `stop_gradient` of."""


class _Value(NamedTuple):
    array: Array
    fixed: _Fixed | None = None
    flag: Bool[Array, ""] | None = None
    """The one flag that fills this mask."""


class _Factoring(Replay[_Value]):
    def __init__(self, outside: Any) -> None:
        self.outside, self.depth = outside, 0

    def array(self, value: _Value) -> Array:
        return value.array

    def value(self, array: Array) -> _Value:
        return _Value(array)

    def constant(self, atom: Atom, value: Any) -> _Value:
        may_move = trees.is_traced(value) and eqx.is_inexact_array(value)
        return _Value(value, _Fixed(lambda: value, {} if may_move else None))

    def equation(self, eqn: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        with eqn.ctx.manager:
            if not self.depth:
                found = self._entered(eqn, operands)
                return [self.constant(v, x.array) for v, x in zip(eqn.outvars, found, strict=True)]
            fixed = [x.fixed for x in operands if x.fixed]
            gates = [x.gates for x in fixed if x.gates is not None]
            is_alike = all(own.keys() == gates[0].keys() for own in gates)
            if len(fixed) == len(operands) and is_alike and not eqn.effects:
                return self._unchanging(eqn, operands, fixed, gates[0] if gates else None)
            return self._entered(eqn, operands)

    def primitive(self, eqn: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        outputs, name = super().primitive(eqn, operands), eqn.primitive.name
        if name == "broadcast_in_dim":
            return [_Value(outputs[0].array, flag=_flag_of(operands[0]))]
        if name == "select_n" and len(operands) == 3:
            flag, held, moving = _flag_of(operands[0]), operands[1].fixed, operands[2].fixed
            if flag is not None and held and moving and held.held is moving:
                gates = None if moving.gates is None else moving.gates | {id(flag): flag}
                return [_Value(outputs[0].array, _Fixed(moving.outside, gates))]
        return outputs

    def loop(self, eqn: JaxprEqn, loop: Loop[_Value]) -> Sequence[_Value]:
        self.depth += 1
        outputs = super().loop(eqn, loop._replace(rows=list(map(self.carried, loop.rows))))
        self.depth -= 1
        return outputs

    def _entered(self, eqn: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        """Looks inside the equation, if something there may be moved out."""
        name = eqn.primitive.name
        is_open = name in CALLS or name == "scan" or jaxprs.is_plain_cond(eqn)
        if not is_open or _is_factorisation(eqn) or not _has_factorisation(eqn):
            return self.primitive(eqn, operands)
        if "prevent_cse" not in eqn.params:
            return super().equation(eqn, operands)
        options = {name: eqn.params[name] for name in ("prevent_cse", "policy")}
        if eqn.params["differentiated"] or options["prevent_cse"]:
            return self.primitive(eqn, operands)

        def body() -> list[Array]:
            return list(map(self.array, self.program(body_of(eqn), operands)))

        return list(map(self.value, jax.checkpoint(body, **options)()))  # pyright: ignore[reportPrivateImportUsage]

    def _unchanging(
        self, eqn: JaxprEqn, operands: list[_Value], fixed: list[_Fixed], gates: dict | None
    ) -> list[_Value]:
        """Cheap work stays in the loop, and is repeated outside if a factorisation needs it."""

        @functools.cache
        def outside() -> list[Array]:
            given = [x.outside() for x in fixed]
            with set_current_trace(self.outside), eqn.ctx.manager:
                return bind(eqn, given)

        if _has_factorisation(eqn):
            arrays = outside()
            for flag in (gates or {}).values():
                arrays = autodiff.differentiate_if(flag, arrays)
        else:
            arrays = bind(eqn, list(map(self.array, operands)))
        if eqn.primitive.name == "stop_gradient":
            return [_Value(arrays[0], _Fixed(lambda: outside()[0], None, held=fixed[0]))]
        return [
            _Value(x, _Fixed(lambda i=i: outside()[i], gates if eqx.is_inexact_array(x) else None))
            for i, x in enumerate(arrays)
        ]


def _flag_of(mask: _Value) -> Bool[Array, ""] | None:
    is_flag = jnp.shape(mask.array) == () and jnp.issubdtype(jnp.result_type(mask.array), bool)
    return mask.array if is_flag else mask.flag


def _is_factorisation(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in _LIBRARY or eqn.params.get("name") == _DECLARED


def _has_factorisation(eqn: JaxprEqn) -> bool:
    return any(map(_is_factorisation, jaxprs.with_inner(eqn)))
