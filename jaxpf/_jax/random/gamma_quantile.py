"""A gamma draw as a smooth function of two standard normals, which a twisted filter can steer.

For a concentration `a` of 1/4 or more, the logarithm of the quantile is a Chebyshev series in one
normal and in `1 / √a`, which interpolates SciPy's. Below that, Gamma(a) is Gamma(a + 1) U^(1/a).
That product is far from linear in its two normals, and so is harder to steer.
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
# In `1 / √a` and in the normal, for each size of float. A draw is then within 1e-4, or 1e-6,
# of a standard deviation.
_TERMS = {32: (20, 40), 64: (32, 64)}
_LEAST = 0.25


def gamma_from(
    a: Float[Array, "..."], normals: Float[Array, "2 ..."], *, log_space: bool = False
) -> Float[Array, "..."]:
    """A draw at rate one, or its logarithm."""
    large = jnp.where(a < _LEAST, a + 1, a)
    log_ratio = _log_ratio(large, normals[0])
    log_ratio += _log_uniform(normals[1]) * jnp.where(a < _LEAST, 1 / a, 0)
    return jnp.log(large) + log_ratio if log_space else large * jnp.exp(log_ratio)


def _log_ratio(a: Float[Array, "..."], normal: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(draw / a)` at the normal's quantile."""
    table, width = _table(jnp.finfo(a.dtype).bits).astype(a.dtype), a**-0.5
    # XLA would fold a constant through the recurrences one term a pass, and log its complaints.
    width = lax.optimization_barrier(width)
    basis = [jnp.ones_like(width), 2 * _LEAST**0.5 * width - 1]
    while len(basis) < len(table):
        basis.append(2 * basis[1] * basis[-1] - basis[-2])
    coefficients = jnp.einsum("...i,ij->j...", jnp.stack(basis, -1), table, precision="highest")
    normal = jnp.clip(normal, -_REACH, _REACH)
    return width * _series(jnp.unstack(coefficients), normal / _REACH)


def _log_uniform(normal: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log_ndtr`, at less cost."""
    tail = lax.erfc(jnp.minimum(jnp.abs(normal), _REACH) * 0.5**0.5) / 2
    below = jnp.where(normal < 0, tail, 1 - tail)
    # The second term makes up for the rounding of `below`, at half the cost of a `log1p`.
    return jnp.log(below) + jnp.where(normal < 0, 0, (1 - below) - tail)


def _series(coefficients: Sequence[Array], x: Array) -> Array:
    """By Clenshaw's recurrence in `2x² - 1`, for the even and the odd terms side by side.

    Each term must wait for the last, so two short chains are quicker than a long one.
    """
    twice = 4 * x * x - 2

    def chain(terms: Sequence[Array]) -> tuple[Array, Array]:
        last: Any = 0.0
        before = last
        for c in terms[::-1]:
            last, before = (c - before) + twice * last, last
        return last, before

    even, odd = chain(coefficients[::2]), chain(coefficients[1::2])
    return even[0] - twice / 2 * even[1] + x * (odd[0] - odd[1])


@functools.cache
def _table(bits: int) -> np.ndarray:
    """The coefficients of `√a log(draw / a)`."""
    from scipy import special

    nodes = [chebyshev.chebpts1(count) for count in _TERMS[bits]]
    width, normal = (nodes[0][:, None] + 1) / (2 * _LEAST**0.5), _REACH * nodes[1][None]
    a, tail = width**-2, special.ndtr(-np.abs(normal))
    draws = np.where(normal < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail))
    left, right = (np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in nodes)
    return left @ (np.log(draws / a) / width) @ right.T
