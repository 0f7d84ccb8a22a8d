"""Runs flat code for all particles at once, as `vmap` does, with rules of its own for loops."""

import functools
import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Bool

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs.jaxprs import (
    Atom,
    Program,
    Values,
    bind,
    bound,
    contains,
    downstream,
    evaluate,
    free_variables,
    is_among,
    is_plain_cond,
    opened,
    reached_in_loop,
    read,
    reads_any,
    upstream,
    variables,
)
from jaxpf._jax.vectorise import fusing
from jaxpf._jax.vectorise.scans import Scan
from jaxpf._jax.vectorise.sharing import keep, summed_plainly
from jaxpf._jax.vectorise.unusable import Usable


class Batch(NamedTuple):
    """A value that varies among the particles has them along a leading axis."""

    size: int
    reverse: bool
    kept: Collection[Atom] = ()
    fuses: bool = False
    usable: Usable = None
    """The particles whose cotangents count, if the rest are to be masked."""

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
        return [
            x if is_among(atom, varying) else lax.broadcast(x, (self.size,)) for atom, x in pairs
        ]

    def run(
        self, eqns: Sequence[JaxprEqn], values: Values, varying: set[Atom], wanted: Sequence[Atom]
    ) -> Values:
        """The wanted variables. `varying` holds all that vary, in `values` and in the equations."""
        values, eqns = dict(values), upstream(eqns, wanted)
        own = [eqn for eqn in eqns if reads_any(eqn, varying)]
        batch = self._replace(fuses=fusing.pays(own, self.size))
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
                    [is_among(v, varying) for v in eqn.invars],
                )
                if eqn.primitive.name == "while":
                    outputs = self._while(eqn, operands, varies, [v in needed for v in eqn.outvars])
                elif eqn.primitive.name == "scan":
                    outputs = Scan(self, eqn, varies).run(operands)
                else:
                    outputs = self._cond(eqn, operands, varies)
                values.update(zip(eqn.outvars, outputs, strict=True))
            else:
                later = {*variables(wanted), *free_variables([*itertools.chain(*groups[i + 1 :])])}
                values |= batch.straight(group, values, varying, later)
        return {v: values[v] for v in variables(wanted)}

    def widened(self, eqns: Sequence[JaxprEqn], values: Values, varying: set[Atom]) -> Values:
        """A copy for each particle of the shared numbers that the equations read.

        Each use would otherwise sum its cotangent over the particles, in each substep.
        """
        simple = [e for e in eqns if not any(jaxprs_in_params(e.params))]
        shared = (set(free_variables(simple)) & values.keys()) - varying
        shared -= set(
            free_variables(
                [e for e in eqns if any(jaxprs_in_params(e.params)) or not reads_any(e, varying)]
            )
        )
        return {
            v: summed_plainly(lax.broadcast(values[v], (self.size,)), self.fuses)
            for v in free_variables(simple)
            if self.reverse and v in shared and not v.aval.shape and eqx.is_inexact_array(values[v])
        }

    def straight(
        self, eqns: list[JaxprEqn], values: Values, varying: set[Atom], wanted: set[Atom]
    ) -> Values:
        own = [eqn for eqn in eqns if reads_any(eqn, varying)]
        values = evaluate([eqn for eqn in eqns if not reads_any(eqn, varying)], values)
        batch = {v: values[v] for v in free_variables(own) if v in varying} | self.widened(
            own, values, varying
        )
        outputs = [v for eqn in own for v in eqn.outvars if v in wanted]
        members, apply = list(batch.values()), bind
        if self.reverse and self.fuses:
            members, apply = fusing.with_fused_cotangents(members), fusing.bind_for_backward_pass
        if self.usable is not None:
            members = autodiff.differentiate_if(self.usable, members)

        def one(*members: Array) -> list[Array]:
            found = values | dict(zip(batch, members, strict=True))
            for eqn in own:
                pairs = zip(eqn.outvars, apply(eqn, read(found, eqn.invars)), strict=True)
                found.update((v, keep(x, self.fuses) if v in self.kept else x) for v, x in pairs)
            return read(found, outputs)

        found = jax.vmap(one, axis_size=self.size)(*members) if own else []
        passed = {v: x for v, x in zip(batch, members, strict=True) if v in varying}
        return values | passed | dict(zip(outputs, found, strict=True))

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
        varying = reached_in_loop(jaxpr.eqns, dict(zip(carried, jaxpr.outvars, strict=True)), seeds)
        is_own = [v in varying for v in carried]

        def goes_on(carry: list[Array]) -> Bool[Array, " n"]:
            return self.program(test, operands[:first] + carry, varies[:first] + is_own)[0]

        def advance(both: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            old, is_going = both
            values = self.run(
                jaxpr.eqns, bound(body, operands[first:second] + old), varying, jaxpr.outvars
            )
            new = [
                trees.where(is_going, self.batched(values, varying, [v])[0], x)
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


def _has_loop(eqn: JaxprEqn, varying: set[Atom]) -> bool:
    """Whether this is a scan, a `while` that draws, or a shared branch around a scan."""
    if not reads_any(eqn, varying):
        return False
    if is_plain_cond(eqn):
        return not is_among(eqn.invars[0], varying) and contains(eqn, "scan")
    if eqn.primitive.name == "while":
        return contains(eqn, "xor")
    return eqn.primitive.name == "scan" and eqn.params["length"] > 0
