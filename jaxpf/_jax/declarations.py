"""How the package's own code tells the reader of a trace what it is.

A declaration is a primitive, which is bound only while code is traced in order to be read. It
never reaches a compiled program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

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

# `jit` keys its cache on this, so a trace with declarations is never reused for a real call.
reading = jax.make_user_context(False)


def smooth(fn: Callable[P, T]) -> Callable[P, T]:
    """Declares a function smooth in every array that it is given, though it branches inside."""

    @functools.wraps(fn)
    def declared(*args: P.args, **kwargs: P.kwargs) -> T:
        return declare("smooth", fn(*args, **kwargs), (args, kwargs))

    return declared


def declare(kind: str, tree: T, operands: Any = ()) -> T:
    if not reading.value:
        return tree
    arrays = [jnp.asarray(x) for x in jax.tree.leaves(operands) if eqx.is_array(x)]
    return jax.tree.map(
        lambda x: DECLARATION.bind(x, *arrays, kind=kind) if eqx.is_array(x) else x, tree
    )


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, kind: str) -> tuple[Array, Any]:
    slope, *moving = tangents
    if not isinstance(slope, ad.Zero):
        moving = [t for t in moving if not isinstance(t, ad.Zero)]
        slope = DECLARATION.bind(slope, *primals[1:], *moving, kind=kind)
    return DECLARATION.bind(*primals, kind=kind), slope


def _transpose(cotangent: Array, *operands: Any, kind: str) -> list[Array | None]:
    return [cotangent, *[None] * (len(operands) - 1)]


DECLARATION.def_impl(lambda x, *_, kind: x)
DECLARATION.def_abstract_eval(lambda x, *_, kind: x)
ad.primitive_jvps[DECLARATION] = _jvp
ad.primitive_transposes[DECLARATION] = _transpose
batching.fancy_primitive_batchers[DECLARATION] = lambda _, arrays, axes, kind: (
    DECLARATION.bind(*arrays, kind=kind),
    axes[0],
)
