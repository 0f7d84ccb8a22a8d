"""Tells an adaptive solver's own decisions from those of the problem that it solves.

A solver chooses its steps, and retries some. Those choices jump, but move the answer only within
its tolerance. Its author says so by giving the loop a derivative rule, or by cutting the derivative
of the step's length. A simulator of events has a loop of the same shape, but draws its steps.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxpf._jax.continuity.graph import Node, Var, upstream

# What carries a time from one step to the next, without working out a new one.
_BOOKKEEPING = frozenset(
    {"add", "sub", "neg", "min", "max", "clamp", "nextafter", "convert_element_type"}
    | {"select_n", "broadcast_in_dim", "squeeze", "reshape"}
)


class Clock(NamedTuple):
    slots: frozenset[Var] = frozenset()
    """The carried values that say how far the solver has come, and how far it steps next."""
    decisions: frozenset[Var] = frozenset()
    """The tests that pick their values."""


def clock_of(node: Node) -> Clock:
    """Empty, unless the loop is a solver's."""
    loop = node.loop
    if loop is None or loop.test is None:
        return Clock()
    own, successor = set(loop.nodes), dict(zip(loop.carried, loop.outputs, strict=True))

    def behind_in_loop(start: Iterable[Var], step: Callable[[Node], list[Var]]) -> set[Var]:
        def parents(v: Var) -> list[Var]:
            return [successor[v]] if v in successor else step(v.node) if v.node in own else []  # pyright: ignore[reportArgumentType]

        return upstream(start, parents)

    def kept(n: Node) -> list[Var]:
        if not n.results[0].is_float:
            return n.operands[1:] if n.name == "select_n" else n.operands
        return [v for v in n.operands if v.is_float] if n.name in _BOOKKEEPING else []

    def differentiated(n: Node) -> list[Var]:
        return [] if n.name == "stop_gradient" else [v for v in n.operands if v.is_float]

    tested = _tested(loop.test, own, successor)
    times = {v for v in behind_in_loop(tested, kept) if v.is_float}
    behind = behind_in_loop(times, differentiated)
    is_cut = any(v.node and v.node.name == "stop_gradient" for v in behind) and (
        behind & successor.keys() <= times
    )
    is_drawn = any(v.node in own and v.node and _draws(v.node) for v in behind)
    if is_drawn or not (node.scope.has_rule or is_cut):
        return Clock()
    picks = [
        v.node.operands[0] for v in times if v.node in own and v.node and v.node.name == "select_n"
    ]
    return Clock(frozenset(times & successor.keys()), frozenset([loop.test, *picks]))


def _draws(node: Node) -> bool:
    return bool(node.declared) or node.name in ("bitcast_convert_type", "random_gamma")


def _tested(test: Var, own: set[Node], successor: dict[Var, Var]) -> list[Var]:
    """The floats that the loop's test compares, now or through a carried flag."""

    def parents(v: Var) -> list[Var]:
        if v in successor and v.dtype == bool:
            return [successor[v]]
        if v.is_float or v.node is None or v.node not in own:
            return []
        return v.node.operands[v.node.name == "select_n" :]

    return [v for v in upstream([test], parents) if v.is_float]
