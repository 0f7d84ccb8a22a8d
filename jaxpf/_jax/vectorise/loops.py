"""Runs flat code for all particles, and moves out of each `scan` what its carry does not touch.

Of a loop's equations, those that read only its constants run once. Those that also read its rows,
such as covariates and noise, run for many substeps at a time, in a few long kernels. The rest stay.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import trees
from jaxpf._jax.jaxprs import (
    CALLS,
    Atom,
    Program,
    bind,
    body_of,
    bound,
    contains,
    downstream,
    evaluate,
    free_variables,
    is_plain_cond,
    opened,
    read,
    scan_layout,
    scan_options,
    upstream,
    variables,
)
from jaxpf._jax.vectorise.packing import pack, unpack
from jaxpf._jax.vectorise.sharing import keep, shared_values

Values = dict[Atom, Array]

# What is computed ahead stays within the cache. A larger loop is taken in blocks of substeps.
_BYTES_AHEAD = 2**21
# A backward pass that would save more carries than this goes back to checkpoints.
_BYTES_OF_CARRIES = 2**26
# Packing pays when a state has many entries, and each kernel is too short to share among threads.
_MIN_PACKED, _MAX_PACKED = 4, 2**14
# Only these are worth storing for each particle. Cheaper work is better left in the loop.
_COSTLY = CALLS | {
    "while",
    "exp",
    "log",
    "log1p",
    "jaxpf_erf_inv",
    "jaxpf_power",
    "erf_inv",
    "optimization_barrier",
    "sin",
    "cos",
}


class Batch(NamedTuple):
    """A value that varies among the particles has them along a leading axis."""

    size: int
    reverse: bool
    kept: Collection[Atom] = ()

    def program(
        self, program: Program, operands: Sequence[Array], varies: Sequence[bool]
    ) -> list[Array]:
        """The outputs, each with an axis of particles."""
        jaxpr = opened(program)
        values = bound(program, operands)
        varying = downstream(jaxpr.eqns, itertools.compress(jaxpr.invars, varies))
        values |= self.run(jaxpr.eqns, values, varying, jaxpr.outvars)
        return self.batched(values, varying, jaxpr.outvars)

    def batched(self, values: Values, varying: set[Atom], atoms: Sequence[Atom]) -> list[Array]:
        pairs = zip(atoms, read(values, atoms), strict=True)
        return [x if _is_in(atom, varying) else lax.broadcast(x, (self.size,)) for atom, x in pairs]

    def run(
        self, eqns: Sequence[JaxprEqn], values: Values, varying: set[Atom], wanted: Sequence[Atom]
    ) -> Values:
        """The wanted variables. `varying` holds all that vary, in `values` and in the equations."""
        values, eqns = dict(values), upstream(eqns, wanted)
        needed = {*variables(wanted), *(v for eqn in eqns for v in variables(eqn.invars))}
        groups = [
            list(group)
            for _, group in itertools.groupby(
                eqns, lambda e: id(e) if _has_loop(e, varying) else None
            )
        ]
        for i, group in enumerate(groups):
            eqn = group[0]
            if _has_loop(eqn, varying):
                operands, varies = (
                    read(values, eqn.invars),
                    [_is_in(v, varying) for v in eqn.invars],
                )
                if eqn.primitive.name == "while":
                    outputs = self._while(eqn, operands, varies, [v in needed for v in eqn.outvars])
                elif eqn.primitive.name == "scan":
                    outputs = _Loop(self, eqn, varies).run(operands)
                else:
                    outputs = self._cond(eqn, operands, varies)
                values.update(zip(eqn.outvars, outputs, strict=True))
            else:
                later = {*variables(wanted), *free_variables([*itertools.chain(*groups[i + 1 :])])}
                values |= self._straight(group, values, varying, later)
        return {v: values[v] for v in variables(wanted)}

    def widened(self, eqns: Sequence[JaxprEqn], values: Values, varying: set[Atom]) -> Values:
        """A copy for each particle of the shared numbers that the equations read.

        Each use would otherwise sum its cotangent over the particles, in each substep.
        """
        simple = [e for e in eqns if not any(jaxprs_in_params(e.params))]
        shared = (set(free_variables(simple)) & values.keys()) - varying
        shared -= set(
            free_variables(
                [e for e in eqns if any(jaxprs_in_params(e.params)) or not _varies(e, varying)]
            )
        )
        return {
            v: lax.broadcast(values[v], (self.size,))
            for v in free_variables(simple)
            if self.reverse and v in shared and not v.aval.shape and eqx.is_inexact_array(values[v])
        }

    def _straight(
        self, eqns: list[JaxprEqn], values: Values, varying: set[Atom], wanted: set[Atom]
    ) -> Values:
        own = [eqn for eqn in eqns if _varies(eqn, varying)]
        values = evaluate([eqn for eqn in eqns if not _varies(eqn, varying)], values)
        batch = {v: values[v] for v in free_variables(own) if v in varying} | self.widened(
            own, values, varying
        )
        outputs = [v for eqn in own for v in eqn.outvars if v in wanted]

        def one(*members: Array) -> list[Array]:
            found = values | dict(zip(batch, members, strict=True))
            for eqn in own:
                pairs = zip(eqn.outvars, bind(eqn, read(found, eqn.invars)), strict=True)
                found.update((v, keep(x) if v in self.kept else x) for v, x in pairs)
            return read(found, outputs)

        found = jax.vmap(one, axis_size=self.size)(*batch.values()) if own else []
        return values | dict(zip(outputs, found, strict=True))

    def _cond(self, eqn: JaxprEqn, operands: list[Array], varies: list[bool]) -> list[Array]:
        branches = [
            functools.partial(self.program, b, operands[1:], varies[1:])
            for b in eqn.params["branches"]
        ]
        return lax.switch(operands[0], branches)

    def _while(
        self, eqn: JaxprEqn, operands: list[Array], varies: list[bool], is_read: list[bool]
    ) -> list[Array]:
        """Runs until all particles are done, as `vmap` does, but with one count of rounds for all.

        A rejection sampler then derives one key in each round, and not one for each particle.
        """
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        first, second = eqn.params["cond_nconsts"], len(operands) - len(is_read)
        jaxpr = opened(body)
        carried = jaxpr.invars[second - first :]
        seeds = [
            *itertools.compress(jaxpr.invars, varies[first:]),
            *itertools.compress(carried, is_read),
        ]
        varying = _reached(jaxpr.eqns, dict(zip(carried, jaxpr.outvars, strict=True)), seeds)
        is_own = [v in varying for v in carried]

        def goes_on(carry: list[Array]) -> Bool[Array, " n"]:
            return self.program(test, operands[:first] + carry, varies[:first] + is_own)[0]

        def advance(both: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            old, is_going = both
            values = self.run(
                jaxpr.eqns, bound(body, operands[first:second] + old), varying, jaxpr.outvars
            )
            new = [
                trees.where(is_going, *self.batched(values, varying, [v]), x)
                if own
                else read(values, [v])[0]
                for v, x, own in zip(jaxpr.outvars, old, is_own, strict=True)
            ]
            return new, is_going & goes_on(new)

        starts = zip(operands[second:], varies[second:], is_own, strict=True)
        start = [
            lax.broadcast(x, (self.size,)) if own and not given else x for x, given, own in starts
        ]
        return lax.while_loop(lambda both: both[1].any(), advance, (start, goes_on(start)))[0]


class _Loop:
    """One `scan`. Its rows have the substeps along their first axis, and then any particles."""

    def __init__(self, batch: Batch, eqn: JaxprEqn, varies: list[bool]) -> None:
        self.batch, self.program, self.options = batch, body_of(eqn), scan_options(eqn)
        self.body = body = opened(self.program)
        first, num_carried = scan_layout(eqn)
        self.carried, self.rows = (
            body.invars[first : first + num_carried],
            body.invars[first + num_carried :],
        )
        self.successor = dict(zip(self.carried, body.outvars, strict=False))
        self.stacked = body.outvars[num_carried:]
        self.given = set(itertools.compress(body.invars, varies))
        self.varying = self._reached_from(self.given)
        # A counter or a key that is carried, and is the same for all particles, is known ahead.
        large = [v for v in self.carried if _bytes(v) * self.options["length"] > _BYTES_AHEAD]
        late = self._reached_from([*self.given, *large])
        self.state = [v for v in self.carried if v in late]
        self.varying = self._reached_from([*self.given, *self.state])

    def run(self, operands: list[Array]) -> list[Array]:
        batch, body, varying = self.batch, self.body, self.varying
        values = bound(self.program, operands)
        state = batch.batched(values, self.given, self.state)
        rows = {v: jnp.moveaxis(values[v], 0, 1) if v in varying else values[v] for v in self.rows}

        moving = downstream(body.eqns, [*self.carried, *self.rows])
        changing = [eqn for eqn in body.eqns if _varies(eqn, moving)]
        fixed = [
            v for v in (*free_variables(changing), *variables(body.outvars)) if v not in moving
        ]
        constants = batch.run(
            [e for e in body.eqns if not _varies(e, moving)], values, varying, fixed
        )

        known, ends = self._known_carries(changing, constants, values, rows)
        state, stacked = self._in_blocks(
            changing, constants, state, rows | known, self.options["length"]
        )
        ends = {v: lax.broadcast(x, (batch.size,)) for v, x in ends.items()} | dict(
            zip(self.state, state, strict=True)
        )
        return [*(ends[v] for v in self.carried), *(jnp.moveaxis(y, 0, 1) for y in stacked)]

    def _reached_from(self, seeds: Iterable[Atom]) -> set[Atom]:
        return _reached(self.body.eqns, self.successor, seeds)

    def _known_carries(
        self, eqns: list[JaxprEqn], constants: Values, start: Values, rows: Values
    ) -> tuple[Values, Values]:
        """Their values before each substep, and after the last."""
        names = [v for v in self.carried if v not in self.varying]
        after, shared = (
            [self.successor[v] for v in names],
            [v for v in rows if v not in self.varying],
        )

        def substep(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            values = constants | dict(zip([*names, *shared], [*carry, *row], strict=True))
            return read(evaluate(upstream(eqns, after), values), after), carry

        if not names:
            return {}, {}
        ends, before = lax.scan(substep, read(start, names), read(rows, shared), **self.options)
        return dict(zip(names, before, strict=True)), dict(zip(names, ends, strict=True))

    def _in_blocks(
        self, eqns: list[JaxprEqn], constants: Values, state: list[Array], rows: Values, length: int
    ) -> PyTree:
        batch, varying = self.batch, self.varying
        outputs = [*(self.successor[v] for v in self.state), *self.stacked]
        eqns, late = upstream(eqns, outputs), downstream(eqns, self.state)
        early = [eqn for eqn in eqns if not _varies(eqn, late)]
        worthwhile = [e for e in early if e.primitive.name in _COSTLY or not _varies(e, varying)]
        ahead = upstream(early, [v for eqn in worthwhile for v in eqn.outvars])
        ahead = _with_tails(ahead, early, eqns, varying)
        moved = set(map(id, ahead))
        inside = [eqn for eqn in eqns if id(eqn) not in moved]
        made = [v for eqn in ahead for v in eqn.outvars]
        handed = [
            v
            for v in dict.fromkeys([*free_variables(inside), *variables(outputs)])
            if v in {*made, *rows}
        ]

        def size(v: Atom) -> int:
            return _bytes(v) * (batch.size if v in varying else 1)

        each = max(sum(size(v) for v in handed if v not in rows), *map(size, made), 1)
        most = max(_BYTES_AHEAD // each, 1)
        is_long = (
            batch.reverse
            and length * sum(map(size, self.state)) > _BYTES_OF_CARRIES
            and length == self.options["length"]
        )
        block = _largest_divisor(length, math.isqrt(length) if is_long else most)
        if 1 < block < length:

            def one_block(state: list[Array], part: list[Array]) -> PyTree:
                return self._in_blocks(
                    eqns, constants, state, dict(zip(rows, part, strict=True)), block
                )

            parts = [x.reshape(length // block, block, *x.shape[1:]) for x in rows.values()]
            state, ys = self._scan(one_block, state, parts, length // block)
            return state, [y.reshape(length, *y.shape[2:]) for y in ys]

        if length <= most:

            def prepare(*row: Array) -> list[Array]:
                return read(
                    batch.run(
                        ahead, constants | dict(zip(rows, row, strict=True)), varying, handed
                    ),
                    handed,
                )

            rows = dict(
                zip(handed, jax.vmap(prepare, axis_size=length)(*rows.values()), strict=True)
            )
            eqns = inside
        batch = batch._replace(
            kept=shared_values([e for e in eqns if _varies(e, varying)], outputs)
        )
        wide = batch.widened(eqns, constants, varying)
        constants, varying = constants | wide, varying | wide.keys()

        def substep(state: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            values = constants | dict(zip([*self.state, *rows], [*state, *row], strict=True))
            found = batch.batched(batch.run(eqns, values, varying, outputs), varying, outputs)
            return found[: len(state)], found[len(state) :]

        def packed_substep(packed: list[Array], row: list[Array]) -> PyTree:
            new, ys = substep(unpack(packed, state), row)
            return pack(new), ys

        if batch.reverse or len(state) < _MIN_PACKED or batch.size > _MAX_PACKED:
            return self._scan(substep, state, list(rows.values()), length)
        packed, ys = self._scan(packed_substep, pack(state), list(rows.values()), length)
        return unpack(packed, state), ys

    def _scan(
        self, body: Callable[..., PyTree], state: list[Array], rows: list[Array], length: int
    ) -> PyTree:
        if self.batch.reverse:
            # Working a substep out again costs less than storing all its intermediate values.
            body = jax.checkpoint(body, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        return lax.scan(body, state, rows, **self.options | {"length": length})


def _with_tails(
    ahead: list[JaxprEqn], early: list[JaxprEqn], eqns: list[JaxprEqn], varying: set[Atom]
) -> list[JaxprEqn]:
    """Adds the early equations that store no more, being the one reader of what they replace."""
    readers = collections.Counter(v for eqn in eqns for v in set(variables(eqn.invars)))
    moved, made = set(map(id, ahead)), {v for eqn in ahead for v in eqn.outvars}
    for eqn in early:
        own = [v for v in variables(eqn.invars) if v in varying]
        if all(v in made and readers[v] == 1 for v in own) and sum(map(_bytes, eqn.outvars)) <= sum(
            map(_bytes, own)
        ):
            moved.add(id(eqn))
            made.update(eqn.outvars)
    return [eqn for eqn in early if id(eqn) in moved]


def _has_loop(eqn: JaxprEqn, varying: set[Atom]) -> bool:
    """Whether this is a scan, a `while` that draws, or a branch around a scan that all take alike."""
    if not _varies(eqn, varying):
        return False
    if is_plain_cond(eqn):
        return not _is_in(eqn.invars[0], varying) and contains(eqn, "scan")
    if eqn.primitive.name == "while":
        return contains(eqn, "xor")
    return eqn.primitive.name == "scan" and eqn.params["length"] > 0


def _reached(
    eqns: Sequence[JaxprEqn], successor: dict[Atom, Atom], seeds: Iterable[Atom]
) -> set[Atom]:
    """All that the seeds reach, in any number of turns of a loop."""
    reached = downstream(eqns, seeds)
    more = {v for v, after in successor.items() if _is_in(after, reached)} - reached
    return _reached(eqns, successor, reached | more) if more else reached


def _is_in(atom: Atom, found: set[Atom]) -> bool:
    return not isinstance(atom, Literal) and atom in found


def _varies(eqn: JaxprEqn, varying: set[Atom]) -> bool:
    return any(_is_in(v, varying) for v in eqn.invars)


def _bytes(v: Atom) -> int:
    return v.aval.size * v.aval.dtype.itemsize


def _largest_divisor(number: int, most: int) -> int:
    return max(d for d in range(1, min(number, most) + 1) if number % d == 0)
