"""Shows by numbers that the two sides of a node's boundary meet, before they reach an output.

A value that the node makes jump is open. From the node downwards, a value is closed if all probes
find the same on both sides, as for `z * (z > 0)`. For a kink, they must find the same slope too.
"""

import functools
import heapq
from collections.abc import Callable

import numpy as np

from jaxpf._jax.continuity import evaluation, table
from jaxpf._jax.continuity.graph import Node, Var
from jaxpf._jax.continuity.liveness import Context, edges
from jaxpf._jax.continuity.probes import Crossing, Family, Probes, Values, aligned, cuts
from jaxpf._jax.continuity.sources import Sources

_MOST_NODES, _FEWEST_WITNESSES = 300, 4
_EPS = float(np.finfo(np.float32).eps)
# Two formulas for one function agree to about this, and a guard such as `z > 1e-12` to this.
_SWITCH_OF_FORMULA, _GUARD = 1e-4, 1e-3
# Distances from the boundary, as a share of its place and an amount. The first steps over a tie.
_AT, _NEAR = (2 * _EPS, 1e-30), (16 * _EPS, 1e-26)
_NARROWER, _NARROW, _ASIDE, _WIDE = (0.0, 2.0**-11), (0.0, 2.0**-8), (0.0, 0.5), (0.0, 4.0)
Distance = tuple[float, float]

GENERAL = (Family.ANY, Family.POSITIVE, Family.SORTED)
ORDERED = (Family.RISING, Family.FALLING)


def sides_meet(node: Node, context: Context, families: tuple[Family, ...] = GENERAL) -> bool:
    try:
        return (
            not node.declared and evaluation.can_evaluate(node) and _meet(node, context, families)
        )
    except (IndexError, NotImplementedError, TypeError, ValueError):
        # Arbitrary values are not always valid ones. Then nothing has been shown.
        return False


def _meet(node: Node, context: Context, families: tuple[Family, ...]) -> bool:
    is_equality = table.kind_of(node) is table.Kind.EQUALITY
    closed: set[Var] = set()
    assumed: dict[frozenset[Var], list[Var]] = {}
    with np.errstate(all="ignore"):
        for family in families:
            for cut in cuts(node):
                if cut in assumed and not _bears_on(family, assumed[cut]):
                    continue
                probes = Probes(node, cut, context.sources, family, is_mild=context.order == 2)
                assumed[cut], sides = probes.assumed, _Sides(probes, context.order)
                if is_equality and probes.hides_clipping:
                    continue
                if is_equality and sides.crossing is None and probes.moves:
                    return True
                if _walk(node, context, closed, sides.is_closed):
                    return True
    return False


def can_cross(node: Node, sources: Sources) -> bool:
    """Whether ordinary values reach both sides, which they do not for `maximum(exp(x), 0)`."""
    with np.errstate(all="ignore"):
        return not evaluation.can_evaluate(node) or (
            Probes(node, [*cuts(node)][-1], sources, Family.ANY, is_mild=True).can_cross()
        )


def _bears_on(family: Family, assumed: list[Var]) -> bool:
    return any(v.shape for v in assumed) if family is Family.SORTED else bool(assumed)


def _walk(switch: Node, context: Context, closed: set[Var], is_closed: Callable[..., bool]) -> bool:
    """Whether every open value is closed in time. Adds to `closed` what it learns."""
    pending, seen = [(switch.rank, switch)], {switch}
    while pending:
        _, node = heapq.heappop(pending)
        if len(seen) > _MOST_NODES or not evaluation.can_evaluate(node):
            return False
        results = table.jumping_results(node) if node is switch else node.results
        for v in node.results if context.order == 2 else results:
            if v in closed or v not in context.live:
                continue
            if v.is_float and is_closed(v, closed):
                closed.add(v)
                continue
            if v in context.exits:
                return False
            for user in v.users:
                is_read = v in edges(user, context.order) or user.loop is not None
                if user in seen or not is_read or not any(x in context.live for x in user.results):
                    continue
                if user.body is not switch.body:
                    if not any(other.loop for other in v.users):
                        return False
                    continue
                seen.add(user)
                heapq.heappush(pending, (user.rank, user))
    return True


class _Sides:
    def __init__(self, probes: Probes, order: int) -> None:
        self.probes, self.order = probes, order
        self._pinned: set[Var] = set()
        self._pairs: dict[Distance, tuple[Values, Values]] = {}

    @functools.cached_property
    def crossing(self) -> Crossing | None:
        return self.probes.crossing()

    def is_closed(self, v: Var, closed: set[Var]) -> bool:
        if self.crossing is None or v.dtype.kind == "c":
            return False
        is_found = self.crossing.is_found
        low, high = self._pair(_AT, v)
        if low.shape[: is_found.ndim] != is_found.shape:
            # Entries that moved side by side have been mixed, or rearranged.
            is_found = is_found.reshape(len(is_found), -1).any(-1)
        counts = aligned(is_found, low) & ~np.isnan(low) & ~np.isnan(high)
        counts &= np.isfinite(low) | np.isfinite(high)
        meets = self._values_meet(v, low, high)
        if self.order == 2:
            meets &= self._slopes_meet(v)
        if (counts & ~meets).any():
            return False
        # A jump may hide in a branch that no probe takes, unless the probes decide the branch.
        if not (v.node and v.node.name == "select_n" and self.probes.decide(v.node.operands[0])):
            counts &= self._feels(v, closed)
        return counts.reshape(len(low), -1).any(-1).sum() >= _FEWEST_WITNESSES

    def _values_meet(self, v: Var, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        def change(distance: Distance) -> np.ndarray:
            before, after = self._pair(distance, v)
            return sum(np.nan_to_num(np.abs(x), posinf=0) for x in (before - low, after - high))  # pyright: ignore[reportReturnType]

        assert self.crossing is not None
        gap, size = np.abs(high - low), np.fmin(np.abs(low), np.abs(high))
        meets = gap <= 0.8 * change(_NEAR) + 8 * _EPS * size
        if meets.all():
            return meets
        place = np.abs(self.crossing.low)
        is_guard = (place > 1e-30) & (place <= 1e-6)
        if low.shape[: place.ndim] != place.shape:
            is_guard = is_guard.reshape(len(place), -1).all(-1)
        wide = change(_WIDE)
        meets |= gap <= _SWITCH_OF_FORMULA * np.fmin(size, wide)
        return meets | (aligned(is_guard, gap) & (gap <= _GUARD * wide))

    def _slopes_meet(self, v: Var) -> np.ndarray:
        """A second difference shrinks with the square of its step, unless it spans a kink."""
        low, high = self._pair(_AT, v)
        (a, b), (c, d) = self._pair(_NARROW, v), self._pair(_NARROWER, v)
        wide, narrow = np.abs(a + b - low - high), np.abs(c + d - low - high)
        slope = (np.abs(c - low) + np.abs(d - high)) * _SWITCH_OF_FORMULA * 10
        noise = (8 * _EPS if self.probes.is_rounded else 1e-13) * (np.abs(low) + np.abs(high))
        return ~(narrow > wide / 20 + slope + noise)

    def _feels(self, v: Var, closed: set[Var]) -> np.ndarray:
        """Where the value changes, through open values alone, when the node's results do."""
        felt = np.zeros((), bool)
        for own, (first, *others) in self._forced:
            for x in closed - self._pinned:
                for forced in (first, *others):
                    forced.found[x] = own(x)
            for other in others:
                felt = felt | (np.abs(other(v) - first(v)) > 0)
        self._pinned |= closed
        return felt

    @functools.cached_property
    def _forced(self) -> list[tuple[Values, list[Values]]]:
        """To either side of the boundary, the values, and what other results would make of them."""
        sides = [*self._sides(_AT), self._sides(_WIDE)[1]]
        results = [{x: side(x) for x in self.probes.node.results} for side in sides]
        return [
            (own, [self.probes.at(position, given) for given in results])
            for position, own in zip(self._positions(_ASIDE), self._sides(_ASIDE), strict=True)
        ]

    def _pair(self, distance: Distance, v: Var) -> tuple[np.ndarray, np.ndarray]:
        low, high = (
            np.broadcast_to(at(v), (self.probes.size, *v.shape)) for at in self._sides(distance)
        )
        return low, high

    def _sides(self, distance: Distance) -> tuple[Values, Values]:
        if distance not in self._pairs:
            low, high = map(self.probes.at, self._positions(distance))
            self._pairs[distance] = low, high
        return self._pairs[distance]

    def _positions(self, distance: Distance) -> tuple[np.ndarray, np.ndarray]:
        assert self.crossing is not None
        low, high, _ = self.crossing
        step = max(distance[0], _AT[0]) * np.abs(low) + distance[1]
        return low - step, high + step
