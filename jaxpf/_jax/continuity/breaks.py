"""Traces a function, and lists the jumps and kinks that its named inputs move."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxpf._jax.continuity import continuity_test, keys, places, table
from jaxpf._jax.continuity.graph import Graph, Node, Var, all_nodes
from jaxpf._jax.continuity.known_calls import is_in_known_call
from jaxpf._jax.continuity.liveness import Context, context_of
from jaxpf._jax.continuity.sources import POSITIVE, RANDOM, Labels, Sources
from jaxpf._jax.continuity.table import Kind
from jaxpf._jax.programs import declarations

# A bound this near 0 is a floor for the arithmetic's sake. One within the second is never reached.
_FLOOR, _ROUNDING = 1e-3, 1e-6


class Break(NamedTuple):
    sources: Labels
    operation: str
    place: str | None
    is_certain: bool = True
    """If not, ordinary code does this and is right, so it earns a warning and no refusal."""

    def __str__(self) -> str:
        return self.operation + (f" at {self.place}" if self.place else "")


class Analysis:
    """What was found in `fn(*args)`, given the labels of each leaf of `args`.

    Args:
        closed_over: the label for every traced value that `fn` closes over. By default each has its
            own, which is its key in `self.closed_over`.
        scored: whether the scores of marked draws are collected. If not, such a draw is a jump.
    """

    def __init__(
        self,
        fn: Callable[..., PyTree],
        args: tuple[PyTree, ...],
        labels: Sequence[Labels],
        *,
        closed_over: str | None = None,
        scored: bool = True,
    ) -> None:
        with places.true_tracebacks(), declarations.reading("jumps"):
            self._graph = graph = Graph.of(jax.make_jaxpr(lambda *args: fn(*args))(*args))
        names = [closed_over or f"closure {i}" for i in range(len(graph.closed_over))]
        self.closed_over: dict[str, Array] = dict(
            zip(names, graph.closed_over.values(), strict=True)
        )
        own = [
            frozenset([name] * v.is_float) for name, v in zip(names, graph.closed_over, strict=True)
        ]
        self._sources, self._scored = Sources(graph, labels, own), scored
        self._labels = labels, own

    @property
    def outputs(self) -> list[Labels]:
        """The named sources of each leaf of the output."""
        return [self._sources.named([v]) for v in self._graph.outputs]

    @functools.cached_property
    def jumps(self) -> list[Break]:
        """What makes a first derivative wrong."""
        shared = keys.shared_draws(self._graph.nodes) if self._scored else ()
        found = [
            self._break(n, n.operands[2:], "a discrete draw that shares its key") for n in shared
        ]
        self._search(self._graph.nodes, self._context(1), found)
        return [b for b in found if b.sources]

    @functools.cached_property
    def kinks(self) -> list[Break]:
        """What makes a second derivative wrong."""
        self._search(self._graph.nodes, self._context(2), found := [])
        return found

    @functools.cached_property
    def stairs(self) -> list[Break]:
        """Where a source is rounded, or set against a schedule, with no random value in play.

        The derivative there is 0, which is true, and says nothing of the slope from step to step.
        """
        nodes = [n for n in all_nodes(self._graph.nodes) if _is_stair(n, self._sources)]
        if not nodes:
            return []
        # A probe moves what is random, so here the sources pass for that.
        moved = ([x | {RANDOM} if x - {POSITIVE} else x for x in own] for own in self._labels)
        context = self._context(1)._replace(sources=Sources(self._graph, *moved))
        return [
            self._break(node, table.deciding(node), table.operation(node))
            for node in nodes
            if node.results[0] in context.live and not continuity_test.sides_meet(node, context)
        ]

    def _context(self, order: int) -> Context:
        return context_of(self._graph, self._sources, order, self._scored)

    def _search(
        self, nodes: Sequence[Node], context: Context, found: list[Break], is_in_while: bool = False
    ) -> None:
        """Adds to `found`, but probes no node whose sources are all refused already."""
        for node in nodes:
            if node.loop is not None:
                if not self._is_closed_search(node, node.loop.nodes, context):
                    self._search(
                        node.loop.nodes, context, found, is_in_while or node.name == "while"
                    )
            elif not any(v in context.live for v in _broken(node, context.order)):
                continue
            elif node.declared in ("draw", "shared draw") and not self._scored:
                found.append(self._break(node, node.operands[2:], "a discrete draw"))
            elif any(
                b.is_certain and b.sources >= self._sources.named(node.operands) for b in found
            ):
                continue
            elif self._is_switch(node, context) and not continuity_test.sides_meet(node, context):
                new = self._break(node, table.deciding(node), table.operation(node))
                found.append(new._replace(is_certain=_is_certain(node, context, is_in_while)))

    def _is_closed_search(self, loop: Node, body: list[Node], context: Context) -> bool:
        """A search for an index is one big jump, which later code may close."""
        return (
            not any(v.is_float and v in context.live for v in loop.results)
            and any(self._is_switch(inner, context) for inner in body)
            and continuity_test.sides_meet(loop, context)
        )

    def _is_switch(self, node: Node, context: Context) -> bool:
        kind = table.kind_of(node)
        is_too_mild = kind is Kind.SMOOTH or (kind is Kind.KINK and context.order == 1)
        if is_too_mild or not self._sources.moves(node) or is_in_known_call(node):
            return False
        if context.order == 1:
            return True
        return not _has_bound(node, _is_unreachable) and continuity_test.can_cross(
            node, self._sources
        )

    def _break(self, node: Node, movers: list[Var], operation: str) -> Break:
        return Break(self._sources.named(movers), operation, places.place_of(node))


def _broken(node: Node, order: int) -> list[Var]:
    return table.jumping_results(node) if order == 1 else node.results


def _is_stair(node: Node, sources: Sources) -> bool:
    if node.loop is not None or node.declared or node.scope.has_rule:
        return False
    moved = [v for v in node.operands if v.is_float and sources.named([v])]
    if not moved or RANDOM in sources.of(node.operands) or table.kind_of(node) is not Kind.JUMP:
        return False
    if table.operation(node) == "a comparison":
        # Against a constant, or its like, it is a guard or a choice of formula.
        is_step = any(
            not (v.is_constant or sources.named([v]) & sources.named(moved[:1]))
            for v in node.operands
        )
    else:
        is_step = table.operation(node) in ("a rounding", "a cast")
    return is_step and not _is_cut(node.results[0]) and not is_in_known_call(node)


def _is_cut(v: Var) -> bool:
    """As in `x + stop_gradient(round(x) - x)`, whose author has given it a slope."""
    return all(
        user.name == "stop_gradient" or (user.name == "sub" and _is_cut(user.results[0]))
        for user in v.users
    ) and bool(v.users)


def _is_certain(node: Node, context: Context, is_in_while: bool) -> bool:
    if node.name in ("atan2", "atan2pi"):
        # The values may keep well away from the cut, as a bearing ahead does.
        return table.literal_of(node.operands[1]) is not None
    if context.order == 2 and _has_bound(node, lambda c: (c != 0) & (np.abs(c) <= _FLOOR)):
        return False
    # A derivative rule says that its author has thought about it, but a solver's says nothing of
    # the caller's code that it loops over.
    has_rule = context.order == 1 and node.scope.has_rule and not is_in_while
    return not (
        has_rule
        or table.guards_a_point(node)
        or continuity_test.sides_meet(node, context, continuity_test.ORDERED)
    )


def _has_bound(node: Node, holds: Callable[[np.ndarray], np.ndarray]) -> bool:
    bounds = [table.literal_of(v) for v in node.operands if node.name in table.ORDERINGS]
    return any(c is not None and bool(np.all(holds(c))) for c in bounds)


def _is_unreachable(bound: np.ndarray) -> np.ndarray:
    """As the clips are that keep a probability inside (0, 1), or a number finite."""
    gaps = np.abs(bound), np.abs(np.abs(bound) - 1)
    return (
        (gaps[0] > 1e30)
        | ((gaps[0] > 0) & (gaps[0] < 1e-30))
        | ((gaps[1] > 0) & (gaps[1] < _ROUNDING))
    )
