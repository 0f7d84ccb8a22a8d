"""Resamples a population, and spreads the copies out again by Metropolis moves.

A sweep is `propose`, the caller's own evaluation of the new points, and `settle`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.linear_gaussian import product
from jaxpf._model.particles import Cloud, Parents
from jaxpf.inference._shared.population import Members, Points, Power
from jaxpf.resampling import Systematic

# The kinds of move are an independent draw, and random walks whose steps are these shares of the
# best for a normal law. The short ones serve modes that are narrower than the whole population.
_WALKS = (1, 1 / 4, 1 / 16, 1 / 64)
_FIRST_SHARES = (0.6, 0.25, 0.09, 0.03, 0.03)
# No kind is dropped, so that each can show its worth again.
_MIN_SHARE = 0.03
# Of the independent draw, besides one for each dimension.
_DEGREES_OF_FREEDOM = 4
# Keeps a covariance positive in float32.
_MIN_SHRINKAGE = 1e-5
# A log-density that varies less than this gives nearly equal weights, however it mixes.
_NEGLIGIBLE_VARIANCE = 0.01
# Fewer effective members than this cannot say where the posterior lies.
_MIN_SURVIVORS = 10
_RESAMPLING_STREAM, _NORMAL_STREAM, _UNIFORM_STREAM, FIRST_FREE_STREAM = range(4)


class Shape(NamedTuple):
    """For each half of the population, the mean and the root of the covariance of the other.

    A move that was fitted to the point that it moves would bias the evidence. Copies of one
    ancestor lie side by side, so the halves are nearly independent.
    """

    means: Float[Array, "2 d"]
    roots: Float[Array, "2 d d"]
    inverse_roots: Float[Array, "2 d d"]

    @classmethod
    def of(cls, points: Points) -> "Shape":
        middle = len(points) // 2
        return cls(*lax.map(_fit, jnp.stack([points[-middle:], points[:middle]])))

    def coloured(self, white: Float[Array, " d"], half: Int[Array, ""]) -> Float[Array, " d"]:
        # Both products, since a matrix for each member would take far more memory.
        return jnp.where(half == 0, *(product(root, white) for root in self.roots))

    def whitened(self, offsets: Points) -> Points:
        first, second = (product(offsets, inverse.T) for inverse in self.inverse_roots)
        return trees.where(halves(len(offsets)) == 0, first, second)


class Moves(NamedTuple):
    """An equally weighted population, and how far it has come since it was resampled."""

    members: Members
    power: Power
    shape: Shape
    shares: Float[Array, " kinds"]
    key_data: KeyData
    num_sweeps: Int[Array, ""]
    accepted: Float[Array, ""]
    """The sum of the sweeps' acceptance rates."""
    has_moved: Bool[Array, " n"]
    jumps: Float[Array, " features"]
    """The sum of the sweeps' mean squared jumps, in each of `_features`."""
    variances: Float[Array, " features"]
    has_collapsed: Bool[Array, ""]

    @property
    def acceptance_rate(self) -> Float[Array, ""]:
        return self.accepted / self.num_sweeps.astype(float)

    def stream(self, purpose: int) -> KeyData:
        """Noise for this sweep. Purposes from `FIRST_FREE_STREAM` on are the caller's."""
        return prng.substream(self.key_data, purpose, self.num_sweeps)


class Travel(NamedTuple):
    """A distance of x leaves a correlation of about `exp(-x)` with the start."""

    in_space: Float[Array, ""]
    """Along the slowest coordinate. It stays short if the members cannot pass between modes."""
    in_density: Float[Array, ""]
    """In the log-density, on which the evidence depends."""

    @property
    def least(self) -> Float[Array, ""]:
        return jnp.minimum(self.in_space, self.in_density)


class Proposal(NamedTuple):
    points: Points
    kinds: Int[Array, " n"]
    threshold: Float[Array, " n"]
    """A point is accepted if it raises the log-density by more than this."""


def halves(size: int) -> Int[Array, " n"]:
    return (jnp.arange(size) >= size // 2).astype(np.int32)


@eqx.filter_jit
def resample(key: PRNGKeyArray, cloud: Cloud) -> Parents:
    key = prng.standard_key(prng.substream(jax.random.key_data(key), _RESAMPLING_STREAM))
    return Parents.picked(cloud.particles, Systematic().ancestors(key, cloud.log_weights()))


@eqx.filter_jit
def start(members: Members, power: Power, ess: Float[Array, ""], key: PRNGKeyArray) -> Moves:
    """Before any move, for members that were resampled from this effective size by this key."""
    variances = jnp.var(_features(members, power), axis=0)
    return Moves(
        members=members,
        power=power,
        shape=Shape.of(members.points),
        shares=jnp.array(_FIRST_SHARES, float),
        key_data=jax.random.key_data(key),
        num_sweeps=jnp.zeros((), np.int32),
        accepted=jnp.zeros((), float),
        has_moved=jnp.zeros(len(members.points), bool),
        jumps=jnp.zeros_like(variances),
        variances=variances,
        has_collapsed=ess < _MIN_SURVIVORS,
    )


@eqx.filter_jit
def propose(moves: Moves) -> Proposal:
    old, shape = moves.members.points, moves.shape
    (size, dimension), half = old.shape, halves(len(old))
    df = _DEGREES_OF_FREEDOM + dimension
    key = prng.particle_keys(moves.stream(_UNIFORM_STREAM), 1)[0]
    dice, coins = jax.random.uniform(key, (2, size), float)
    kinds = jnp.sum(dice[:, None] > jnp.cumsum(moves.shares)[None, :-1], axis=1)
    normals = prng.normals(moves.stream(_NORMAL_STREAM), (size, dimension + df), moves.num_sweeps)
    offsets = jax.vmap(shape.coloured)(normals[:, :dimension], half)
    steps = 2.38 / dimension**0.5 * jnp.array((0, *_WALKS), float)[kinds]
    divisors = jnp.sqrt(jnp.mean(normals[:, dimension:] ** 2, axis=1, keepdims=True))
    drawn = shape.means[half] + offsets / divisors

    def log_student(points: Points) -> Float[Array, " n"]:
        squares = jnp.sum(shape.whitened(points - shape.means[half]) ** 2, axis=1)
        return -(df + dimension) / 2 * jnp.log1p(squares / df)

    return Proposal(
        points=trees.where(kinds == 0, drawn, old + steps[:, None] * offsets),
        kinds=kinds,
        threshold=jnp.log1p(-coins)
        + jnp.where(kinds == 0, log_student(drawn) - log_student(old), 0),
    )


@eqx.filter_jit
def settle(moves: Moves, proposal: Proposal, new: Members) -> tuple[Moves, Bool[Array, " n"]]:
    """Accepts or rejects, and favours the kinds that went furthest (Fearnhead and Taylor, 2013)."""
    old = moves.members
    log_ratio = new.log_density(moves.power) - old.log_density(moves.power)
    is_accepted = log_ratio > proposal.threshold
    new = trees.where(is_accepted, new, old)

    distances = jnp.sum(moves.shape.whitened(new.points - old.points) ** 2, axis=1)
    is_kind = jax.nn.one_hot(proposal.kinds, len(moves.shares), dtype=float)
    gains = product(is_kind.T, distances) / jnp.maximum(is_kind.sum(axis=0), 1)
    shares = jnp.maximum(jnp.nan_to_num(gains / gains.sum()), _MIN_SHARE)
    moves = moved_to(moves, new)._replace(
        shares=(moves.shares + shares / shares.sum()) / 2,
        num_sweeps=moves.num_sweeps + 1,
        accepted=moves.accepted + jnp.mean(is_accepted.astype(float)),
    )
    return moves, is_accepted


def moved_to(moves: Moves, new: Members) -> Moves:
    """Books the outcome of any move that keeps the target."""
    jumps = _features(new, moves.power) - _features(moves.members, moves.power)
    return moves._replace(
        members=new,
        has_moved=moves.has_moved | jnp.any(new.points != moves.members.points, axis=1),
        jumps=moves.jumps + jnp.mean(jumps**2, axis=0),
    )


@eqx.filter_jit
def travel(moves: Moves) -> Travel:
    distances = jnp.nan_to_num(moves.jumps / (2 * moves.variances))
    in_density = jnp.where(moves.variances[:2] < _NEGLIGIBLE_VARIANCE, jnp.inf, distances[:2])
    # A few lively members must not hide many that are stuck.
    limit = -jnp.log(jnp.mean((~moves.has_moved).astype(float)))
    return Travel(in_space=distances[2:].min(), in_density=jnp.minimum(in_density.min(), limit))


def _features(members: Members, power: Power) -> Float[Array, "n features"]:
    logs = jnp.stack([members.log_density(power), power * members.log_factor], axis=1)
    return jnp.concatenate([logs, members.points], axis=1)


def _fit(points: Points) -> tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, "d d"]]:
    size, dimension = points.shape
    mean = points.mean(axis=0)
    offsets = points - mean[None]
    # Copies of a single point have no spread, and start from the least that float32 can show.
    scales = jnp.maximum(jnp.sqrt(jnp.mean(offsets**2, axis=0)), 1e-6 * jnp.abs(mean) + 1e-18)
    standard, identity = offsets / scales[None], jnp.eye(dimension, dtype=float)
    # About half of the points are distinct, and correlations need more points than dimensions.
    shrinkage = min(max((4 * dimension / size) ** 4, _MIN_SHRINKAGE), 1)
    correlation = (1 - shrinkage) * product(standard.T, standard) / size + shrinkage * identity
    root = jnp.linalg.cholesky(correlation)
    root = jnp.where(jnp.isfinite(root).all(), root, identity)
    return mean, scales[:, None] * root, solve_triangular(root, identity, lower=True) / scales[None]
