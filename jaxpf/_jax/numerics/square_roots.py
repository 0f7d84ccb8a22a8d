"""Covariances as square roots, which keep twice the digits, and may be singular.

A square root has no derivative in a direction that raises its rank, though the covariance has. So
beside each factor goes a matrix that is added to its square, and that takes those derivatives.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices
from jaxpf._jax.programs.declarations import smooth
from jaxpf._jax.speed import switch
from jaxpf._jax.speed.factoring import factorisation

# The pivot is the first row whose variance is this share of the largest. A derivative is attached
# to a factor from another pass, which must choose alike, so no likely ratio may be a tie.
_PIVOT_SHARE = 0.371
_MOST_UNROLLED = 2
# There a loop would cut a step's graph of kernels in pieces.
_MOST_ON_ACCELERATOR = 8
# How many times the usual rounding error a matrix may be off, and still count as semi-definite.
_SLACK = 30
# A sum within this many rounding errors of zero is zero.
_CANCELLED = 4


def product(*matrices: Array) -> Array:
    """At full precision, which an accelerator would otherwise give up."""
    first, *rest = matrices
    return jnp.matmul(first, product(*rest), precision="highest") if rest else first


class Spread(NamedTuple):
    """The covariance `factor factorᵀ + rest`. The value of `rest` is usually zero."""

    factor: Float[Array, "n k"]
    rest: Float[Array, "n n"]

    @classmethod
    def of_factor(cls, factor: Float[Array, "n k"]) -> "Spread":
        return cls(factor, jnp.zeros((len(factor), len(factor)), factor.dtype))

    def covariance(self) -> Float[Array, "n n"]:
        if len(self.factor) == 1:
            return jnp.sum(self.factor**2, keepdims=True) + self.rest
        return product(self.factor, self.factor.T) + self.rest

    def through(self, slope: Float[Array, "m n"]) -> "Spread":
        if len(self.factor) == 1:
            return Spread(slope * self.factor, slope * self.rest * slope.T)
        factor = _cleaned(product(slope, self.factor), product(abs(slope), abs(self.factor)))
        return Spread(factor, product(slope, self.rest, slope.T))

    def plus(self, other: "Spread") -> "Spread":
        return Spread(jnp.concatenate([self.factor, other.factor], 1), self.rest + other.rest)

    def block(self, rows: slice) -> "Spread":
        return Spread(self.factor[rows], self.rest[rows, rows])


@smooth
def eliminate(
    spread: Spread, num_ordered: int, num_pivoted: int
) -> tuple[Float[Array, "n pivots"], Spread]:
    """Explains all the variables by the first few, in the manner of modified Gram-Schmidt.

    Returns their slopes in independent standard normals, and the spread that is left. Normal `j`
    is what is new in variable `j`, and its column is zero if nothing is. The first `num_ordered`
    come in turn, so their block is triangular. The next come largest first, which bounds the
    derivatives however small a pivot is.
    """
    return _eliminate(spread, num_ordered, num_pivoted)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _eliminate(spread: Spread, num_ordered: int, num_pivoted: int) -> tuple[Array, Spread]:
    size, count = len(spread.rest), num_ordered + num_pivoted
    rows = jnp.arange(size)
    floors = _rounding(spread.rest) * jnp.abs(jnp.diagonal(spread.rest))
    floors = lax.stop_gradient(floors) + _least(floors)

    def step(carry: tuple[Spread, Array], turn: Array | int) -> tuple[tuple[Spread, Array], tuple]:
        spread, is_open = carry
        is_forced = isinstance(turn, int) and (turn < num_ordered or num_pivoted == 1)
        variances = jnp.sum(spread.factor**2, axis=1) + jnp.diagonal(spread.rest)
        j = turn if is_forced else jnp.where(turn < num_ordered, turn, _pivot(variances, is_open))
        column, spread = _take_out(spread, j, floors[j])
        return (spread, is_open & (rows != j)), (column, rows[:count] == j)

    carry = spread, rows < count
    if count > (_MOST_ON_ACCELERATOR if switch.is_accelerator() else _MOST_UNROLLED):
        carry, (columns, places) = lax.scan(step, carry, rows[:count])
        return product(columns.T, places.astype(columns.dtype)), carry[0]
    slopes = jnp.zeros((size, count), spread.rest.dtype)
    for turn in range(count):
        carry, (column, place) = step(carry, turn)
        slopes = jnp.where(place[None], column[:, None], slopes)
    return slopes, carry[0]


def _pivot(variances: Float[Array, " n"], is_open: Bool[Array, " n"]) -> Int[Array, ""]:
    variances = jnp.where(is_open, jnp.maximum(lax.stop_gradient(variances), 0), 0)
    return jnp.argmax(is_open & ~(variances < _PIVOT_SHARE * jnp.max(variances)))


def _take_out(spread: Spread, j: Array | int, floor: Array) -> tuple[Float[Array, " n"], Spread]:
    """Regresses every variable on variable `j`, unless its variance is under the floor."""
    factor, rest = spread
    covariances = jnp.sum(factor * factor[j][None], axis=1) + rest[j]
    is_zero = covariances[j] <= floor
    # In units of the pivot, whose powers would overflow in a derivative.
    unit = lax.stop_gradient(jnp.where(is_zero, 1, covariances[j]))
    pivot = jnp.where(is_zero, 1, covariances[j] / unit)
    slopes = jnp.where(jnp.arange(len(rest)) == j, 1, covariances / unit / pivot)
    slopes = jnp.where(is_zero, 0, slopes)

    left = _cleaned(factor - slopes[:, None] * factor[j][None], jnp.abs(factor))
    own = rest[j] - slopes * rest[j, j]
    rest = rest - slopes[:, None] * rest[j][None] - own[:, None] * slopes[None]
    left = _reflected(left, factor[j], -own, jnp.where(is_zero, jnp.inf, unit))
    return slopes * (jnp.sqrt(unit) * jnp.sqrt(pivot)), Spread(left, rest)


def _reflected(
    factor: Float[Array, "n k"], row: Float[Array, " k"], along: Float[Array, " n"], unit: Array
) -> Float[Array, "n k"]:
    """Turns the factor so that `row` points along its largest entry. `along` is `factor @ row`.

    That product is known exactly, and is usually zero. So a vague column goes without trace, where
    a subtraction would leave its rounding error behind as noise.
    """
    row = row * lax.rsqrt(unit)
    is_turned = jnp.sum(row**2) > _PIVOT_SHARE
    length = jnp.sqrt(jnp.where(is_turned, jnp.sum(row**2), 1))
    sizes = jnp.abs(lax.stop_gradient(row))
    axis = jnp.arange(len(row)) == jnp.argmax(sizes >= _PIVOT_SHARE * jnp.max(sizes))
    sign = jnp.where(jnp.sum(jnp.where(axis, row, 0)) < 0, -1, 1).astype(row.dtype)
    row, along = sign * row / length, sign * along * lax.rsqrt(unit) / length
    column = jnp.sum(jnp.where(axis[None], factor, 0), axis=1)
    turned = factor - jnp.outer(along + column, row / (1 + jnp.sum(jnp.where(axis, row, 0))))
    return jnp.where(is_turned, jnp.where(axis[None], along[:, None], turned), factor)


@smooth
def _cleaned(sums: Array, sizes: Array) -> Array:
    """Zero where terms of these sizes cancel: what is left of a vague one could outweigh all."""
    is_noise = jnp.abs(sums) < _CANCELLED * float(jnp.finfo(sums.dtype).eps) * sizes
    return jnp.where(is_noise, autodiff.derivative_of(sums), sums)


def narrowed(spread: Spread) -> Spread:
    """The same covariance, with a square factor."""
    factor, left = eliminate(spread, 0, len(spread.rest))
    return Spread(factor, autodiff.derivative_of(left.covariance()))


@smooth
@factorisation
def root(covariance: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """A factor `F` with `F Fᵀ = covariance`, or NaN if the matrix is indefinite.

    It is Cholesky's if the matrix is regular. If not, it has a zero on its diagonal for each
    missing rank, and need not be triangular.
    """
    return _root(covariance, True)


@smooth
@factorisation
def clipped_root(covariance: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The same, for a matrix that is known to be a covariance but for rounding."""
    return _root(covariance, False)


@functools.partial(jnp.vectorize, excluded={1}, signature="(d,d)->(d,d)")
def _root(covariance: Float[Array, "d d"], check: bool) -> Float[Array, "d d"]:
    variances = lax.stop_gradient(jnp.diagonal(covariance))
    scales = jnp.sqrt(jnp.where(variances == 0, 1, jnp.abs(variances)))
    correlation = (covariance + covariance.T) / 2 / scales[:, None] / scales[None]
    is_kept, error = _independent(lax.stop_gradient(correlation))
    crossed = jnp.where(is_kept[None], correlation, 0)
    regular = jnp.where(is_kept[:, None], crossed, jnp.eye(len(scales), dtype=scales.dtype))
    if len(scales) <= _MOST_UNROLLED:
        # If one is left out, then at most one is kept, and the factor is diagonal.
        lower = small_matrices.cholesky(regular)
        others = crossed / jnp.diagonal(lower)[None]
    else:
        lower = lax.linalg.cholesky(regular, symmetrize_input=False)
        others = lax.linalg.triangular_solve(lower, crossed, lower=True, transpose_a=True)
    is_sound = error <= (_SLACK * _rounding(covariance) if check else jnp.inf)
    scales = jnp.where(is_sound, scales, jnp.nan)
    return scales[:, None] * jnp.where(is_kept[:, None], lower, others)


def _independent(correlation: Float[Array, "d d"]) -> tuple[Bool[Array, " d"], Float[Array, ""]]:
    """Some variables that determine the others, and the largest entry that they leave over."""
    size = len(correlation)

    def take_out(j: Array | int, left: Array, is_kept: Array) -> tuple[Array, Array]:
        is_new = left[j, j] > _rounding(left)
        left -= jnp.outer(left[j], left[j] / jnp.where(is_new, left[j, j], jnp.inf))
        return left, is_kept | (is_new & (jnp.arange(size) == j))

    def take_out_largest(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return take_out(_pivot(jnp.diagonal(carry[0]), ~carry[1]), *carry)

    carry = correlation, jnp.zeros(size, bool)
    if size <= _MOST_UNROLLED:
        carry = functools.reduce(lambda carry, j: take_out(j, *carry), range(size), carry)
    else:
        carry = lax.fori_loop(0, size, take_out_largest, carry)
    return carry[1], jnp.max(jnp.abs(carry[0]))


@smooth
@factorisation
def spread_of(covariance: Float[Array, "d d"]) -> Spread:
    is_tiny = jnp.all(jnp.abs(covariance) < _least(covariance))
    factor = root(jnp.where(is_tiny, 0, covariance))
    is_zero = jnp.diagonal(factor) == 0
    rest = autodiff.derivative_of((covariance + covariance.T) / 2 - product(factor, factor.T))
    return Spread(factor, jnp.where(is_zero[:, None] & is_zero[None], rest, 0))


def pack(spread: Spread) -> Float[Array, "d d"]:
    """A narrowed spread, in the room of a covariance: `rest` lies in the factor's zero columns.

    The trace is negative, which tells it from the covariances that older saved states hold.
    """
    return spread.rest - spread.factor


@smooth
def unpack(matrix: Float[Array, "d d"]) -> Spread:
    """The spread that was packed, or that of a plain covariance."""
    is_factor = (jnp.diagonal(matrix) != 0)[None] & (jnp.trace(matrix) < 0)
    return Spread(jnp.where(is_factor, -matrix, 0), jnp.where(is_factor, 0, matrix))


def _least(like: Array) -> float:
    """A smaller variance counts as zero, since its derivatives would underflow."""
    return float(jnp.finfo(like.dtype).tiny / jnp.finfo(like.dtype).eps)


def _rounding(matrix: Float[Array, "d d"]) -> float:
    """The most that rounding leaves of a pivot that is zero, relative to its variance."""
    return (4 + 2 * len(matrix)) * float(jnp.finfo(matrix.dtype).eps)
