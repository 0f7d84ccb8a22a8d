"""A roll by a traced shift, which costs a CPU one copy, and so does its transpose."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

from jaxpf._jax.speed import switch

T = TypeVar("T")


def roll(tree: T, shift: Int[Array, ""]) -> T:
    """Moves the leading axis round by `0 <= shift <= n` places."""
    if not switch.is_on("rolling"):
        return jax.tree.map(lambda x: _rolled(x, shift), tree)
    return jax.tree.map(lambda x: _ROLL.bind(x, shift), tree)


def _rolled(x: Array, shift: Int[Array, ""]) -> Array:
    # XLA would join two vectors inside the kernel that reads them, one number at a time.
    doubled = jnp.concatenate([x[None], x[None]], axis=1)
    return lax.dynamic_slice_in_dim(doubled, shift, len(x), 1, allow_negative_indices=False)[0]


def _transpose(cotangent: Any, x: Any, shift: Int[Array, ""]) -> list[Any]:
    is_zero = isinstance(cotangent, ad.Zero)
    return [cotangent if is_zero else roll(cotangent, len(cotangent) - shift), None]


def _batch(_: Any, operands: Any, axes: Any) -> tuple[Array, int | None]:
    if set(axes) == {None}:
        return _ROLL.bind(*operands), None
    return jax.vmap(_rolled, axes)(*operands), 0


_ROLL = Primitive("jaxpf_roll")
_ROLL.def_impl(_rolled)
_ROLL.def_abstract_eval(lambda x, shift: x)
mlir.register_lowering(_ROLL, mlir.lower_fun(_rolled, multiple_results=False))
ad.defjvp(_ROLL, lambda dx, x, shift: roll(dx, shift), None)
ad.primitive_transposes[_ROLL] = _transpose
batching.fancy_primitive_batchers[_ROLL] = _batch
