"""Functions that cost less on a CPU in float32 than XLA's own."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

# A minimax fit of -ndtri(t) / (1 - 2t) in w = -log(4t(1 - t)), within 2e-7 for t >= 2^-33.
_NUMERATOR = (1.25331431, 0.456119203, 0.0910062625, 0.012079919, 1.02294239e-3, 2.87698375e-5)
_DENOMINATOR = (1.0, 0.102134485, 0.0328286112, 2.36633585e-3, 1.69723606e-4, 9.76500849e-7)


def polynomial(coefficients: Sequence[float | Array], x: Float[Array, "*batch"] | float) -> Any:
    """`coefficients[0] + coefficients[1] * x + ...`, in Python where all are plain numbers."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def exp_remainder(s: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`exp(s) - 1 - s`."""
    terms = 13 if s.dtype == jnp.float64 else 7
    is_small = jnp.abs(s) < 0.5
    t = jnp.where(is_small, s, 0)
    series = polynomial([1 / math.factorial(j + 2) for j in range(terms)], t)
    return jnp.where(is_small, t * t * series, jnp.exp(s) - 1 - s)


def erf_inv_ratio(scale: Array, w: Array) -> Array:
    """`scale * √2 erf_inv(u) / u`, given `-log(1 - u²)`. XLA stores it, as a quotient."""
    return scale * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w)
