"""The one traversal of calls, branches and loops, on which every pass over a program is built.

A pass is a subclass. `Walk` carries values of any kind through a program, such as the degree of
each variable. `Replay` traces the program again, so that a pass can change its equations.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import trees
from jaxpf._jax.programs.jaxprs import CALLS, Atom, Program, aval, bind, body_of, opened

V = TypeVar("V")


class Loop(NamedTuple, Generic[V]):
    """A `scan` or a `while`, with a value for each of its operands.

    The body takes the constants, the carry and one slice of each row. It gives the next carry, and
    then what a `scan` stacks. The test of a `while` takes its own constants and the carry.
    """

    body: Program
    consts: list[V]
    carry: list[V]
    rows: list[V]
    test: Program | None
    test_consts: list[V]
    options: dict[str, Any]
    """For `lax.scan`."""

    @property
    def is_batched(self) -> bool:
        """Whether this is a `while` under `vmap`, whose test has an answer for each member."""
        return self.test is not None and aval(opened(self.test).outvars[0]).ndim > 0


def loop_of(eqn: JaxprEqn, operands: Sequence[V]) -> Loop[V]:
    given, params = list(operands), eqn.params
    if eqn.primitive.name == "while":
        first, second = params["cond_nconsts"], len(given) - len(eqn.outvars)
        body, test = params["body_jaxpr"], params["cond_jaxpr"]
        return Loop(body, given[first:second], given[second:], [], test, given[:first], {})

    # Counted from the shapes, since JAX has changed the parameters that say it.
    def unsliced(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(aval(a).ndim == aval(b).ndim for a, b in zip(outer, inner, strict=True))

    body = body_of(eqn)
    second = unsliced(eqn.invars, opened(body).invars)
    first = second - unsliced(eqn.outvars, opened(body).outvars)
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    return Loop(body, given[:first], given[first:second], given[second:], None, [], options)


class Walk(abc.ABC, Generic[V]):
    """Gives each variable of a program a value of type `V`, from those of its arguments."""

    calls: ClassVar[frozenset[str]] = CALLS
    """The primitives that this pass enters as plain calls."""

    def program(self, program: Program, operands: Sequence[V]) -> list[V]:
        jaxpr = opened(program)
        consts = map(self.constant, jaxpr.constvars, getattr(program, "consts", ()))
        values = dict(zip(jaxpr.constvars, consts, strict=True))
        values |= zip(jaxpr.invars, operands, strict=True)

        def read(atoms: Sequence[Atom]) -> list[V]:
            return [self.constant(a, a.val) if isinstance(a, Literal) else values[a] for a in atoms]

        for eqn in self.equations(jaxpr):
            values |= zip(eqn.outvars, self.equation(eqn, read(eqn.invars)), strict=True)
        return read(jaxpr.outvars)

    def equations(self, jaxpr: Program) -> Sequence[JaxprEqn]:
        return jaxpr.eqns

    def equation(self, eqn: JaxprEqn, operands: list[V]) -> Sequence[V]:
        """A pass overrides this to take some equations whole, and calls it for the others."""
        name = eqn.primitive.name
        if name in self.calls:
            return self.program(body_of(eqn), operands)
        if name == "cond":
            return self.branch(eqn, operands[0], eqn.params["branches"], operands[1:])
        if name in ("scan", "while"):
            return self.loop(eqn, loop_of(eqn, operands))
        return self.primitive(eqn, operands)

    def turn(self, loop: Loop[V], carry: Sequence[V], row: Sequence[V]) -> tuple[list[V], list[V]]:
        """The next carry, and what is stacked."""
        outputs = self.program(loop.body, [*loop.consts, *carry, *row])
        return outputs[: len(carry)], outputs[len(carry) :]

    def test(self, loop: Loop[V], carry: Sequence[V]) -> V:
        return self.program(loop.test, [*loop.test_consts, *carry])[0]

    @abc.abstractmethod
    def constant(self, atom: Atom, value: Any) -> V: ...

    @abc.abstractmethod
    def primitive(self, eqn: JaxprEqn, operands: list[V]) -> Sequence[V]: ...

    @abc.abstractmethod
    def branch(
        self, eqn: JaxprEqn, index: V, branches: Sequence[Program], operands: list[V]
    ) -> Sequence[V]: ...

    @abc.abstractmethod
    def loop(self, eqn: JaxprEqn, loop: Loop[V]) -> Sequence[V]: ...


class Replay(Walk[V]):
    """Builds the same loops and branches again. A value is an array, or a pytree for one."""

    tally: PyTree = None
    """Whatever a pass adds up as it goes. It is carried through every loop and branch."""
    going: tuple[Bool[Array, "..."], ...] = ()
    """For each batched `while` around this point, the members that have not yet left it."""

    def array(self, value: V) -> Array:
        return value  # pyright: ignore[reportReturnType]

    def value(self, array: Array) -> V:
        return array  # pyright: ignore[reportReturnType]

    def carried(self, value: V) -> V:
        """In a form that depends on its shape alone, as a carry and a branch's output must be."""
        return self.value(self.array(value))

    def constant(self, atom: Atom, value: Any) -> V:
        return self.value(value)

    def primitive(self, eqn: JaxprEqn, operands: list[V]) -> Sequence[V]:
        return list(map(self.value, bind(eqn, list(map(self.array, operands)))))

    def branch(
        self, eqn: JaxprEqn, index: V, branches: Sequence[Program], operands: list[V]
    ) -> Sequence[V]:
        def taken(program: Program, tally: PyTree) -> tuple[list[V], PyTree]:
            self.tally = tally
            return list(map(self.carried, self.program(program, operands))), self.tally

        options = [functools.partial(taken, program) for program in branches]
        outputs, self.tally = lax.switch(self.array(index), options, self.tally)
        return outputs

    def loop(self, eqn: JaxprEqn, loop: Loop[V]) -> Sequence[V]:
        return self._scan(loop) if loop.test is None else self._while(loop)

    def _scan(self, loop: Loop[V]) -> list[V]:
        def body(both: tuple[list[V], PyTree], row: list[V]) -> tuple[PyTree, list[Array]]:
            carry, self.tally = both
            carry, stacked = self.turn(loop, carry, row)
            return (list(map(self.carried, carry)), self.tally), list(map(self.array, stacked))

        start = list(map(self.carried, loop.carry)), self.tally
        (carry, self.tally), stacked = lax.scan(body, start, loop.rows, **loop.options)
        return [*carry, *map(self.value, stacked)]

    def _while(self, loop: Loop[V]) -> list[V]:
        def goes_on(both: tuple[list[Array], PyTree]) -> Bool[Array, "..."]:
            carry, self.tally = both
            return self.array(self.test(loop, list(map(self.value, carry))))

        def body(both: tuple[list[Array], PyTree]) -> tuple[list[Array], PyTree]:
            outer = self.going
            self.going = (*outer, goes_on(both)) if loop.is_batched else outer
            old, self.tally = both
            new = list(map(self.array, self.turn(loop, list(map(self.value, old)), [])[0]))
            if loop.is_batched:
                new = trees.where(self.going[-1], list(map(jnp.asarray, new)), old)
            self.going = outer
            return new, self.tally

        test = (lambda both: goes_on(both).any()) if loop.is_batched else goes_on
        start = list(map(self.array, loop.carry)), self.tally
        carry, self.tally = lax.while_loop(test, body, start)
        return list(map(self.value, carry))
