"""Follows named inputs through traced code, and finds where they make an output jump.

Autodiff sees no slope in a comparison or a rounding. That is harmless when the jump stays put for
all particles. But when it sets a parameter against a continuous random value, as in
`uniform < p`, the expectation has a slope that autodiff misses.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxpf._jax import trees
from jaxpf._jax.branches import (
    branches_meet,
    is_continuous_library_code,
    is_solver_code,
    true_tracebacks,
)
from jaxpf._jax.jaxprs import CALLS, Atom, Program, body_of, name_of, opened, scan_layout
from jaxpf._jax.marked_draws import DRAW

RANDOM = "<random>"
# A clipped value sits on its bound with positive probability, so even `==` can jump on it.
_CLIPPED = "<clipped>"
_STAIRCASES = frozenset({"floor", "ceil", "round", "sign", "rem"})


@dataclasses.dataclass(frozen=True)
class Flow:
    """What reaches a value: the `sources` that move it, and those that make it jump, and how."""

    sources: frozenset[str] = frozenset()
    jumps: frozenset[tuple[str, str]] = frozenset()

    @classmethod
    def of(cls, *sources: str) -> "Flow":
        return cls(frozenset(sources))

    @classmethod
    def join(cls, flows: Sequence["Flow"]) -> "Flow":
        return cls(
            frozenset().union(*(flow.sources for flow in flows)),
            frozenset().union(*(flow.jumps for flow in flows)),
        )

    def stepped(self, operation: str) -> "Flow":
        """The flow out of a piecewise constant operation."""
        if RANDOM not in self.sources:
            return Flow(jumps=self.jumps)
        jumps = {(source, operation) for source in self.sources - {RANDOM, _CLIPPED}}
        return Flow(frozenset({RANDOM}), self.jumps | jumps)


@jax.jit
def held_continuous(value: Array) -> Array:
    """Marks a continuous draw that the gradient estimator holds fixed."""
    return lax.stop_gradient(value)


@jax.jit
def held_discrete(value: Array) -> Array:
    """Marks a discrete draw, which is always held fixed."""
    return lax.stop_gradient(value)


def follow(
    fn: Callable[..., PyTree],
    args: tuple[PyTree, ...],
    flows: Sequence[Flow],
    *,
    closed_over: Flow = Flow(),
    scored: bool = True,
) -> tuple[PyTree, Flow]:
    """Traces `fn(*args)`, given a flow for each leaf of `args`.

    Returns a flow for each leaf of the output, and one for the scores of the marked draws. Without
    `scored`, a marked draw counts as the jump that it is.
    """
    with true_tracebacks():
        jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    follower = _Follower(scored)
    consts = [closed_over if trees.is_traced(c) else Flow() for c in jaxpr.consts]
    outputs = follower.jaxpr(jaxpr, list(flows), consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), Flow.join(follower.scores)


class _Follower:
    def __init__(self, scored: bool) -> None:
        self.scored = scored
        self.scores: list[Flow] = []

    def jaxpr(self, closed: Program, inputs: list[Flow], consts: Sequence[Flow] = ()) -> list[Flow]:
        jaxpr = opened(closed)
        flows = dict(zip(jaxpr.constvars, consts, strict=False))
        flows.update(zip(jaxpr.invars, inputs, strict=True))
        producers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

        def read(atoms: Sequence[Atom]) -> list[Flow]:
            return [Flow() if isinstance(a, Literal) else flows.get(a, Flow()) for a in atoms]

        for eqn in jaxpr.eqns:
            operands = read(eqn.invars)
            if operands and operands[0].jumps and branches_meet(eqn, producers):
                compared = read(producers[eqn.invars[0]].invars)
                outputs = [Flow.join([*compared, *operands[1:], Flow.of(_CLIPPED)])]
            else:
                outputs = self.equation(eqn, operands)
            flows.update(zip(eqn.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def equation(self, eqn: JaxprEqn, operands: list[Flow]) -> list[Flow]:
        primitive, name, joined = eqn.primitive.name, name_of(eqn), Flow.join(operands)
        if name == "held_continuous":
            return [Flow.of(RANDOM)]
        if name == "held_discrete":
            return [Flow()]
        if name == DRAW:
            self.scores.append(joined)
            return [Flow() if self.scored else joined.stepped("a discrete draw"), joined, Flow()]
        if primitive == "scan":
            return self.loop(body_of(eqn), operands, *scan_layout(eqn))
        if primitive == "while":
            return self.while_loop(eqn, operands)
        if primitive == "cond":
            branches = [self.jaxpr(branch, operands[1:]) for branch in eqn.params["branches"]]
            return [Flow.join([operands[0], *same]) for same in zip(*branches, strict=True)]
        if primitive in CALLS or (
            primitive.startswith("custom_") and "call_jaxpr" in eqn.params and is_solver_code(eqn)
        ):
            outputs = self.jaxpr(body_of(eqn), operands)
        else:
            outputs = [_through_primitive(eqn, out, joined) for out in eqn.outvars]
            if not Flow.join(outputs).jumps <= joined.jumps and is_solver_code(eqn):
                return [Flow(jumps=joined.jumps)] * len(outputs)
        is_new = not Flow.join(outputs).jumps <= joined.jumps
        if is_new and is_continuous_library_code(eqn):
            return [joined] * len(outputs)
        if is_new and primitive in CALLS:
            return [_renamed(out, joined, name.lstrip("_")) for out in outputs]
        return outputs

    def loop(self, body: Program, operands: list[Flow], first: int, num_carried: int) -> list[Flow]:
        operands, carried = list(operands), slice(first, first + num_carried)
        while True:
            outputs = self.jaxpr(body, operands)
            grown = [Flow.join(pair) for pair in zip(operands[carried], outputs, strict=False)]
            if grown == operands[carried]:
                return grown + outputs[num_carried:]
            operands[carried] = grown

    def while_loop(self, eqn: JaxprEqn, operands: list[Flow]) -> list[Flow]:
        first, num_consts = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        carried = self.loop(
            eqn.params["body_jaxpr"], operands[first:], num_consts, len(eqn.outvars)
        )
        test = self.jaxpr(eqn.params["cond_jaxpr"], operands[:first] + carried)
        return [Flow.join([flow, *test]) for flow in carried]


def _through_primitive(eqn: JaxprEqn, out: Atom, flow: Flow) -> Flow:
    name = eqn.primitive.name
    if name in ("max", "min", "clamp"):
        return Flow.join([flow, Flow.of(_CLIPPED)])
    if not any(_is_float(operand) for operand in eqn.invars):
        return flow
    if name in ("eq", "ne", "is_finite"):
        is_nan_test = len(eqn.invars) == 1 or eqn.invars[0] is eqn.invars[1]
        if is_nan_test or _CLIPPED not in flow.sources:
            return Flow(flow.sources & {RANDOM}, flow.jumps)
    if name in _STAIRCASES:
        return flow.stepped(name)
    if not _is_float(out):
        return flow.stepped("a cast" if name == "convert_element_type" else "a comparison")
    return flow


def _renamed(out: Flow, into: Flow, function: str) -> Flow:
    """Blames a new jump on the function that the user called, not on a line inside it."""
    new = {(source, function) for source, _ in out.jumps - into.jumps}
    return Flow(out.sources, (out.jumps & into.jumps) | new)


def _is_float(atom: Atom) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
