"""Values on either side of a node's boundary, found by numbers.

The graph is cut a little above the node. What is computed from the cut keeps its ties to it, and
all else is arbitrary, so what holds for the probes holds whatever values the parameters take.
"""

import enum
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpf._jax.continuity import evaluation, table
from jaxpf._jax.continuity.graph import Node, Var
from jaxpf._jax.continuity.sources import CLIPPED, POSITIVE, RANDOM, Sources

_MOST_PROBES, _FEWEST_PROBES, _ENTRIES_IN_BATCH = 96, 12, 2**14
# How far above the node a cut may lie, and how far below it a value is still computed from it.
_HEIGHT, _REACH = 24, 200
# How much arithmetic is done on the values that come in from the side.
_TIES = 4
_NUM_STARTS, _EXTREME = 10, float(np.float32(1e30))


class Values(NamedTuple):
    """Every value of the graph for one batch of probes, each computed when it is first read."""

    compute: Callable[[dict[Var, np.ndarray], Var], np.ndarray]
    found: dict[Var, np.ndarray]

    def __call__(self, var: Var) -> np.ndarray:
        return self.compute(self.found, var)


class Family(enum.Enum):
    """What is assumed of the values that are not random."""

    ANY = enum.auto()
    POSITIVE = enum.auto()
    SORTED = enum.auto()  # Each vector, as the knots of an interpolation are.
    RISING = enum.auto()  # From one value to the next, as two bounds are.
    FALLING = enum.auto()


class Crossing(NamedTuple):
    """Neighbouring floats that lie in different pieces, and where such a pair was found."""

    low: np.ndarray
    high: np.ndarray
    is_found: np.ndarray


def cuts(node: Node) -> Iterator[frozenset[Var]]:
    """Ever higher sets of variables from which the node is computed."""
    cut = frozenset(v for v in node.operands if not v.is_constant)
    for height in range(_HEIGHT + 1):
        higher = frozenset(x for v in cut for x in _parents(v) if not x.is_constant)
        if height in (0, 1, 2, 4, 8, _HEIGHT) or higher == cut:
            yield cut
        if higher == cut:
            return
        cut = higher


class Probes:
    """Arbitrary values for a cut, in which one random variable is moved."""

    def __init__(
        self, node: Node, cut: frozenset[Var], sources: Sources, family: Family, is_mild: bool
    ) -> None:
        self.node, self._sources, self._family, self._is_mild = node, sources, family, is_mild
        self._random = np.random.default_rng(0)
        self._computed = _below([*cut, *node.results]) - cut | set(node.results)
        between, roots = self._above(node.operands)
        self._roots = set(roots)
        largest = max(math.prod(v.shape) for v in [*roots, *node.operands])
        self.size = int(np.clip(_ENTRIES_IN_BATCH // largest, _FEWEST_PROBES, _MOST_PROBES))
        self._moved = [v for v in roots if v.is_float and RANDOM in sources[v]]
        self.moves = bool(self._moved)
        self.hides_clipping = any(CLIPPED in sources[v] for v in roots)
        self._moving = _below(self._moved, self._computed)
        self._fixed: dict[Var, np.ndarray] = {}
        self._heights: dict[Var, int] = {}
        self.assumed: list[Var] = []
        """The values drawn so far that a family bears on."""
        self.is_rounded = False
        """Whether JAX has computed any value so far, in the graph's own precision."""
        # Independent entries all move at once. Otherwise each probe moves one.
        shape = node.results[0].shape
        is_elementwise = all(v.shape == shape for v in self._moved) and all(
            n.name in evaluation.ELEMENTWISE
            for n in [node, *between]
            if n.results[0] in self._moving
        )
        self.shape = (self.size, *shape) if is_elementwise else (self.size,)
        self._masks = dict(self._entries(is_elementwise))

    def at(self, position: np.ndarray, given: dict[Var, np.ndarray] | None = None) -> Values:
        """Every value, with the moved entries at this position, and some results overruled."""
        found = dict(given or {})
        for v, mask in self._masks.items():
            here = aligned(position, mask)
            here = 1.5 + 0.499 * np.tanh(here) if _is_uniform(v) else here
            found[v] = np.where(mask, here, self._free(v))
        return Values(self._value, found)

    def crossing(self) -> Crossing | None:
        if not self._moved or self._piece(np.ones(self.shape)) is None:
            return None
        low, high, is_found = self._bracket()
        if not is_found.any():
            return None
        low, high, first, last = _ranks(low), _ranks(high), self._piece(low), self._piece(high)
        while (is_found & (high - low > 1)).any():
            middle = (low + high) // 2
            own = self._piece(_floats(middle))
            left, right = self._differ(first, own), self._differ(own, last)
            goes_left = left & (~right | (self._random.random(self.shape) < 0.5))
            low, high = np.where(goes_left, low, middle), np.where(goes_left, middle, high)
            wide = aligned(goes_left, own)
            first, last = np.where(wide, first, own), np.where(wide, own, last)
        return Crossing(_floats(low), _floats(high), is_found & self._differ(first, last))

    def can_cross(self) -> bool:
        """Whether some probe has the node's operands in both strict orders."""
        if not self._moved or self.node.name not in (*table.ORDERINGS, "abs"):
            return True
        signs = np.array([self._spread(self._piece(x)) for x in self._starts()])
        return bool((signs > 0).any() and (signs < 0).any())

    def decide(self, test: Var) -> bool:
        """Whether the test rests only on real numbers that the node's own boundary rests on."""
        roots = self._above([test])[1]
        return all(v.is_constant or (v.is_float and v in self._roots) for v in roots)

    def _piece(self, position: np.ndarray) -> np.ndarray:
        return table.piece(self.node, self.at(position))  # pyright: ignore[reportReturnType]

    def _differ(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        is_changed = self._spread((a != b) & (a == a) & (b == b))
        return np.asarray(is_changed.reshape(*self.shape, -1).any(-1))

    def _spread(self, x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(x, (self.size, *x.shape[1:]))

    def _above(self, variables: list[Var]) -> tuple[list[Node], list[Var]]:
        """The nodes from the cut down to these variables, and what those nodes start from."""
        nodes, roots, pending = {}, {}, list(variables)
        while pending:
            v = pending.pop()
            if v.node is None or v not in self._computed:
                roots[v] = None
            elif v.node not in nodes:
                nodes[v.node] = None
                pending += _operands(v.node)
        return list(nodes), list(roots)

    def _entries(self, is_elementwise: bool) -> Iterator[tuple[Var, np.ndarray]]:
        which = np.arange(self.size) // 3 % max(len(self._moved), 1)
        for i, v in enumerate(self._moved):
            size = math.prod(v.shape)
            entry = np.arange(size) == self._random.integers(size, size=(self.size, 1))
            yield v, ((which == i)[:, None] & (entry | is_elementwise)).reshape(self.size, *v.shape)

    def _starts(self) -> np.ndarray:
        starts = self._arbitrary((self.size, _NUM_STARTS, *self.shape[1:]), is_signed=True)
        return np.sort(np.moveaxis(starts, 1, 0), axis=0)

    def _bracket(self) -> Crossing:
        end = np.full((1, *self.shape), _EXTREME)
        grid = np.concatenate([-end, self._starts(), end])
        pieces = [self._piece(x) for x in grid]
        changes = np.array(list(map(self._differ, pieces, pieces[1:])))
        # The stretches to the extremes serve only if few others do.
        if changes[1:-1].any(axis=0).mean() > 0.25:
            changes[[0, -1]] = False
        preference = changes * self._random.uniform(1, 2, changes.shape)
        preference[[0, -1]] /= 2
        chosen = preference.argmax(axis=0)[None]
        low, high = (np.take_along_axis(grid, chosen + i, 0)[0] for i in (0, 1))
        return Crossing(low, high, np.asarray(changes.any(axis=0)))

    def _arbitrary(self, shape: tuple[int, ...], is_signed: bool = False) -> np.ndarray:
        """A third of the probes are positive, and a third span many orders of magnitude."""
        third = (np.arange(self.size) % 3).reshape(-1, *(1,) * (len(shape) - 1))
        decades = np.where((third == 2) & (not self._is_mild), 4.0, 1.0)
        sizes = 10 ** (decades * self._random.uniform(-1, 1, shape))
        is_negative = (self._random.random(shape) < 0.5) & (is_signed | (third > 0))
        return np.where(is_negative, -sizes, sizes).astype(np.float32).astype(np.float64)

    def _free(self, v: Var) -> np.ndarray:
        if v not in self._fixed:
            self._fixed[v] = evaluation.widened(self._drawn(v), v)
        return self._fixed[v]

    def _drawn(self, v: Var) -> np.ndarray:
        shape, labels, family = (self.size, *v.shape), self._sources[v], self._family
        if not v.is_float:
            return self._random.integers(2 if v.dtype == bool else 4, size=shape)
        if _is_uniform(v):
            return self._random.uniform(1, 2, shape)
        values = self._arbitrary(shape)
        if RANDOM in labels:
            return values
        self.assumed.append(v)
        if family in (Family.RISING, Family.FALLING):
            place = len(self.assumed) * (1 if family is Family.RISING else -1)
            return (place + self._random.uniform(0, 1, shape)).astype(np.float32)
        values = np.abs(values) if POSITIVE in labels or family is Family.POSITIVE else values
        return np.sort(values) if v.shape and family is not Family.ANY else values

    def _is_derived(self, v: Var) -> bool:
        """Whether a value that is not below the cut is computed all the same, to keep its ties."""
        if v in self._roots and not v.is_constant:
            return False
        if _is_known(v):
            return True
        height = self._heights.get(v, 0)
        if (
            v.node is None
            or not _is_opened(v)
            or not evaluation.is_exact(v.node)
            or height >= _TIES
        ):
            return False
        for x in _operands(v.node):
            self._heights.setdefault(x, height + (v.node.name in evaluation.ELEMENTWISE))
        return True

    def _value(self, found: dict[Var, np.ndarray], var: Var) -> np.ndarray:
        def store(v: Var) -> dict[Var, np.ndarray]:
            return found if v in found or v in self._moving else self._fixed

        pending = [var]
        while pending:
            v = pending[-1]
            if v in store(v):
                pending.pop()
            elif v.literal is not None:
                self._fixed[v] = evaluation.widened(v.literal, v)[None]
            elif v.node is None or not (v in self._computed or self._is_derived(v)):
                self._free(v)
            elif missing := [x for x in _operands(v.node) if x not in store(x)]:
                pending += missing
            else:
                operands = [store(x)[x] for x in _operands(v.node)]
                results = evaluation.evaluate(v.node, operands, self.size)
                self.is_rounded |= v.is_float and not evaluation.is_exact(v.node)
                for result, value in zip(v.node.results, results, strict=True):
                    store(result).setdefault(result, value)
        return store(var)[var]


def aligned(x: np.ndarray | np.bool, other: np.ndarray) -> np.ndarray:
    return np.asarray(x).reshape(x.shape + (1,) * (other.ndim - x.ndim))


def _operands(node: Node) -> list[Var]:
    return node.operands[:1] if node.declared else node.operands


def _is_opened(v: Var) -> bool:
    return v.node is not None and not _is_uniform(v) and evaluation.can_evaluate(v.node)


def _is_known(v: Var, height: int = 12) -> bool:
    """A constant, or plain noise, which keeps its own law."""
    if v.node is None or not _is_opened(v) or v.is_constant or not height:
        return v.is_constant and _is_opened(v)
    parents = _operands(v.node)
    return all(x.is_constant or _is_uniform(x) or _is_known(x, height - 1) for x in parents)


def _parents(v: Var) -> list[Var]:
    return _operands(v.node) if v.node is not None and _is_opened(v) else [v]


def _is_uniform(v: Var) -> bool:
    """JAX makes a uniform in [1, 2) by writing random bits into a float."""
    return v.is_float and v.node is not None and v.node.name == "bitcast_convert_type"


def _below(start: Iterable[Var], within: set[Var] | None = None) -> set[Var]:
    found = last = set(start)
    for _ in range(_REACH if within is None else len(within)):
        last = {x for v in last for user in v.users for x in user.results} - found
        last = {x for x in last if (_is_opened(x) if within is None else x in within)}
        if not last:
            break
        found |= last
    return found


def _ranks(x: np.ndarray) -> np.ndarray:
    """Numbers the floats of 32 bits in their order."""
    bits = x.astype(np.float32).view(np.int32).astype(np.int64)
    return np.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


def _floats(ranks: np.ndarray) -> np.ndarray:
    return np.sign(ranks) * np.abs(ranks).astype(np.int32).view(np.float32).astype(np.float64)
