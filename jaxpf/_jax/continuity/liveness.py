"""Which values of a graph would pass a jump or a kink on to an output."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpf._jax.continuity import table
from jaxpf._jax.continuity.graph import Graph, Node, Var, all_nodes, upstream
from jaxpf._jax.continuity.solvers import Clock
from jaxpf._jax.continuity.sources import Sources


class Context(NamedTuple):
    sources: Sources
    order: int
    """1 for jumps, and 2 for kinks."""
    live: set[Var]
    """What bears on an output."""
    exits: set[Var]
    """What is an output of the graph, or of a loop's body."""


def context_of(graph: Graph, sources: Sources, order: int, scored: bool) -> Context:
    """Follows the graph back from its outputs, and from the scores of its draws."""
    draws = [n for n in all_nodes(graph.nodes) if n.declared in ("draw", "shared draw") and scored]
    outputs = [*graph.outputs, *(draw.operands[2] for draw in draws)]
    links = dict(pair for node, clock in sources.clocks.items() for pair in _links(node, clock))

    def parents(v: Var) -> list[Var]:
        return links[v] if v in links else edges(v.node, order) if v.node else []

    def flags(v: Var) -> list[Var]:
        return [x for x in parents(v) if not x.is_float]

    decided = upstream((v for clock in sources.clocks.values() for v in clock.decisions), flags)
    # The comparisons behind a solver's decisions are its own, wherever else they are read.
    live = upstream(outputs, lambda v: [] if v in decided else parents(v)) - decided
    loops = [node.loop for node in sources.clocks if node.loop]
    exits = {*outputs, *(v for loop in loops for v in (*loop.outputs, loop.test) if v)}
    return Context(sources, order, live, exits)


def edges(node: Node, order: int) -> list[Var]:
    """The operands whose breaks of this order pass to the node's results."""
    if node.declared is not None:
        return node.operands if node.declared == "density" and order == 2 else node.operands[1:]
    if node.name == "select_n" and len(node.operands) == 3:
        if (usual := table.finite_case(node)) is not None:
            return [usual]
        if _uncut(node.operands[1]) is _uncut(node.operands[2]):
            return node.operands[1:]
        # A switch to NaN fails the run. One to an infinity has no kink, besides its jump.
        cases = [v for v in node.operands[1:] if not _is_filled(v, order)]
        return cases if len(cases) == 1 else node.operands
    return node.operands


def _uncut(v: Var) -> Var:
    return v.node.operands[0] if v.node is not None and v.node.name == "stop_gradient" else v


def _is_filled(v: Var, order: int) -> bool:
    if (value := table.literal_of(v)) is None or not v.is_float:
        return False
    return bool((np.isnan(value) if order == 1 else ~np.isfinite(value)).all())


def _links(node: Node, clock: Clock) -> Iterator[tuple[Var, list[Var]]]:
    """What each variable of a loop, and each of its results, takes its value from."""
    loop = node.loop
    assert loop is not None
    after = dict(zip(loop.carried, loop.outputs, strict=False))
    for own, operand in node.entering():
        yield own, [] if own in clock.slots else [operand, after.get(own, operand)]
    times = [operand for own, operand in node.entering() if own in clock.slots]
    solved = [v for v in node.operands if v.is_float and v not in times] if clock.slots else []
    inside = loop.carried + loop.outputs[len(loop.carried) :]
    for result, own in zip(node.results, inside, strict=True):
        yield result, [own, *([loop.test] if loop.test else []), *solved]
