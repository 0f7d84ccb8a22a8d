"""Follows NaN through traced code, to find where it is taken for a number.

Arithmetic passes a NaN on. A comparison or a cast does not: it gives an ordinary False or 0. This
reads a program with some arguments known and the rest not, and marks each entry of each value as
clean, NaN, or misread. Only what follows from the known arguments is computed, and no loop is run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float, PyTree

from jaxpf._jax.programs import declarations, jaxprs
from jaxpf._jax.programs.jaxprs import Atom, Program
from jaxpf._jax.programs.walk import Loop, Walk

_CLEAN, _NAN, _MISREAD = map(np.float32, range(3))
Marks = Float[Array, "..."]

# Operations that only move entries, with how many of their operands are data and not indices.
_MOVES: dict[str, int | None] = dict.fromkeys(("concatenate", "stack", "pad"))
_MOVES |= dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"), 1)
_MOVES |= dict.fromkeys(("slice", "split", "unstack", "dynamic_slice", "gather"), 1)
_MOVES |= {"dynamic_update_slice": 2}
_MIXES = ("cum", "dot_general", "sort", "conv_", "cholesky", "triangular_solve")
_CASTS = frozenset({"convert_element_type", "broadcast_in_dim"})
# The value of one operand that makes the other irrelevant.
_ABSORBING = {"and": False, "or": True, "mul": 0}


class _Value(NamedTuple):
    known: Array | None = None
    marks: Marks | None = None
    """`None` if all is sure to be clean."""
    may_be_misread: bool = False


def misread(
    fn: Callable[[PyTree, PyTree, PyTree], PyTree], suspect: PyTree, known: PyTree, unknown: PyTree
) -> PyTree:
    """Which entries of `fn(suspect, known, unknown)` rest on a NaN of `suspect` read as a number.

    An output is `None` if no value of `suspect` could make it so. Of `unknown`, only the shapes
    count.
    """
    with declarations.reading("nan"):
        program, shapes = jax.make_jaxpr(fn, return_shape=True)(suspect, known, unknown)
    operands = [
        _Value(x, jnp.where(jnp.isnan(x), _NAN, _CLEAN) if _is_float(x) else None)
        for x in jax.tree.leaves(suspect)
    ]
    operands += map(_Value, jax.tree.leaves(known))
    operands += [_Value()] * len(jax.tree.leaves(unknown))
    outputs = _Flow().program(program, operands)
    flags = [out.marks == _MISREAD if out.may_be_misread else None for out in outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), flags)


class _Flow(Walk[_Value]):
    calls = jaxprs.CALLS | jaxprs.CUSTOM_RULES

    def constant(self, atom: Atom, value: Array) -> _Value:
        return _Value(value)

    def equations(self, jaxpr: Program) -> list[JaxprEqn]:
        """Those that matter. A sampler's own code does not."""
        eqns = [e.replace(invars=e.invars[1:]) if _is_draw(e) else e for e in jaxpr.eqns]
        return jaxprs.upstream(eqns, jaxpr.outvars)

    def equation(self, eqn: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        if _is_draw(eqn):
            is_count = not _is_float(jaxprs.aval(eqn.outvars[0]))
            return _plain(eqn, list(map(_without_nan, operands)) if is_count else operands)
        if not _marks_among(operands):
            return _plain(eqn, operands)
        if _skips_nan(eqn):
            return _plain(eqn, list(map(_without_nan, operands)))
        return super().equation(eqn, operands)

    def primitive(self, eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name = eqn.primitive.name
        if name == "select_n":
            return [_select(eqn.outvars[0], operands[0], operands[1:])]
        if name == "is_finite" or (name in ("eq", "ne") and eqn.invars[0] is eqn.invars[1]):
            (found,), is_nan = _evaluate(eqn, operands), operands[0].marks == _NAN
            found = (is_nan if name == "ne" else ~is_nan) if found is None else found
            return [_without_nan(operands[0])._replace(known=found)]
        if name == "eq" and any(isinstance(x, Literal) and np.isinf(x.val) for x in eqn.invars):
            # As in `nan_to_num`: a NaN is rightly found not to be infinite.
            return _plain(eqn, list(map(_without_nan, operands)))
        return _plain(eqn, operands)

    def branch(
        self, eqn: JaxprEqn, index: _Value, branches: Sequence[Program], operands: list[_Value]
    ) -> list[_Value]:
        found = zip(eqn.outvars, *(self.program(b, operands) for b in branches), strict=True)
        return [_select(out, index, cases) for out, *cases in found]

    def loop(self, eqn: JaxprEqn, loop: Loop[_Value]) -> list[_Value]:
        """Reads the body twice, with a carry of unknown value, so that a turn can feed the next."""
        carry, stacked = [x._replace(known=None) for x in loop.carry], []
        rows = [_worst_along(x, 0) for x in loop.rows]
        for _ in range(2):
            after, stacked = self.turn(loop, carry, rows)
            turns = zip(eqn.outvars, carry, after, strict=False)
            carry = [_select(out, _Value(), both) for out, *both in turns]
        test = _Value() if loop.test is None else _worst_along(self.test(loop, carry), None)
        pairs = zip(eqn.outvars, carry + stacked, strict=True)
        return [_select(out, test, [x]) for out, x in pairs]


def _plain(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    """An equation that is taken whole."""
    if not _marks_among(operands):
        return list(map(_Value, _evaluate(eqn, operands)))
    outputs = zip(eqn.outvars, _evaluate(eqn, operands), _spread(eqn, operands), strict=True)
    is_suspect = any(x.may_be_misread for x in operands)
    return [_result(out, known, marks, is_suspect) for out, known, marks in outputs]


def _is_draw(eqn: JaxprEqn) -> bool:
    return eqn.primitive is declarations.DECLARATION


def _skips_nan(eqn: JaxprEqn) -> bool:
    """Whether this call does what `fmax` or `fmin` does, which compare a NaN on purpose."""
    if eqn.primitive.name not in jaxprs.CALLS or len(eqn.invars) != 2:
        return False
    names = set(jaxprs.primitives_in(jaxprs.body_of(eqn))) - _CASTS - jaxprs.CALLS
    return any(names == {order, "ne", "or", "select_n"} for order in ("gt", "lt"))


def _worst_along(x: _Value, axis: int | None) -> _Value:
    marks = None if x.marks is None else x.marks.max(axis, initial=_CLEAN)
    return _Value(None, marks, x.may_be_misread)


def _result(out: Atom, known: Array | None, marks: Marks, may_be_misread: bool) -> _Value:
    if not _is_float(out.aval):
        return _Value(known, jnp.where(marks > _CLEAN, _MISREAD, _CLEAN), True)
    if known is not None:
        marks = jnp.where((marks == _NAN) & ~jnp.isnan(known), _CLEAN, marks)
    return _Value(known, marks, may_be_misread)


def _evaluate(eqn: JaxprEqn, operands: Sequence[_Value]) -> Sequence[Array | None]:
    known = [x.known for x in operands if x.known is not None]
    is_opaque = any(jaxprs.contains(eqn, name) for name in ("while", declarations.DECLARATION.name))
    if len(known) < len(operands) or eqn.effects or is_opaque:
        return [None] * len(eqn.outvars)
    return jaxprs.bind(eqn, known)


def _spread(eqn: JaxprEqn, operands: list[_Value]) -> list[Marks]:
    """For each entry of each output, the worst mark among the entries that it is made from."""
    name, shapes = eqn.primitive.name, [jaxprs.aval(out).shape for out in eqn.outvars]
    marks = _marks_among(operands)
    if name in _MOVES:
        split = _MOVES[name] or len(operands)
        indices = [x.known for x in operands[split:] if x.known is not None]
        if split + len(indices) == len(operands):
            moved = jaxprs.bind(eqn, [*map(_marks, operands[:split], eqn.invars), *indices])
            of_indices = list(map(_largest, _marks_among(operands[split:])))
            # A gather may fill with NaN.
            moved = [jnp.fmax(x, _CLEAN) if name == "gather" else x for x in moved]
            return [_worst([x, *of_indices]) for x in moved]
    elif name.startswith(("reduce_", "arg")) and "axes" in eqn.params:
        return [jnp.max(marks[0], eqn.params["axes"], initial=_CLEAN)]
    elif not name.startswith(_MIXES) and _broadcasts(eqn):
        worst = jnp.broadcast_to(_worst(marks), shapes[0])
        if name in ("eq", "ne") and len(marks) == 2:
            # Most likely `u[0] != u[0]`, a test for NaN.
            worst = jnp.where((marks[0] == _NAN) & (marks[1] == _NAN), _CLEAN, worst)
        for x, other in zip(operands, operands[::-1], strict=True):
            if name in _ABSORBING and x.known is not None and other.may_be_misread:
                value = jnp.asarray(x.known)
                settles = value == np.asarray(_ABSORBING[name], value.dtype)
                settles = settles if x.marks is None else settles & (x.marks == _CLEAN)
                worst = jnp.where(settles & (worst == _MISREAD), _CLEAN, worst)
        return [worst]
    worst = _worst(list(map(_largest, marks)))
    return [jnp.broadcast_to(worst, shape) for shape in shapes]


def _select(out: Atom, which: _Value, cases: Sequence[_Value]) -> _Value:
    known = [x.known for x in cases if x.known is not None]
    is_known = which.known is not None and len(known) == len(cases)
    value = lax.select_n(which.known, *known) if which.known is not None and is_known else None
    if all(x.marks is None for x in (which, *cases)):
        return _Value(value)
    marks = [_marks(x, out) for x in cases]
    chosen = _worst(marks) if which.known is None else lax.select_n(which.known, *marks)
    if value is not None and _is_float(value):
        # To swap a NaN for another, as a search does, mends nothing.
        chosen = jnp.where(jnp.isnan(value), _worst(marks), chosen)
    chosen = _worst([chosen, *_marks_among([which])])
    return _Value(value, chosen, any(x.may_be_misread for x in (which, *cases)))


def _without_nan(x: _Value) -> _Value:
    if x.marks is None or not x.may_be_misread:
        return _Value(x.known)
    return x._replace(marks=jnp.where(x.marks == _NAN, _CLEAN, x.marks))


def _marks(x: _Value, atom: Atom) -> Marks:
    return jnp.broadcast_to(_CLEAN if x.marks is None else x.marks, jaxprs.aval(atom).shape)


def _marks_among(values: Sequence[_Value]) -> list[Marks]:
    return [x.marks for x in values if x.marks is not None]


def _worst(marks: Sequence[Marks]) -> Marks:
    """Entry by entry. Most operations have one marked operand, and so add nothing to the trace."""
    return functools.reduce(lax.max, {id(x): x for x in marks}.values())


def _largest(marks: Marks) -> Float[Array, ""]:
    return jnp.max(marks, initial=_CLEAN) if marks.ndim else marks


def _broadcasts(eqn: JaxprEqn) -> bool:
    def fits(shape: tuple[int, ...]) -> bool:
        pairs = zip(shape, whole, strict=False)
        return len(shape) in (0, len(whole)) and all(size in (1, full) for size, full in pairs)

    whole = jaxprs.aval(eqn.outvars[0]).shape
    return len(eqn.outvars) == 1 and all(fits(jaxprs.aval(v).shape) for v in eqn.invars)


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
