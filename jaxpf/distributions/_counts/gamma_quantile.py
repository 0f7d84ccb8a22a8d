"""A gamma draw as a smooth function of a standard normal, which a twisted filter can steer.

The cube root of the draw is nearly linear in the normal (Wilson and Hilferty, 1931). Its logarithm
is given here by a Chebyshev series in the normal and in `1 / √a`, which interpolates SciPy's.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

# Less than 1e-15 of the mass lies beyond this many deviations.
_REACH = 8.0
# In `1 / √a` and in the normal, for each size of float. A draw is then within 1e-4, or 1e-5,
# of a standard deviation.
_TERMS = {32: (12, 22), 64: (20, 56)}


def gamma_at(a: Float[Array, "..."], normal: Float[Array, "..."]) -> Float[Array, "..."]:
    """The draw at rate one whose quantile is the normal's, for `a >= 1`."""
    table, width = _table(jnp.finfo(a.dtype).bits).astype(a.dtype), a**-0.5
    basis = [jnp.ones_like(width), 2 * width - 1]
    while len(basis) < len(table):
        basis.append(2 * basis[1] * basis[-1] - basis[-2])
    coefficients = jnp.einsum("...i,ij->j...", jnp.stack(basis, -1), table, precision="highest")
    normal = jnp.clip(normal, -_REACH, _REACH)
    return a * jnp.exp(width * _series(jnp.unstack(coefficients), normal / _REACH))


def log_uniform_at(normal: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log_ndtr`, at less cost."""
    tail = lax.erfc(jnp.minimum(jnp.abs(normal), _REACH) * 0.5**0.5) / 2
    below = jnp.where(normal < 0, tail, 1 - tail)
    # The second term makes up for the rounding of `below`, at half the cost of a `log1p`.
    return jnp.log(below) + jnp.where(normal < 0, 0, (1 - below) - tail)


def _series(coefficients: Sequence[Array], x: Array) -> Array:
    """By Clenshaw's recurrence."""
    last: Any = 0.0
    before, twice = last, 2 * x
    for c in coefficients[:0:-1]:
        last, before = c + twice * last - before, last
    return coefficients[0] + x * last - before


@functools.cache
def _table(bits: int) -> np.ndarray:
    """The coefficients of `√a log(draw / a)`."""
    from scipy import special

    nodes = [chebyshev.chebpts1(count) for count in _TERMS[bits]]
    width, normal = (nodes[0][:, None] + 1) / 2, _REACH * nodes[1][None]
    a, tail = width**-2, special.ndtr(-np.abs(normal))
    draws = np.where(normal < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail))
    left, right = (np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in nodes)
    return left @ (np.log(draws / a) / width) @ right.T
