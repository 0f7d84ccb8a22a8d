"""A trace as one graph, with calls and branches opened, and equal computations merged.

No boundary between functions survives, so no verdict can depend on how the code was divided up.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxpf._jax import trees
from jaxpf._jax.programs.declarations import DECLARATION
from jaxpf._jax.programs.jaxprs import (
    CALLS,
    CUSTOM_RULES,
    Atom,
    Program,
    body_of,
    is_plain_cond,
    opened,
    primitives_in,
)
from jaxpf._jax.programs.walk import Loop, Walk

_OTHER_CALLS = frozenset({"custom_vmap_call", "composite", "eval_jaxpr", "call"})
# These return their operands.
_COPIES = frozenset(
    {"copy", "device_put", "name", "optimization_barrier", "pvary", "random_clone", "reshard"}
    | {"sharding_constraint", "stage", "nonbatchable", "nondifferentiable_backward", "nontraceable"}
)
_SHORT_FORMULA = 30
_NUMBERS = itertools.count()


@dataclasses.dataclass(eq=False, repr=False)
class Var:
    shape: tuple[int, ...]
    dtype: Any
    node: "Node | None" = None
    literal: np.ndarray | None = None
    users: list["Node"] = dataclasses.field(default_factory=list)
    is_constant: bool = False
    is_float: bool = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.is_float = bool(jnp.issubdtype(self.dtype, jnp.inexact))


class Scope(NamedTuple):
    """What lies around a node."""

    calls: tuple[JaxprEqn, ...] = ()
    has_rule: bool = False
    branches: tuple[tuple[Var, int], ...] = ()
    """The index of each `cond`, and the branch."""


class Body(NamedTuple):
    """It reads the loop's constants directly. The node's operands end with the others."""

    nodes: list["Node"]
    carried: list[Var]
    sliced: list[Var]
    outputs: list[Var]
    """The next carry, and then what a `scan` stacks."""
    test: Var | None


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    name: str
    operands: list[Var]
    scope: Scope
    eqn: JaxprEqn | None = None
    results: list[Var] = dataclasses.field(default_factory=list)
    loop: Body | None = None
    body: list["Node"] = dataclasses.field(default_factory=list)
    """The nodes of the innermost loop around this one, or else of the graph."""
    rank: int = dataclasses.field(default_factory=lambda: next(_NUMBERS))

    @property
    def params(self) -> dict[str, Any]:
        return {} if self.eqn is None else self.eqn.params

    @property
    def declared(self) -> str | None:
        return self.params["kind"] if self.name == DECLARATION.name else None

    def entering(self) -> Iterator[tuple[Var, Var]]:
        """Each variable of a loop's body, with the operand that it starts as or is sliced from."""
        assert self.loop is not None
        own = self.loop.carried + self.loop.sliced
        return zip(own, self.operands[len(self.operands) - len(own) :], strict=True)


class Graph(NamedTuple):
    nodes: list[Node]
    inputs: list[Var]
    closed_over: dict[Var, Any]
    """The values of an outer trace."""
    outputs: list[Var]

    @classmethod
    def of(cls, program: Program) -> "Graph":
        builder = _Builder([], {}, {}, Scope())
        inputs = [_like(v) for v in opened(program).invars]
        outputs = builder.program(program, inputs)
        return cls(builder.nodes, inputs, builder.closed_over, outputs)


def upstream(start: Iterable[Var], parents: Callable[[Var], Iterable[Var]]) -> set[Var]:
    """These variables, their parents, and so on."""
    found, pending = set(), list(start)
    while pending:
        if (v := pending.pop()) not in found:
            found.add(v)
            pending += parents(v)
    return found


def all_nodes(nodes: Sequence[Node]) -> Iterator[Node]:
    for node in nodes:
        yield node
        if node.loop is not None:
            yield from all_nodes(node.loop.nodes)


@dataclasses.dataclass
class _Builder(Walk[Var]):
    nodes: list[Node]
    seen: dict[Hashable, list[Var]]
    closed_over: dict[Var, Any]
    scope: Scope

    calls = CALLS | CUSTOM_RULES | _OTHER_CALLS

    def constant(self, atom: Atom, value: Any) -> Var:
        var = _like(atom)
        if trees.is_traced(value):
            var = self.seen.setdefault(("tracer", id(value)), [var])[0]
            self.closed_over[var] = value
        elif jnp.issubdtype(var.dtype, jnp.number) or var.dtype == bool:
            var.literal, var.is_constant = np.asarray(value, var.dtype), True
            identity = var.dtype, var.shape, var.literal.tobytes()
            return self.seen.setdefault(identity, [var])[0]
        return var

    def equation(self, eqn: JaxprEqn, operands: list[Var]) -> Sequence[Var]:
        name = eqn.primitive.name
        is_same_type = (
            name == "convert_element_type" and operands[0].dtype == eqn.params["new_dtype"]
        )
        if name in _COPIES or is_same_type:
            return operands
        if name == "select_if_vmap":  # Equinox's way to rest the members of a batch that are done.
            return operands[1:2]
        if name == "cond" or (name in self.calls and not _is_special_function(eqn)):
            return Walk.equation(self.inside(eqn), eqn, operands)
        identity = _identity(eqn, operands)
        if identity not in self.seen:
            take = self.primitive if name in self.calls else super().equation
            self.seen[identity] = list(take(eqn, operands))
        return self.seen[identity]

    def primitive(self, eqn: JaxprEqn, operands: list[Var]) -> list[Var]:
        return self.add(Node(eqn.primitive.name, operands, self.scope, eqn), eqn.outvars)

    def branch(
        self, eqn: JaxprEqn, index: Var, branches: Sequence[Program], operands: list[Var]
    ) -> list[Var]:
        if not is_plain_cond(eqn):
            return self.program(branches[-1], operands)
        scope = self.scope
        found = [
            self.within(branches=(*scope.branches, (index, i))).program(branch, operands)
            for i, branch in enumerate(branches)
        ]
        returning = [b for b in found if not (scope.has_rule and all(map(_is_raised, b)))]
        if len(returning) == 1:
            return returning[0]
        return [
            cases[0]
            if len(set(cases)) == 1
            else self.add(Node("select_n", [index, *cases], scope), [atom])[0]
            for atom, *cases in zip(eqn.outvars, *found, strict=True)
        ]

    def loop(self, eqn: JaxprEqn, loop: Loop[Var]) -> list[Var]:
        inner = dataclasses.replace(self.inside(eqn), nodes=[], seen=dict(self.seen))
        own = [_like(v) for v in opened(loop.body).invars[len(loop.consts) :]]
        carried, sliced = own[: len(loop.carry)], own[len(loop.carry) :]
        test = None if loop.test is None else inner.test(loop, carried)
        after, stacked = inner.turn(loop, carried, sliced)
        body = Body(inner.nodes, carried, sliced, after + stacked, test)
        operands = [*loop.test_consts, *loop.consts, *loop.carry, *loop.rows]
        return self.add(Node(eqn.primitive.name, operands, self.scope, eqn, loop=body), eqn.outvars)

    def inside(self, eqn: JaxprEqn) -> "_Builder":
        has_rule = self.scope.has_rule or eqn.primitive.name in CUSTOM_RULES
        return self.within(calls=(*self.scope.calls, eqn), has_rule=has_rule)

    def within(self, **changes: Any) -> "_Builder":
        return dataclasses.replace(self, scope=self.scope._replace(**changes))

    def add(self, node: Node, atoms: Sequence[Atom]) -> list[Var]:
        node.results, node.body = [_like(atom, node) for atom in atoms], self.nodes
        for v in node.results:
            v.is_constant = not node.declared and all(x.is_constant for x in node.operands)
        for v in dict.fromkeys(node.operands):
            v.users.append(node)
        self.nodes.append(node)
        return node.results


def _identity(eqn: JaxprEqn, operands: list[Var]) -> Hashable:
    """Equal for equations that must give equal results. Each use of a key stays apart."""
    is_keyed = eqn.primitive is DECLARATION or eqn.primitive.name == "random_bits"
    identity = eqn.primitive, tuple(operands), tuple(eqn.params.items())
    try:
        hash(identity)
    except TypeError:
        return next(_NUMBERS)
    return next(_NUMBERS) if is_keyed else identity


def _is_special_function(eqn: JaxprEqn) -> bool:
    """A long formula with a derivative rule of its own is taken at that rule's word."""
    if eqn.primitive.name != "custom_jvp_call":
        return False
    inside = list(primitives_in(body_of(eqn)))
    return len(inside) > _SHORT_FORMULA and not {"while", DECLARATION.name} & set(inside)


def _is_raised(v: Var) -> bool:
    """Whether this comes from a callback that is given no number, as in `equinox.error_if`."""
    if v.node is None or v.node.name != "pure_callback":
        return False
    return all(not x.is_float or _is_raised(x) for x in v.node.operands)


def _like(atom: Atom, node: Node | None = None) -> Var:
    return Var(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", np.dtype(bool)), node)
