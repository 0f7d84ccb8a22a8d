"""Linear algebra for each particle. A small matrix is written out, to spare a LAPACK call each."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_MOST_WRITTEN_OUT = 6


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
