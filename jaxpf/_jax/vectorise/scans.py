"""Moves out of a `scan` all that its state does not touch.

Of a loop's equations, those that read only its constants run once. Those that also read its rows,
such as covariates and noise, run ahead for many substeps at a time, in a few long kernels. The rest
stay. Rows have the substeps along their first axis, and then any particles.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jaxtyping import Array, PyTree

from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs.jaxprs import (
    CALLS,
    Atom,
    Values,
    body_of,
    bound,
    downstream,
    evaluate,
    free_variables,
    opened,
    reached_in_loop,
    read,
    reads_any,
    upstream,
    variables,
)
from jaxpf._jax.programs.walk import loop_of
from jaxpf._jax.speed import switch
from jaxpf._jax.vectorise import fusing
from jaxpf._jax.vectorise.batch import Batch

Arrays = list[Array]

# What is computed ahead stays within the cache. A larger loop is taken in blocks of substeps.
_BYTES_AHEAD = 2**21
# A backward pass that would save more states than this saves one for each block of √length.
_BYTES_OF_CARRIES = 2**26
# A loop cuts an accelerator's graph of kernels in pieces. A longer one would be slow to compile.
_MOST_UNROLLED = 8
# Only these are worth storing for each particle. Cheaper work is better left in the loop.
_COSTLY = CALLS | {
    "while",
    "exp",
    "log",
    "log1p",
    "sin",
    "cos",
    "erf_inv",
    "jaxpf_power",
    "jaxpf_count",
}


class Scan:
    """One `scan`, whose operands vary among the particles as `varies` says."""

    def __init__(self, batch: Batch, eqn: JaxprEqn, varies: list[bool]) -> None:
        body = opened(body_of(eqn))
        loop = loop_of(eqn, body.invars)
        self.batch, self.program, self.options = batch, loop.body, loop.options
        self.carried, self.rows = loop.carry, loop.rows
        self.successor = dict(zip(self.carried, body.outvars, strict=False))
        self.given = set(itertools.compress(body.invars, varies))
        # A carry that is small and the same for all, such as a counter or a key, is known ahead.
        large = [v for v in self.carried if _bytes(v) * self.options["length"] > _BYTES_AHEAD]
        self.varying = reached_in_loop(body.eqns, self.successor, [*self.given, *large])
        self.state = [v for v in self.carried if v in self.varying]
        self.known = [v for v in self.carried if v not in self.varying]
        self.outputs = [*(self.successor[v] for v in self.state), *body.outvars[len(loop.carry) :]]

        moving = downstream(body.eqns, [*self.carried, *self.rows])
        self.once = [eqn for eqn in body.eqns if not reads_any(eqn, moving)]
        self.changing = [eqn for eqn in body.eqns if reads_any(eqn, moving)]
        self.constants = [
            v for v in (*free_variables(self.changing), *variables(body.outvars)) if v not in moving
        ]
        self.each = upstream(self.changing, self.outputs)
        self.ahead, self.inside = _split(self.each, self.state, self.varying, batch.reverse)
        made = {v for eqn in self.ahead for v in eqn.outvars}
        taken = dict.fromkeys([*free_variables(self.inside), *variables(self.outputs)])
        self.handed = [v for v in taken if v in made or v in self.rows or v in self.known]
        stored = max(
            sum(self._size(v) for v in self.handed if v in made), *map(self._size, made), 1
        )
        self.most_ahead = max(_BYTES_AHEAD // stored, 1)

    def run(self, operands: Arrays) -> Arrays:
        batch, values, length = self.batch, bound(self.program, operands), self.options["length"]
        constants = batch.run(self.once, values, self.varying, self.constants)
        rows = {
            v: jnp.moveaxis(values[v], 0, 1) if v in self.varying else values[v] for v in self.rows
        }
        known, ends = self._known_carries(constants, values, rows)

        is_long = batch.reverse and length * sum(map(self._size, self.state)) > _BYTES_OF_CARRIES
        loop = self._with_checkpoints if is_long else self._substeps
        state, stacked = loop(
            constants, batch.batched(values, self.given, self.state), rows | known, length
        )
        ends = {v: lax.broadcast(x, (batch.size,)) for v, x in ends.items()}
        ends.update(zip(self.state, state, strict=True))
        return [*read(ends, self.carried), *(jnp.moveaxis(y, 0, 1) for y in stacked)]

    def _known_carries(
        self, constants: Values, start: Values, rows: Values
    ) -> tuple[Values, Values]:
        """Their values before each substep, and after the last."""
        if not self.known:
            return {}, {}
        after = [self.successor[v] for v in self.known]
        shared = [v for v in rows if v not in self.varying]

        def substep(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            values = constants | _named([*self.known, *shared], [*carry, *row])
            return read(evaluate(upstream(self.changing, after), values), after), carry

        ends, before = lax.scan(
            substep, read(start, self.known), read(rows, shared), **self.options
        )
        return _named(self.known, before), _named(self.known, ends)

    def _with_checkpoints(
        self, constants: Values, state: Arrays, rows: Values, length: int
    ) -> PyTree:
        """Blocks of about √length substeps, and then any that are left over."""
        root = math.isqrt(length)
        if (block := _largest_divisor(length, root)) > root // 2:
            return self._blocks(constants, state, rows, length, block)
        order, whole = -1 if self.options["reverse"] else 1, length - length % root
        parts = []
        for begin, end in [(0, whole), (whole, length)][::order]:
            part = {v: x[begin:end] for v, x in rows.items()}
            state, ys = self._blocks(constants, state, part, end - begin, min(root, end - begin))
            parts.append(ys)
        return state, [jnp.concatenate(ys) for ys in zip(*parts[::order], strict=True)]

    def _blocks(
        self, constants: Values, state: Arrays, rows: Values, length: int, block: int
    ) -> PyTree:
        def one_block(state: Arrays, part: Arrays) -> PyTree:
            return self._substeps(constants, state, _named(rows, part), block)

        parts = [x.reshape(length // block, block, *x.shape[1:]) for x in rows.values()]
        state, ys = self._scan(one_block, state, parts, length // block)
        return state, [y.reshape(length, *y.shape[2:]) for y in ys]

    def _substeps(self, constants: Values, state: Arrays, rows: Values, length: int) -> PyTree:
        block = _largest_divisor(length, self.most_ahead)
        if block == 1 or not switch.is_on("hoisting"):
            return self._loop(self.each, constants, state, rows, length)
        if block < length:
            return self._blocks(constants, state, rows, length, block)

        def prepare(*row: Array) -> Arrays:
            given = constants | _named(rows, row)
            return read(self.batch.run(self.ahead, given, self.varying, self.handed), self.handed)

        handed = jax.vmap(prepare, axis_size=length)(*rows.values())
        return self._loop(self.inside, constants, state, _named(self.handed, handed), length)

    def _loop(
        self, eqns: list[JaxprEqn], constants: Values, state: Arrays, rows: Values, length: int
    ) -> PyTree:
        own = [eqn for eqn in eqns if reads_any(eqn, self.varying)]
        batch = self.batch._replace(fuses=fusing.pays(own, self.batch.size))
        wide = batch.widened(eqns, constants, self.varying)
        varying, wanted = self.varying | wide.keys(), [*self.outputs, *wide]
        fixed = autodiff.stop_gradient(read(constants, list(wide)))

        def substep(carry: tuple[Arrays, Arrays], row: Arrays) -> PyTree:
            # Only the derivatives of the copies are carried, so their values stay plain numbers,
            # and their cotangents add up within the kernel of the backward pass.
            state, slopes = carry
            given = [*state, *autodiff.with_derivatives_of(slopes, fixed), *row]
            values = constants | _named([*self.state, *wide, *rows], given)
            values = batch.run(eqns, values, varying, wanted)
            found = batch.batched(values, varying, self.outputs)
            found = fusing.fused(found) if batch.fuses else found
            return (found[: len(state)], read(values, list(wide))), found[len(state) :]

        # A fused kernel cannot write over its operands. Two in turn need no copy of the state.
        num_floats = sum(jnp.issubdtype(x.dtype, jnp.floating) for x in state)
        unroll = max(self.options["unroll"], 2 if batch.fuses and num_floats > 1 else 1)
        if switch.is_accelerator() and length <= _MOST_UNROLLED:
            unroll = length
        start = state, list(wide.values())
        # A power is quicker to store than to work out again, if that at most doubles the memory.
        powers = sum(_bytes(eqn.outvars[0]) for eqn in own if _is_power(eqn.primitive))
        policy = _is_power if batch.fuses and powers <= sum(map(_bytes, self.state)) else None
        (state, _), ys = self._scan(substep, start, list(rows.values()), length, unroll, policy)
        return state, ys

    def _scan(
        self,
        body: Callable[..., PyTree],
        state: PyTree,
        rows: Arrays,
        length: int,
        unroll: int = 1,
        policy: Callable[..., bool] | None = None,
    ) -> PyTree:
        if self.batch.reverse:
            # Working a substep out again costs less than storing all its intermediate values.
            body = jax.checkpoint(body, prevent_cse=False, policy=policy)  # pyright: ignore[reportPrivateImportUsage]
        return lax.scan(body, state, rows, length, self.options["reverse"], unroll)

    def _size(self, v: Atom) -> int:
        return _bytes(v) * (self.batch.size if v in self.varying else 1)


def _split(
    eqns: list[JaxprEqn], state: list[Atom], varying: set[Atom], reverse: bool
) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The equations to run ahead, and those that stay."""
    late = downstream(eqns, state)
    early = [eqn for eqn in eqns if not reads_any(eqn, late)]
    worthwhile = [e for e in early if e.primitive.name in _COSTLY or not reads_any(e, varying)]
    made = {
        v
        for eqn in upstream(early, [v for e in worthwhile for v in e.outvars])
        for v in eqn.outvars
    }
    # Cheap work goes too if it stores no more, being the one reader of what it replaces. A backward
    # pass would store its cotangent, though.
    readers = collections.Counter(v for eqn in eqns for v in set(variables(eqn.invars)))
    for eqn in [] if reverse else early:
        own = [v for v in variables(eqn.invars) if v in varying]
        is_no_larger = sum(map(_bytes, eqn.outvars)) <= sum(map(_bytes, own))
        is_elementwise = eqn.primitive.name not in ("concatenate", "stack")
        if is_elementwise and is_no_larger and all(v in made and readers[v] == 1 for v in own):
            made.update(eqn.outvars)
    return [e for e in eqns if e.outvars[0] in made], [e for e in eqns if e.outvars[0] not in made]


def _is_power(primitive: Primitive, *_: object, **params: object) -> bool:
    return primitive.name == "jaxpf_power"


def _named(names: Iterable[Atom], arrays: Iterable[Array]) -> Values:
    return dict(zip(names, arrays, strict=True))


def _bytes(v: Atom) -> int:
    return v.aval.size * v.aval.dtype.itemsize


def _largest_divisor(number: int, most: int) -> int:
    return max(d for d in range(1, min(number, most) + 1) if number % d == 0)
