"""What the jaxpr readers share. It relies only on parameters that every supported JAX has."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array

# JAX has renamed and merged the classes behind these between the versions that are supported.
Program: TypeAlias = Any
Atom: TypeAlias = Any

# Primitives that just call their `jaxpr` on their operands.
CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"})


def body_of(eqn: JaxprEqn) -> Program:
    return eqn.params["jaxpr"] if "jaxpr" in eqn.params else eqn.params["call_jaxpr"]


def opened(jaxpr: Program) -> Program:
    """The equations and variables of a jaxpr, whether or not it is closed."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def name_of(eqn: JaxprEqn) -> str:
    """The name of the function that a call calls, or else of the primitive."""
    if eqn.primitive.name in CALLS:
        return eqn.params.get("name", eqn.primitive.name)
    return eqn.primitive.name


def contains(eqn: JaxprEqn, name: str) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(eqn.params) for e in opened(jaxpr).eqns)
    return name_of(eqn) == name or any(contains(e, name) for e in inner)


def scan_layout(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    body = opened(body_of(eqn))

    def unsliced(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    num_carried = unsliced(eqn.outvars, body.outvars)
    return unsliced(eqn.invars, body.invars) - num_carried, num_carried


def bind(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
    params: Any = eqn.primitive.get_bind_params(eqn.params)
    out = eqn.primitive.bind(*operands, **params)
    return list(out) if eqn.primitive.multiple_results else [out]
