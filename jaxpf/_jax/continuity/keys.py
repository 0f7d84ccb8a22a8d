"""Finds discrete draws that share their key.

The score of each draw is added to the gradient, which is right only if the draws are independent.
"""

from collections.abc import Iterator, Sequence

from jaxpf._jax.continuity.graph import Body, Node, Var, upstream


def shared_draws(nodes: Sequence[Node], loops: tuple[Body, ...] = ()) -> Iterator[Node]:
    for node in nodes:
        if node.loop is not None:
            is_repeated = node.params.get("length") != 1
            yield from shared_draws(node.loop.nodes, (*loops, node.loop) if is_repeated else loops)
        elif node.declared == "shared draw" or (node.declared == "draw" and _shares(node, loops)):
            yield node


def _shares(draw: Node, loops: tuple[Body, ...]) -> bool:
    key = draw.operands[1]
    others = [n for n in _consumers(key) if n is not draw and not _are_exclusive(n, draw)]
    return bool(others) or not all(_changes_in(loop, key) for loop in loops)


def _consumers(key: Var) -> Iterator[Node]:
    for user in key.users:
        if user.declared == "draw" or user.name == "random_bits":
            yield user


def _are_exclusive(a: Node, b: Node) -> bool:
    taken = dict(a.scope.branches)
    return any(taken.get(index, branch) != branch for index, branch in b.scope.branches)


def _changes_in(loop: Body, key: Var) -> bool:
    pairs = zip(loop.carried, loop.outputs, strict=False)
    changing = {*loop.sliced, *(own for own, after in pairs if own is not after)}
    entering = {own: x for n in loop.nodes if n.loop for own, x in _entering(n)}

    def parents(v: Var) -> list[Var]:
        return v.node.operands if v.node else [entering[v]] if v in entering else []

    return not changing.isdisjoint(upstream([key], parents))


def _entering(node: Node) -> Iterator[tuple[Var, Var]]:
    assert node.loop is not None
    yield from node.entering()
    for inner in node.loop.nodes:
        if inner.loop is not None:
            yield from _entering(inner)
