"""Operations whose derivative rule is their whole point, and so must never be lost.

`jax.custom_jvp` will not do. Reverse mode through a `scan` inlines such a function and forgets its
rule, so a second derivative would be silently wrong. A primitive keeps its rule.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

DEFINED: set[Primitive] = set()
"""All that `elementwise` has made. Each is smooth, as far as its rules are concerned."""


class _Elementwise(Primitive):
    def bind(self, *arrays: Any, **params: Any) -> Any:
        """Under `shard_map` all operands must vary alike, or a gradient mixes up the devices."""
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return super().bind(*arrays, **params)
        axes = [jax.typeof(x).manual_axis_type.varying for x in arrays]
        lacking = (tuple(frozenset().union(*axes) - own) for own in axes)
        alike = (lax.pcast(x, more, to="varying") for x, more in zip(arrays, lacking, strict=True))
        return super().bind(*alike, **params)


def elementwise(
    name: str,
    value: Callable[..., Array],
    *rules: Callable[..., Array],
    on_cpu: Callable[..., Array] | None = None,
) -> Primitive:
    """A primitive on arrays of one rank, which broadcast, and with the dtype of the first.

    Its value is `value(*arrays, **params)`. Each rule gives one array's term of the tangent, as
    `rule(dx, out, *arrays, **params)`. `on_cpu` gives the same value, and sees a whole batch.
    """
    primitive = _Elementwise(f"jaxpf_{name}")
    DEFINED.add(primitive)
    primitive.def_impl(value)
    primitive.def_abstract_eval(_broadcast)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    if on_cpu is not None:
        mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")

    def jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Any]:
        out = primitive.bind(*primals, **params)
        moving = [
            (rule, dx)
            for rule, dx in zip(rules, tangents, strict=False)
            if not isinstance(dx, ad.Zero)
        ]
        terms = [rule(dx, out, *primals, **params) for rule, dx in moving]
        return out, sum(terms[1:], terms[0]) if terms else ad.Zero(
            jax.typeof(out).to_tangent_aval()
        )

    def batch(axis_data: Array, arrays: Any, axes: Any, **params: Any) -> tuple[Array, int | None]:
        if len(set(axes)) == 1:
            return primitive.bind(*arrays, **params), axes[0]
        leading = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(arrays, axes, strict=True)
        ]
        return primitive.bind(*leading, **params), 0

    ad.primitive_jvps[primitive] = jvp
    batching.fancy_primitive_batchers[primitive] = batch
    return primitive


def _broadcast(first: Any, *rest: Any, **params: Any) -> Any:
    shape = jnp.broadcast_shapes(first.shape, *(x.shape for x in rest))
    return first if shape == first.shape else first.update(shape=shape)
