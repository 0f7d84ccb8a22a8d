"""Runs flat code for all particles at once, as `vmap` does, and hands its loops to a rule."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs.jaxprs import (
    Atom,
    Program,
    Values,
    bound,
    downstream,
    evaluate,
    free_variables,
    is_among,
    opened,
    read,
    reads_any,
    upstream,
    variables,
)
from jaxpf._jax.vectorise import fusing
from jaxpf._jax.vectorise.unusable import Usable

Rule = Callable[["Batch", JaxprEqn, list[Array], list[bool], list[bool]], list[Array]]
"""A loop's outputs, given its operands, which of those vary, and which outputs are read."""


class Batch(NamedTuple):
    """A value that varies among the particles has them along a leading axis."""

    size: int
    reverse: bool
    rule_for: Callable[[JaxprEqn, set[Atom]], Rule | None]
    """Given an equation and all that varies. `None` leaves the equation to `vmap`."""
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
        by_rule = itertools.groupby(eqns, lambda e: self.rule_for(e, varying) and id(e))
        groups = [list(group) for _, group in by_rule]
        for i, group in enumerate(groups):
            if rule := self.rule_for(eqn := group[0], varying):
                varies = [is_among(v, varying) for v in eqn.invars]
                is_read = [v in needed for v in eqn.outvars]
                outputs = rule(self, eqn, read(values, eqn.invars), varies, is_read)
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
            v: lax.broadcast(values[v], (self.size,))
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
        members = list(batch.values())
        if self.reverse and self.fuses:
            members = fusing.with_fused_cotangents(members)
        if self.usable is not None:
            members = autodiff.differentiate_if(self.usable, members)

        def one(*members: Array) -> list[Array]:
            return read(evaluate(own, values | dict(zip(batch, members, strict=True))), outputs)

        found = jax.vmap(one, axis_size=self.size)(*members) if own else []
        passed = {v: x for v, x in zip(batch, members, strict=True) if v in varying}
        return values | passed | dict(zip(outputs, found, strict=True))
