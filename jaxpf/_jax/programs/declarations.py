"""How the package's own code tells the reader of a trace what it is.

A declaration is a primitive, which is bound only while code is traced in order to be read. It
never reaches a compiled program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jaxtyping import Array

P = ParamSpec("P")
T = TypeVar("T")

DECLARATION = Primitive("jaxpf_declaration")
"""Returns its first operand. `kind` says how that depends on the others."""

Kind = Literal[
    "smooth",  # In them all.
    "density",  # Continuous in them all. Its code is read only for kinks.
    "edge",  # Jumps where they meet.
    "held",  # A discrete value that has no derivative.
    "continuous",  # A random value that has none, with a continuous law.
    "draw",  # A held value, given its key and its log-probability.
    "shared draw",  # The same, for a batch that has one key between its members.
    "opaque",  # A sampler's draw, which reports a NaN among its parameters by itself.
]

# What a trace is made to be read for: "jumps" or "nan". `jit` keys its cache on this, so a trace
# with declarations is never reused for a real call.
reading = jax.make_user_context(None)


def smooth(fn: Callable[P, T]) -> Callable[P, T]:
    """Declares a function smooth in every array that it is given, though it branches inside."""

    @functools.wraps(fn)
    def declared(*args: P.args, **kwargs: P.kwargs) -> T:
        return declare("smooth", fn(*args, **kwargs), (args, kwargs))

    return declared


def declare(kind: Kind, tree: T, operands: Any = (), place: str | None = None) -> T:
    return _bound(kind, tree, operands, place) if reading.value == "jumps" else tree


def opaque(tree: T, parameters: Any) -> T:
    """Tells the search for misread NaN to take a sampler's draw from its parameters alone."""
    return _bound("opaque", tree, parameters, None) if reading.value == "nan" else tree


def _bound(kind: Kind, tree: T, operands: Any, place: str | None) -> T:
    arrays = [jnp.asarray(x) for x in jax.tree.leaves(operands) if eqx.is_array(x)]
    return jax.tree.map(
        lambda x: DECLARATION.bind(x, *arrays, kind=kind, place=place) if eqx.is_array(x) else x,
        tree,
    )


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Array, Any]:
    slope, *moving = tangents
    if not isinstance(slope, ad.Zero):
        moving = [t for t in moving if not isinstance(t, ad.Zero)]
        slope = DECLARATION.bind(slope, *primals[1:], *moving, **params)
    return DECLARATION.bind(*primals, **params), slope


def _transpose(cotangent: Array, *operands: Any, **params: Any) -> list[Array | None]:
    return [cotangent, *[None] * (len(operands) - 1)]


def _batch(_: Any, arrays: Sequence[Array], axes: Sequence[Any], *, kind: Kind, place: Any) -> Any:
    if kind == "draw" and axes[1] is None and axes[2] is not None:
        kind = "shared draw"
    return DECLARATION.bind(*arrays, kind=kind, place=place), axes[0]


DECLARATION.def_impl(lambda x, *_, **params: x)
DECLARATION.def_abstract_eval(lambda x, *_, **params: x)
ad.primitive_jvps[DECLARATION] = _jvp
ad.primitive_transposes[DECLARATION] = _transpose
batching.fancy_primitive_batchers[DECLARATION] = _batch
