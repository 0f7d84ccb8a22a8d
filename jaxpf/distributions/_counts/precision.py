"""Arithmetic that keeps the last digit of a large count.

A log-mass depends on `count - mean`, which is tiny beside both. Above 2^24 float32 holds neither
exactly, so each is carried in two parts until the difference has been taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from jaxpf._jax import trees

_BLOCK = 256
_WIDE = (np.int64, np.uint64)


def as_floats(*values: ArrayLike) -> list[Float[Array, "..."]]:
    """The values in the floating type that they promote to, float32 at least."""
    arrays = [jnp.asarray(value) for value in values]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(jnp.result_type(float, *arrays), jnp.float32)
    return [array.astype(jax.dtypes.canonicalize_dtype(dtype)) for array in arrays]


def align(*arrays: Array) -> list[Array]:
    """The arrays at one rank. Unlike full broadcasting, this repeats no work on a shared value."""
    rank = max(array.ndim for array in arrays)
    return [lax.broadcast_to_rank(array, rank) for array in arrays]


def known_size(value: ArrayLike) -> float:
    """The largest finite entry, or 0 if the value is traced."""
    if trees.is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return 0.0
    entries = np.asarray(value, float)
    return float(np.max(entries, where=np.isfinite(entries), initial=0.0))


def check_fits(size: float, what: str) -> None:
    """Raises unless the default integer type can hold a count of this size."""
    info = jnp.iinfo(jnp.result_type(int))
    if size > info.max:
        remedy = ' Call jax.config.update("jax_enable_x64", True) first.' * (info.bits < 64)
        raise OverflowError(f"{what} overflows {info.dtype}, which ends at {info.max:,}.{remedy}")


def as_total(value: ArrayLike) -> Real[Array, "..."]:
    """The value as an integer or float array of 32 bits or more."""
    if isinstance(value, int | np.integer | np.ndarray) and np.result_type(value) in _WIDE:
        # JAX would keep the lowest bits, and say nothing.
        check_fits(known_size(value), f"The count {known_size(value):.0f}")
    value = jnp.asarray(value)
    return value.astype(jnp.float32) if value.dtype.itemsize < 4 else value


def as_count(value: ArrayLike) -> Real[Array, "..."]:
    """The same, with no derivative."""
    return lax.stop_gradient(as_total(value))


def is_count(value: Real[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether the value is one of 0, 1, 2, ..."""
    return (value >= 0) & (value == jnp.floor(value)) & jnp.isfinite(value)


class Whole(NamedTuple):
    """A whole number as two floats, whose sums and differences are exact up to 2^32."""

    high: Float[Array, "*batch"]
    low: Float[Array, "*batch"]

    @classmethod
    def of(cls, count: Real[Array, "*batch"], dtype: DTypeLike) -> "Whole":
        if jnp.issubdtype(count.dtype, jnp.integer):
            low = count & (_BLOCK - 1)
        else:
            low = count - jnp.floor(count / _BLOCK) * _BLOCK
        return cls((count - low).astype(dtype), low.astype(dtype))

    @property
    def rounded(self) -> Float[Array, "*batch"]:
        return self.high + self.low

    def minus(self, other: "Whole") -> "Whole":
        return Whole(self.high - other.high, self.low - other.low)

    def excess_over(self, mean: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """`self - mean`, rounded once."""
        floor = jnp.floor(lax.stop_gradient(mean))
        return self.minus(Whole.of(floor, mean.dtype)).rounded - (mean - floor)

    def times(self, factor: Float[Array, "*batch"]) -> tuple[Array, Array]:
        """`self * factor` as a head and a much smaller rest."""
        head, rest = split_product(self.rounded, factor)
        return head, rest + self.excess_over(self.rounded) * factor


def split_product(a: Float[Array, "*batch"], b: Float[Array, "*batch"]) -> tuple[Array, Array]:
    """`a * b` as a head that carries no rounding error, and a much smaller rest (Dekker, 1971)."""
    info = jnp.finfo(a.dtype)
    a_head, b_head = (
        lax.reduce_precision(lax.stop_gradient(x), info.nexp, (info.nmant - 1) // 2) for x in (a, b)
    )
    return a_head * b_head, (a - a_head) * b_head + a * (b - b_head)
