"""Which inputs move each value of a graph."""

from collections.abc import Sequence

import numpy as np

from jaxpf._jax.continuity import solvers, table
from jaxpf._jax.continuity.graph import Graph, Node, Var
from jaxpf._jax.continuity.table import Kind

Labels = frozenset[str]

RANDOM = "<random>"
"""Has a continuous law. A discrete draw does not, since a small change moves none across a jump."""
POSITIVE = "<positive>"
"""Said of an input alone."""
CLIPPED = "<clipped>"
"""Sits on a moving bound with positive probability, so that even `==` can jump on it."""
_NOTHING: Labels = frozenset()


class Sources:
    def __init__(
        self, graph: Graph, inputs: Sequence[Labels], closed_over: Sequence[Labels]
    ) -> None:
        self._found = dict(zip(graph.inputs, inputs, strict=True))
        self._found |= zip(graph.closed_over, closed_over, strict=True)
        self.clocks: dict[Node, solvers.Clock] = {}
        self._spread(graph.nodes)

    def __getitem__(self, var: Var) -> Labels:
        return self._found.get(var, _NOTHING)

    def of(self, variables: Sequence[Var]) -> Labels:
        return _NOTHING.union(*map(self.__getitem__, variables)) - {POSITIVE}

    def named(self, variables: Sequence[Var]) -> Labels:
        """The sources that someone may differentiate in."""
        return self.of(variables) - {RANDOM, CLIPPED}

    def moves(self, node: Node) -> bool:
        """Whether a named source moves the node's jump or kink across a random value."""
        deciding = [v for v in table.deciding(node) if v.is_float]
        labels = self.of(table.deciding(node))
        is_reached = table.kind_of(node) is not Kind.EQUALITY or any(
            self[v] >= {RANDOM, CLIPPED} or self._may_pick(v, deciding) for v in deciding
        )
        return RANDOM in labels and is_reached and bool(self.named(deciding))

    def _may_pick(self, v: Var, others: list[Var]) -> bool:
        picks = v.node.operands if v.node is not None and v.node.name == "select_n" else [v]
        return CLIPPED in self[picks[0]] and any(x in others for x in picks[1:])

    def _stays_clipped(self, node: Node) -> bool:
        """Adding a random value that is not clipped spreads the mass on a bound out again."""
        if node.name == "select_n":
            cases = node.operands[1:]
            values = list(map(table.literal_of, cases))
            is_sign = all(c is not None and np.all(c != 0) for c in values)
            has_atom = not is_sign and any(RANDOM not in self[v] for v in cases)
            return has_atom or CLIPPED in self.of(cases)
        return node.name != "add" or all(
            CLIPPED in self[v] for v in node.operands if RANDOM in self[v]
        )

    def _spread(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.loop is not None:
                self._loop(node)
            elif node.declared is not None:
                self._found[node.results[0]] = self._declared(node)
            else:
                self._plain(node)

    def _declared(self, node: Node) -> Labels:
        if node.declared in ("smooth", "density"):
            return self.of(node.operands[1:]) - {CLIPPED}
        return frozenset({RANDOM}) if node.declared == "continuous" else _NOTHING

    def _plain(self, node: Node) -> None:
        kind, labels = table.kind_of(node), self.of(node.operands)
        if CLIPPED in labels and not self._stays_clipped(node):
            labels -= {CLIPPED}
        clips = kind is not Kind.SMOOTH and node.name not in ("abs", "rem") and self.moves(node)
        clipped = frozenset({CLIPPED} if clips else ())
        self._found |= dict.fromkeys(node.results, labels | clipped)
        is_flag = not any(v.is_float for v in node.results) and node.operands
        if kind is Kind.SMOOTH and is_flag and any(v.is_float for v in node.operands):
            self._found |= dict.fromkeys(node.results, _NOTHING)
        elif kind not in (Kind.SMOOTH, Kind.KINK) and table.is_staircase(node):
            self._found |= dict.fromkeys(table.jumping_results(node), clipped)

    def _loop(self, node: Node) -> None:
        loop = node.loop
        assert loop is not None
        if node not in self.clocks:
            self.clocks[node] = solvers.clock_of(node)
        clock = self.clocks[node].slots
        for own, operand in node.entering():
            self._found[own] = frozenset({RANDOM}) if own in clock else self.of([own, operand])
        while True:
            self._spread(loop.nodes)
            pairs = zip(loop.carried, loop.outputs, strict=False)
            grown = {own: self.of([own, after]) for own, after in pairs if own not in clock}
            if all(labels == self[own] for own, labels in grown.items()):
                break
            self._found |= grown
        outputs = loop.carried + loop.outputs[len(loop.carried) :]
        for result, own in zip(node.results, outputs, strict=True):
            is_solved = bool(clock) and result.is_float
            self._found[result] = self.of(node.operands if is_solved else [own])
