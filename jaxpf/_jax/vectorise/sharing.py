"""Keeps a value that several outputs share, where XLA would work it out again for each.

XLA's CPU kernels have one output, and it copies any chain of cheap operations into each.
Where `fusing` makes one kernel of them all, the marks here do nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxpf._jax import trees
from jaxpf._jax.programs.jaxprs import Atom, aval, variables
from jaxpf._jax.speed import switch
from jaxpf._jax.vectorise import fusing

# A value is worth storing if it takes this many operations. A power takes as many by itself.
_WORTH_KEEPING = 16


def shared_values(eqns: Sequence[JaxprEqn], outputs: Sequence[Atom]) -> set[Atom]:
    """The costly floats that more than one kernel would read."""
    sources: dict[Atom, set[int]] = {}
    for i, eqn in enumerate(eqns):
        found = {i}.union(*(sources.get(v, ()) for v in variables(eqn.invars)))
        sources |= dict.fromkeys(eqn.outvars, found)
    costs = [_WORTH_KEEPING if eqn.primitive.name == "jaxpf_power" else 1 for eqn in eqns]

    readers, kept = {v: {v} for v in variables(outputs)}, set()
    for eqn in reversed(eqns):
        for v in eqn.outvars:
            is_costly = sum(costs[i] for i in sources[v]) >= _WORTH_KEEPING
            if (
                len(readers.get(v, ())) > 1
                and is_costly
                and jnp.issubdtype(aval(v).dtype, jnp.floating)
            ):
                readers[v] = {v}
                kept.add(v)
            for operand in variables(eqn.invars):
                readers.setdefault(operand, set()).update(readers.get(v, ()))
    return kept


def keep(x: Float[Array, "..."], fuses: bool = False) -> Float[Array, "..."]:
    """`computed_once`, and so for its tangent and its cotangent too."""
    if not switch.is_on("sharing"):
        return x
    return _KEEP.bind(x, here=trees.computed_once, back=trees.computed_once, fuses=fuses)


def summed_plainly(x: Float[Array, "..."], fuses: bool) -> Float[Array, "..."]:
    """`x`, a broadcast, with `before_sum` for its cotangent."""
    if not switch.is_on("sharing"):
        return x
    return _KEEP.bind(x, here=_unchanged, back=trees.before_sum, fuses=fuses)


def _unchanged(x: Array, **_: object) -> Array:
    return x


def _transpose(
    cotangent: Any, _: object, *, here: Callable, back: Callable, fuses: bool
) -> list[Any]:
    is_zero = isinstance(cotangent, ad.Zero)
    return [cotangent if is_zero else _KEEP.bind(cotangent, here=back, back=here, fuses=fuses)]


def _on_cpu(x: Array, *, here: Callable, back: Callable, fuses: bool) -> Array:
    return x if fuses and fusing.fits(x) else here(x)


# The identity, which a CPU compiles as `here`, and its transpose as `back`.
_KEEP = Primitive("jaxpf_keep")
_KEEP.def_impl(_unchanged)
_KEEP.def_abstract_eval(_unchanged)
mlir.register_lowering(_KEEP, mlir.lower_fun(_unchanged, multiple_results=False))
mlir.register_lowering(_KEEP, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
ad.deflinear2(_KEEP, _transpose)
batching.fancy_primitive_batchers[_KEEP] = lambda _, xs, axes, **p: (_KEEP.bind(*xs, **p), axes[0])
