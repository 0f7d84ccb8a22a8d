"""Linear algebra on small matrices, written out where a library's calls would cost more."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxpf._jax.speed import switch

_MOST_WRITTEN_OUT = 6
# There a library's call would cut a step's graph of kernels in pieces. Each row takes a kernel.
_MOST_ON_ACCELERATOR = 32

# Set this round a large `vmap`. On a CPU, two large batches of LAPACK calls at once can each hold a
# thread while they wait for the other's, for ever.
in_a_batch = jax.make_user_context(False)


def cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """It holds NaN if the matrix is not positive definite."""
    size = len(matrix)
    if size > _MOST_WRITTEN_OUT:
        return jnp.linalg.cholesky(matrix)
    rows = [[jnp.zeros((), matrix.dtype)] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i][j] = jnp.sqrt(rest) if i == j else rest / rows[j][j]
    return jnp.array(rows)


def solve_lower(matrix: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    if len(matrix) > _MOST_WRITTEN_OUT:
        return solve_triangular(matrix, vector, lower=True)
    found: list[Array] = []
    for i in range(len(matrix)):
        found.append(
            (vector[i] - sum(matrix[i, k] * x for k, x in enumerate(found))) / matrix[i, i]
        )
    return jnp.stack(found)


def solve_upper(matrix: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    return solve_lower(matrix[::-1, ::-1], vector[::-1])[::-1]


def solve_factored(factor: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    return solve_upper(factor.T, solve_lower(factor, vector))


def solve_definite(matrix: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """For a positive definite matrix that all the particles share."""
    if not _is_eliminated(matrix):
        return cho_solve((jnp.linalg.cholesky(matrix), True), vector)
    inverse = inverse_factor(matrix)
    return jnp.sum(inverse * jnp.sum(inverse * vector[None], axis=1)[:, None], axis=0)


def inverse_lower(lower: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    return solve_triangular(lower, _identity_like(lower), lower=True)


def inverse_factor(matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The inverse of Cholesky's factor. It holds NaN if the matrix is not positive definite."""
    if not _is_eliminated(matrix):
        return inverse_lower(jnp.linalg.cholesky(matrix))
    size = matrix.shape[-1]
    both = jnp.concatenate([(matrix + matrix.mT) / 2, _identity_like(matrix)], axis=-1)
    rows = lax.broadcasted_iota(int, both.shape, both.ndim - 2)

    def eliminate(j: int | Array, both: Array) -> Array:
        def at(x: Array, axis: int) -> Array:
            cut = lax.index_in_dim if isinstance(j, int) else lax.dynamic_index_in_dim
            return cut(x, j, x.ndim + axis)  # pyright: ignore[reportArgumentType]

        scale = lax.rsqrt(at(at(both, -2), -1))
        row, column = at(both, -2) * scale, at(both, -1) * scale
        return jnp.where(rows > j, both - column * row, jnp.where(rows == j, row, both))

    if not switch.is_accelerator():
        return lax.fori_loop(0, size, eliminate, both)[..., size:]
    for j in range(size):
        both = eliminate(j, both)
    return both[..., size:]


def _is_eliminated(matrix: Float[Array, "*batch d d"]) -> bool:
    return matrix.shape[-1] <= _MOST_ON_ACCELERATOR if switch.is_accelerator() else in_a_batch.value


def _identity_like(matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
