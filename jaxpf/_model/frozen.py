"""Keeps a frozen value out of an optimiser's reach, between `unconstrain` and `constrain`.

A zero gradient is not enough: weight decay and added noise move every array that they are given.
So a `Frozen` is a pytree with one floating-point leaf, which `jax.grad` and optax take as they
would the value, and whose fate is ignored. A known value is static data beside the leaf. A traced
one cannot be, and has its bits in the leaf as signs, which decay preserves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import biject_to, constraints

from jaxpf._jax import trees

# Far above the noise that an optimiser adds, and small enough not to swamp a penalty on the leaves.
_BIT = 16.0


@dataclasses.dataclass(frozen=True, repr=False)
class Static:
    dtype: np.dtype
    data: bytes | None = None
    """The value on its natural scale, or `None` if the leaf has its bits."""
    shape: tuple[int, ...] = ()
    constraint: constraints.Constraint = dataclasses.field(
        default_factory=lambda: constraints.real, compare=False
    )

    def __repr__(self) -> str:
        """JAX prints this when two trees do not match."""
        found = "traced" if self.data is None else np.frombuffer(self.data, self.dtype)
        return (
            f"<frozen value {found}. Unconstrained trees match only if their frozen values do. To "
            "stack others, stack the models, and then jax.vmap(jaxpf.unconstrain). To go on from a "
            "loaded tree, start the optimiser from that tree>"
        )


class Frozen:
    """A frozen parameter. Read as an array, it is the value in the unconstrained space."""

    def __init__(self, leaf: Any, static: Static) -> None:
        self.leaf, self.static = leaf, static

    @classmethod
    def of(cls, value: Float[Array, "..."], constraint: constraints.Constraint) -> "Frozen":
        if trees.is_traced(value) or not getattr(value, "is_fully_addressable", True):
            return cls.in_bits(value, constraint)
        return cls(value, Static(value.dtype, np.asarray(value).tobytes(), value.shape, constraint))

    @classmethod
    def in_bits(cls, value: Float[Array, "..."], constraint: constraints.Constraint) -> "Frozen":
        places = _places(value.dtype, value.ndim + 1)
        word = lax.bitcast_convert_type(lax.stop_gradient(value), places.dtype)
        is_set = ((word[..., None] >> places) & 1).astype(bool)
        signs = jnp.where(is_set, _BIT, -_BIT).astype(value.dtype)
        return cls(signs, Static(value.dtype, constraint=constraint))

    def natural(self) -> Float[Array, "..."]:
        dtype, data, shape = self.static.dtype, self.static.data, self.static.shape
        if data is None:
            places = _places(dtype, self.leaf.ndim)
            bits = (self.leaf > 0).astype(places.dtype) << places
            return lax.bitcast_convert_type(bits.sum(-1, places.dtype), dtype)
        # The leaf has more axes if the tree has been stacked into a batch.
        return jnp.broadcast_to(np.frombuffer(data, dtype).reshape(shape), self.leaf.shape)

    def is_blank(self) -> Array:
        """Whether this is the place of the parameter in a gradient, or in an optimiser's state."""
        has_value = self.static.data is None or any(self.static.data)
        return jnp.all(self.leaf == 0) & has_value

    def __jax_array__(self) -> Float[Array, "..."]:
        return jnp.where(self.is_blank(), 0, biject_to(self.static.constraint).inv(self.natural()))

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.__jax_array__(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("leaf", "static") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.__jax_array__(), name)

    def __repr__(self) -> str:
        is_readable = isinstance(self.leaf, jax.Array | np.ndarray)
        return f"Frozen({self.__jax_array__() if is_readable else self.leaf!r})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "static" not in state:  # The last release had a class for each of the two forms.
            static = Static(state["dtype"], state.get("data"), state.get("shape", ()))
            state = {"leaf": state.get("leaf", state.get("signs")), "static": static}
        vars(self).update(state)


def is_frozen(node: object) -> bool:
    return isinstance(node, Frozen)


def _places(dtype: np.dtype, ndim: int) -> np.ndarray:
    width = 8 * dtype.itemsize
    return np.arange(width, dtype=f"uint{width}").reshape((1,) * (ndim - 1) + (width,))


def _as_for_an_array(name: str) -> Callable[..., Any]:
    def method(self: Frozen, *others: Any) -> Any:
        arrays = (x.__jax_array__() if is_frozen(x) else x for x in others)
        return getattr(self.__jax_array__(), name)(*arrays)

    return method


_BINARY = ("add", "sub", "mul", "truediv", "pow", "matmul")
_OTHERS = ("eq", "ne", "lt", "le", "gt", "ge", "neg", "abs", "float", "format", "getitem", "iter")
for _name in (*_BINARY, *(f"r{name}" for name in _BINARY), *_OTHERS):
    setattr(Frozen, f"__{_name}__", _as_for_an_array(f"__{_name}__"))
