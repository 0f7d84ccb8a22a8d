"""The ensemble transform: a square-root update, for the whole state or for each of its entries.

Each member becomes a mixture of them all, with no random draw (Hunt, Kostelich and Szunyogh, 2007).
A weight of localisation divides the variance of an observation's noise. Whitened deviations have a
row for each entry of the observation and a column for each member, and are divided by √(N - 1).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices
from jaxpf._jax.numerics.square_roots import product
from jaxpf.distributions._reading import gaussian
from jaxpf.filters.gaussian._localisation import Near

_MOST_DERIVATIVES = 3

Members = Float[Array, "n states"]
Whitened = Float[Array, "rows n"]


class Predicted(NamedTuple):
    """Of the observation. What is missing has no deviation and no error."""

    deviations: Float[Array, "observed n"]
    errors: Float[Array, " observed"]
    """The observation, less the mean."""
    noise: Float[Array, " observed"] | Float[Array, "observed observed"]
    """The variances, if the entries are independent, and otherwise the covariance."""
    is_seen: Bool[Array, " observed"]

    def whitened(
        self, indices: Int[Array, " rows"], is_used: Bool[Array, " rows"]
    ) -> tuple[Whitened, Float[Array, " rows"], Float[Array, " rows"]]:
        """Those entries' deviations and errors, given the noise before each, and their scales."""
        is_used &= self.is_seen[indices]
        both = jnp.column_stack([self.deviations, self.errors])[indices]
        both = jnp.where(is_used[:, None], both, 0)
        if self.noise.ndim == 1:
            scales = jnp.sqrt(jnp.where(is_used, self.noise[indices], 1))
            both /= scales[:, None]
        else:
            own = gaussian.decouple(self.noise[jnp.ix_(indices, indices)], ~is_used)
            inverse = small_matrices.inverse_factor(own)
            both, scales = product(inverse, both), 1 / jnp.diagonal(inverse)
        return both[:, :-1], both[:, -1], scales


def whole(members: Members, forecast: Predicted) -> tuple[Members, Float[Array, ""]]:
    """The new members, and the log-likelihood's increment."""
    rows, errors, scales = forecast.whitened(jnp.arange(len(forecast.errors)), forecast.is_seen)
    mixture = _regression(rows.T, errors)
    squares = jnp.sum((errors - product(rows, mixture)) ** 2) + jnp.sum(mixture**2)
    diagonal = jnp.diagonal(jnp.linalg.cholesky(_plus_identity(_smaller_gram(rows))))
    size = forecast.is_seen.sum().astype(squares.dtype)
    increment = -(squares + size * math.log(2 * math.pi)) / 2
    increment -= jnp.log(diagonal).sum() + jnp.log(scales).sum()
    return _transformed(members, rows, errors), increment


def local(members: Members, forecast: Predicted, near: Near) -> Members:
    def one(values: Float[Array, " n"], own: Near) -> Float[Array, " n"]:
        rows, errors, _ = forecast.whitened(own.indices, own.weights > 0)
        taper = _root(own.weights)
        return _transformed(values[:, None], rows * taper[:, None], errors * taper)[:, 0]

    with small_matrices.in_a_batch(True):
        return jax.vmap(one, (1, 0), 1)(members, near)


def local_increment(forecast: Predicted, near: Near) -> Float[Array, ""]:
    """Each entry's density, given the earlier ones that may move the state which it moves most.

    With weights that are all 1, the product is the joint density.
    """
    size = len(forecast.errors)
    homes, has_home = near._replace(weights=lax.stop_gradient(near.weights)).homes(size)

    def one(index: Int[Array, ""], home: Int[Array, ""], has_home: Bool[Array, ""]) -> Array:
        weights = jnp.where((near.indices[home] < index) & has_home, near.weights[home], 0)
        indices = jnp.append(near.indices[home], index)
        rows, errors, scales = forecast.whitened(indices, jnp.append(weights > 0, True))
        taper, own = _root(weights), rows[-1]
        rows = rows[:-1] * taper[:, None]
        # The share of its deviations that the earlier entries explain, and what they leave.
        slopes = _regression(rows, own)
        error = errors[-1] - jnp.sum(slopes * errors[:-1] * taper)
        variance = 1 + jnp.sum((own - product(slopes, rows)) ** 2) + jnp.sum(slopes**2)
        return -(error**2 / variance + jnp.log(2 * math.pi * variance)) / 2 - jnp.log(scales[-1])

    with small_matrices.in_a_batch(True):
        terms = jax.vmap(one)(jnp.arange(size, dtype=homes.dtype), homes, has_home)
    return jnp.sum(jnp.where(forecast.is_seen, terms, 0))


def _transformed(members: Members, rows: Whitened, errors: Float[Array, " rows"]) -> Members:
    """It works among the members or among the rows, whichever are fewer."""
    deviations = members - members.mean(axis=0, keepdims=True)
    root = _inverse_root(_smaller_gram(rows))
    if len(rows) >= len(members):
        mixture = product(root, product(product(root, rows.T), errors))
        shrinking = product(root, deviations) - deviations
    else:
        mixture = product(product(root, product(root, errors)), rows)
        inner = product(root, product(root, product(rows, deviations)))
        inverse = small_matrices.inverse_factor(_plus_identity(root))
        shrinking = -product(rows.T, inverse.T, inverse, inner)
    # An entry with nothing to move it stays just as it was.
    shift = product(mixture, deviations)[None] / math.sqrt(len(members) - 1)
    return members + (shift + shrinking)


def _regression(rows: Float[Array, "a b"], target: Float[Array, " b"]) -> Float[Array, " a"]:
    """The slopes of a ridge regression of the target on the rows, with a penalty of 1."""
    matrix = _plus_identity(_smaller_gram(rows))
    if len(rows) >= len(target):
        return product(rows, small_matrices.solve_definite(matrix, target))
    return small_matrices.solve_definite(matrix, product(rows, target))


def _smaller_gram(rows: Float[Array, "a b"]) -> Float[Array, "least least"]:
    return product(rows.T, rows) if rows.shape[0] >= rows.shape[1] else product(rows, rows.T)


def _plus_identity(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return matrix + jnp.eye(len(matrix), dtype=matrix.dtype)


def _root(weights: Array) -> Array:
    return jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)


def _inverse_root(gram: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """`(I + gram)^(-1/2)`.

    Eigenvalues repeat, and there `eigh` has no derivative. So steps of Newton's method follow it,
    which change no value. Each makes one more order of derivative right.
    """
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(gram))
    roots = jnp.sqrt(1 + jnp.maximum(values, 0))
    inner, matrix = jnp.diag(1 / roots), _plus_identity(product(vectors.T, gram, vectors))
    for _ in range(_MOST_DERIVATIVES):
        inner -= autodiff.derivative_of(product(inner, matrix, inner)) / (
            roots[:, None] + roots[None]
        )
    return product(vectors / roots[None], vectors.T) + autodiff.derivative_of(
        product(vectors, inner, vectors.T)
    )
