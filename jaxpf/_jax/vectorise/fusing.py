"""Makes one CPU kernel of short, straight code with many outputs, and of its backward pass.

XLA's CPU kernels have one output each, and it copies any chain of cheap operations into all that
need it. Only a reduction can have more. So the outputs are each repeated twice, and reduced
together by a rule that gives back the repeated bits.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.speed import switch

# Such a kernel cannot write in place, which matters once its arrays outgrow the cache.
_MAX_SIZE = 2**14
# It also works out an output that nobody reads, so it must not be costly.
_MAX_EQUATIONS = 400
# In bytes. With its operands, such a kernel stays under the 512 KB at which XLA shares out any.
_MOST_FOR_ONE_THREAD, _BALLAST = 96 * 2**10, 256 * 2**10


def pays(eqns: Sequence[JaxprEqn], size: int) -> bool:
    if not switch.is_on("fusing") or size > _MAX_SIZE or len(eqns) > _MAX_EQUATIONS:
        return False
    names = [each.primitive.name for eqn in eqns for each in jaxprs.with_inner(eqn)]
    return len(names) <= _MAX_EQUATIONS and {"scan", "while", "cond"}.isdisjoint(names)


def fits(x: Array) -> bool:
    """Asked when compiling, since a `vmap` may have made the array longer."""
    return x.ndim > 0 and x.size <= _MAX_SIZE and x.dtype in (jnp.float32, jnp.float64)


def fused(arrays: Sequence[Array]) -> list[Array]:
    """The same arrays, from one kernel for each shape and dtype."""
    return _bind(arrays, here=True)


def with_fused_cotangents(arrays: Sequence[Array]) -> list[Array]:
    return _bind(arrays, here=False)


def _bind(arrays: Sequence[Any], here: bool) -> list[Any]:
    def is_float(x: Any) -> bool:
        return not isinstance(x, ad.Zero) and jnp.issubdtype(jnp.result_type(x), jnp.floating)

    floats = list(filter(is_float, arrays))
    found = iter(_FUSE.bind(*floats, here=here) if floats else [])
    return [next(found) if is_float(x) else x for x in arrays]


def _on_cpu(*arrays: Array, here: bool) -> list[Array]:
    found = dict(enumerate(arrays))
    for shape, dtype in dict.fromkeys((x.shape, x.dtype) for x in arrays if here and fits(x)):
        group = {i: x for i, x in found.items() if (x.shape, x.dtype) == (shape, dtype)}
        if len(group) == 1:
            continue
        twice = {i: jnp.broadcast_to(x[..., None], (*shape, 2)) for i, x in group.items()}
        zeros = dict.fromkeys(group, jnp.zeros((), dtype))
        zeros[min(group)] = _zero(dtype, trees.num_bytes(group))
        found |= lax.reduce(twice, zeros, _either_bit, [len(shape)])
    return list(found.values())


def _zero(dtype: np.dtype, num_bytes: int) -> Float[Array, ""]:
    """0, read in a way that keeps a kernel with so little output on one thread.

    XLA shares out a kernel with more operations than bytes, even one that takes two microseconds.
    It counts the whole of an array as read, if that is reshaped before an entry is taken.
    """
    if num_bytes > _MOST_FOR_ONE_THREAD:
        return jnp.zeros((), dtype)
    ballast = np.zeros(_BALLAST // dtype.itemsize, dtype)
    ballast[-1] = 1  # Or it would be no array at all.
    return lax.optimization_barrier(ballast).reshape(2, -1)[1, 0]


def _either_bit(first: dict[int, Array], second: dict[int, Array]) -> dict[int, Array]:
    def bits(x: Array) -> Array:
        return x.view(f"uint{8 * x.dtype.itemsize}")

    return {i: (bits(x) | bits(second[i])).view(x.dtype) for i, x in first.items()}


def _unchanged(*arrays: Any, here: bool) -> list[Any]:
    return list(arrays)


def _jvp(xs: Sequence[Array], dxs: Sequence[Any], *, here: bool) -> tuple[list, list]:
    return fused(xs) if here else list(xs), _bind(dxs, here)


# The identity. A CPU fuses its operands if `here`, and else their cotangents.
_FUSE = Primitive("jaxpf_fuse")
_FUSE.multiple_results = True
_FUSE.def_impl(_unchanged)
_FUSE.def_abstract_eval(_unchanged)
mlir.register_lowering(_FUSE, mlir.lower_fun(_unchanged))
mlir.register_lowering(_FUSE, mlir.lower_fun(_on_cpu), "cpu")
ad.primitive_jvps[_FUSE] = _jvp
ad.primitive_transposes[_FUSE] = lambda cotangents, *_, here: _bind(cotangents, not here)
batching.fancy_primitive_batchers[_FUSE] = lambda _, xs, axes, here: (_bind(xs, here), axes)
